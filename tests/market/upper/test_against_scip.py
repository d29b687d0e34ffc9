"""`pytest tests/market/upper/test_against_scip.py --feeders 500` runs the long version."""

import numpy as np
import pytest
from helpers import clear
from oracle import least_loss
from random_cases import case_with_fees, flexible_case, random_case, strained_case


@pytest.mark.parametrize("draw", [random_case, flexible_case, case_with_fees])
def test_status_loss_and_bound_match_scips_global_solve(draw, feeder_seed, tmp_path):
    tables = draw(feeder_seed)
    result, best = clear(tables.load(tmp_path)), least_loss(tables)
    assert result.status == ("infeasible" if best is None else "solved")
    if best is not None:
        # The absolute part is SCIP's own tolerance, which matters when the loss is nearly zero.
        assert result.loss_kw == pytest.approx(best, rel=2e-4, abs=1e-5)
        assert result.clearing.bound <= best * (1 + 1e-5) + 1e-5


@pytest.mark.parametrize("seed", [12, 672])
def test_feeders_where_the_first_local_solve_misleads(seed, tmp_path):
    tables = strained_case(seed)
    assert clear(tables.load(tmp_path)).waste_kw == pytest.approx(least_loss(tables), rel=1e-3)


def test_with_relief_waste_matches_scip_and_the_median_gap_is_small(request, tmp_path):
    gaps, seed = [], 0
    while len(gaps) < request.config.getoption("feeders") // 2:
        tables, seed = strained_case(seed), seed + 1
        result, best = clear(tables.load(tmp_path)), least_loss(tables)
        assert result.status == ("infeasible" if best is None else "solved"), seed - 1
        if best is not None:
            assert result.waste_kw == pytest.approx(best, rel=1e-3, abs=1e-5), seed - 1
            assert result.clearing.bound <= best * (1 + 2e-5) + 1e-5, seed - 1
            gaps += [result.clearing.gap] * bool(result.curtailed_kw.any() or result.shed_kw.any())
    print(f"{len(gaps)} of {seed} feeders need relief: median gap {np.median(gaps):.2%}, largest {max(gaps):.2%}")
    assert np.median(gaps) < 0.05

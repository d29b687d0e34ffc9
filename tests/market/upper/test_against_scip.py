"""`pytest tests/market/upper/test_against_scip.py --feeders 500` runs the long version."""

import pytest
from helpers import clear
from oracle import least_loss
from random_cases import random_case


def test_status_loss_and_bound_match_scips_global_solve(feeder_seed, tmp_path):
    tables = random_case(feeder_seed)
    result, best = clear(tables.load(tmp_path)), least_loss(tables)
    assert result.status == ("infeasible" if best is None else "solved")
    if best is not None:
        # The absolute part is SCIP's own tolerance, which matters when the loss is nearly zero.
        assert result.loss_kw == pytest.approx(best, rel=2e-4, abs=1e-5)
        assert result.clearing.bound <= best * (1 + 1e-5) + 1e-5

import json
import os
import shutil
import signal
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from helpers import COMMAND, case, copy_case, edit, refusal
from scipy import stats

import voltshare as vs
from voltshare.experiments.studies import statistics
from voltshare.market.methods import clear_best_response

STUDY = """
[sweep]
design = ["ns", "gs"]
grid.q_support_kvar = [9, 30]

[monte_carlo]
draws = 20
solar_sigma = 0.15
load_sigma = 0.05
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = copy_case("overvoltage", tmp_path_factory.mktemp("source"))
    with (folder / "scenario.toml").open("a") as file:
        file.write(STUDY)
    return folder


@pytest.fixture(scope="module")
def reference(source):
    return vs.sweep(source, source.parent / "reference")


def assert_same(study, reference):
    pd.testing.assert_frame_equal(
        *(one.runs.drop(columns="timings.clear_s") for one in (study, reference)), check_exact=True
    )
    pd.testing.assert_frame_equal(study.buses, reference.buses, check_exact=True)
    pd.testing.assert_frame_equal(study.markets, reference.markets, check_exact=True)
    assert list(pd.read_csv(study.folder / "runs.csv").run) == list(reference.runs.run)
    assert len(pd.read_parquet(study.folder / "buses")) == len(reference.buses)


def test_a_run_of_a_study_equals_the_same_run_alone(source, reference):
    row = reference.runs.query("draw == 7 and design == 'gs' and `grid.q_support_kvar` == 30").iloc[0]
    alone = vs.run(vs.load_scenario(source, {"draw": 7, "grid.q_support_kvar": 30})).summary
    assert (row.loss_kw, row.prosumer_cost) == (alone["loss_kw"], alone["prosumer_cost"])
    assert (reference.runs.groupby("draw").net_load_kwh.nunique() == 1).all()


def test_infeasible_draws_are_counted_in_view(reference):
    tight = reference.outcomes.query("design == 'gs' and `grid.q_support_kvar` == 9").iloc[0]
    assert 0 < tight.infeasible < 20
    assert tight.solved + tight.infeasible == 20
    assert tight.p_not_solved == tight.infeasible / 20
    assert set(reference.statistics[reference.statistics.case == tight.case].left_out) == {tight.infeasible}
    assert "have no clearing" in (reference.folder / "report.html").read_text()


def test_intervals_match_scipy(reference):
    runs = reference.runs.query("`grid.q_support_kvar` == 30").pivot(
        index="draw", columns="design", values="prosumer_cost"
    )
    ours = reference.differences.query("`grid.q_support_kvar` == 30 and metric == 'prosumer_cost'").iloc[0]
    assert (ours.mean_low, ours.mean_high) == pytest.approx(
        tuple(stats.ttest_rel(runs.gs, runs.ns).confidence_interval())
    )
    first = reference.outcomes.iloc[0]
    exact = stats.binomtest(int(first.violated), 20).proportion_ci()
    assert (first.p_violation_low, first.p_violation_high) == pytest.approx(tuple(exact))
    assert reference.bus_statistics.query("case == 0").p_violation.max() == first.p_violation
    values = np.random.default_rng(0).normal(size=200)
    assert statistics.quantile_interval(values, 0.95)[1:] == tuple(
        stats.quantile_test(values, p=0.95).confidence_interval()
    )
    assert np.isnan(statistics.quantile_interval(values[:20], 0.95)[2])


@pytest.mark.long
def test_two_workers_give_the_same_numbers(source, reference, tmp_path):
    assert_same(vs.sweep(source, tmp_path / "out", workers=2), reference)


@pytest.mark.long
def test_an_external_scheduler_needs_no_files_and_survives_a_dead_worker(source, reference, tmp_path):
    folder = shutil.copytree(source, tmp_path / "gone")
    scenario = vs.load_scenario(folder)
    shutil.rmtree(folder)
    with LocalCluster(n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        victims = [cluster.workers[0].pid]

        def kill_one(done, total):
            if done and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        study = vs.sweep(scenario, tmp_path / "out", scheduler=cluster.scheduler_address, progress=kill_one)
    assert not victims
    assert_same(study, reference)


@pytest.mark.parametrize(("stop", "workers"), [(signal.SIGKILL, 1), (signal.SIGINT, 2)])
@pytest.mark.long
def test_a_stopped_study_resumes_with_nothing_lost_or_doubled(source, reference, tmp_path, stop, workers):
    out = tmp_path / "out"
    words = [*COMMAND, "sweep", source, "--out", out, "--workers", str(workers), "--set", "monte_carlo.draws=20"]
    # A test run in the background ignores Ctrl-C, and the command would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(words, stderr=subprocess.PIPE, text=True, start_new_session=True)
    signal.signal(signal.SIGINT, inherited)
    while not list(out.glob("parts/0*.json")):
        assert process.poll() is None
        time.sleep(0.01)
    os.killpg(process.pid, signal.SIGSTOP)
    assert "in use" in refusal(vs.sweep, source, out)
    os.killpg(process.pid, stop)
    os.killpg(process.pid, signal.SIGCONT)
    errors = process.communicate(timeout=120)[1]
    assert stop == signal.SIGKILL or (process.returncode == 130 and "resumes" in errors and "Traceback" not in errors)
    assert 0 < len(vs.load_study(out).runs) < 80
    # What a kill in the middle of a write would leave.
    shutil.copy(next(reference.folder.glob("buses/*.parquet")), out / "buses" / "0000099.parquet")
    with (out / "runs.csv").open("a") as file:
        file.write("79,19,g")
    assert_same(vs.sweep(source, out), reference)


def test_more_draws_add_only_new_runs(source, reference, tmp_path):
    first, reported = vs.sweep(vs.load_scenario(source, {"monte_carlo.draws": 18}), tmp_path / "out").runs, []
    study = vs.sweep(source, tmp_path / "out", progress=lambda done, total: reported.append(done))
    assert reported == list(range(72, 81))
    assert study.runs["timings.clear_s"][:72].equals(first["timings.clear_s"])
    assert_same(study, reference)


def test_a_folder_made_from_other_inputs_is_refused(source, reference, tmp_path):
    assert "monte_carlo.seed" in refusal(vs.sweep, vs.load_scenario(source, {"monte_carlo.seed": 2}), reference.folder)
    changed = shutil.copytree(source, tmp_path / "changed")
    edit(changed / "prosumers.csv", "35.3145", "35.3146")
    assert "market.prosumers" in refusal(vs.sweep, changed, reference.folder)
    assert "other files" in refusal(vs.sweep, source, source)


def test_a_failed_run_is_recorded_and_retried(tmp_path):
    def flaky(auction):
        if next(failures, False):
            raise RuntimeError("no licence")
        return clear_best_response(auction)

    failures = iter([False, True])
    vs.register_method("flaky", flaky)
    scenario = case("plain", {"method": "flaky", "monte_carlo.draws": 3})
    runs = vs.sweep(scenario, tmp_path / "out").runs
    assert list(runs.status) == ["solved", "failed", "solved"]
    assert "no licence" in runs.notes[1]
    assert list(vs.sweep(scenario, tmp_path / "out").runs.status) == ["solved"] * 3


def test_a_study_in_which_nothing_clears_still_reports(tmp_path):
    study = vs.sweep(case("undervoltage", {"sweep.market.price_margin": [0.0, float("inf")]}), tmp_path / "out")
    assert study.outcomes.infeasible.sum() == 2
    assert study.buses.empty
    assert (study.folder / "report.html").exists()


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ({}, "nothing to sweep"),
        ({"grid.q_suport_kvar": [1]}, "'q_support_kvar'"),
        ({"design": "ns"}, "a list"),
        ({"grid.v_max_pu": [1.07, 0.5]}, "0.5"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(sweep, words, tmp_path):
    assert words in refusal(vs.sweep, case("plain", {"sweep": sweep}), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("was_corrected", [False, True])
def test_a_study_of_an_earlier_release_resumes_unless_its_figures_were_corrected(was_corrected, tmp_path):
    scenario, out = case("curtail", {"monte_carlo.draws": 3, "monte_carlo.solar_sigma": 0.05}), tmp_path / "out"
    most_curtailed = vs.sweep(scenario, out).runs.curtailed_kwh.idxmax()
    head = json.loads((out / "study.json").read_text())
    del head["revision"], head["inputs"]["relief"]["settle"], head["inputs"]["relief"]["dim_weight"]
    (out / "study.json").write_text(json.dumps(head))
    for part in out.glob("parts/*.json"):
        rows = json.loads(part.read_text())
        for row in rows:
            row["social_cost"] += was_corrected and row["run"] == most_curtailed
        part.write_text(json.dumps(rows))
    longer = scenario.with_values({"monte_carlo.draws": 4})
    if was_corrected:
        assert "earlier release" in refusal(vs.sweep, longer, out)
    else:
        assert len(vs.sweep(longer, out).runs) == 4


def test_a_sweep_over_none_is_refused(tmp_path):
    assert "needs a list" in refusal(lambda: vs.sweep(case("plain", {"sweep.market.loss_price": [None, 1]}), tmp_path))

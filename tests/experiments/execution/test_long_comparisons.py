"""Comparisons that stream to disk, resume, share work among their designs, and go to a cluster."""

import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from helpers import CASES, COMMAND, assert_same, case, command, refusal

import voltshare as vs
from voltshare.agents.agent_classes import AgentClasses
from voltshare.devices.hindsight import decomposition
from voltshare.experiments.execution import simulation
from voltshare.experiments.execution.parallel import _Tasks
from voltshare.experiments.results.checkpoint import CheckpointedOutput
from voltshare.grid import solve_cache
from voltshare.grid.opf import socp_solver

LINKED = {"time.steps": 20, "fees.peak_per_kw_month": 5.0, "fees.shared_per_kwh": 0.02}
UNLINKED = {"battery.policy": "idle", "market.inverter_power_factor": 1.0, "time.interval_minutes": 60.0}


def assert_same_comparison(ours, theirs):
    for design, result in theirs.results.items():
        assert_same(ours.results[design], result)
    for name in ("table", "regions", "prosumers"):
        one, other = (getattr(own, name).drop(columns="clear_s", errors="ignore") for own in (ours, theirs))
        pd.testing.assert_frame_equal(one, other, check_exact=True, check_dtype=False)
    assert ours.notes == theirs.notes


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("voltshare.scenarios.scenario._BATCH_STEPS", 8)
    monkeypatch.setattr(decomposition, "_subproblem_lengths", lambda variables, hours: (12, 6))


@pytest.fixture
def without_report(monkeypatch):
    monkeypatch.setattr("voltshare.experiments.reports.report_files.write_comparison_report", lambda *given: None)


@pytest.mark.parametrize(
    ("source", "values", "parquet"), [(CASES / "street-night", LINKED, False), ("solar-street", UNLINKED, True)]
)
def test_a_comparison_stopped_again_and_again_has_the_same_numbers(
    source, values, parquet, tmp_path, monkeypatch, without_report
):
    scenario, out, written, true = vs.load_scenario(source, values), tmp_path / "out", [], CheckpointedOutput.add
    reference = vs.compare(scenario)

    def add(output, label, chunk):
        true(output, label, chunk)
        written.extend((label, step) for step in chunk.tables["steps"].step)
        if chunk.stop % 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(simulation, "_CHUNK_S", 0.02)
    monkeypatch.setattr(CheckpointedOutput, "add", add)
    stops = 0
    while not out.exists():
        try:
            resumed = vs.compare(scenario, out=out, parquet=parquet, progress=False)
        except KeyboardInterrupt:
            stops += 1
    assert stops >= 8
    assert sorted(written) == sorted((label, step) for label in reference.table.index for step in range(scenario.steps))
    assert_same_comparison(resumed, reference)
    assert_same(vs.load_result(out / "gs"), reference.results["gs"])
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


KILL_SWITCH = """
import os, signal
from voltshare.experiments.execution import simulation
from voltshare.experiments.results.checkpoint import CheckpointedOutput

simulation._CHUNK_S, true = 0, CheckpointedOutput._write_checkpoint

def record(output, *more):
    if output.progress["gs"].step == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    true(output, *more)

CheckpointedOutput._write_checkpoint = record
"""


@pytest.mark.long
def test_a_killed_command_resumes_unless_it_is_asked_for_something_else(tmp_path):
    (tmp_path / "kill.py").write_text(KILL_SWITCH)
    out = tmp_path / "out"
    # Bidding batteries make GS go step by step. Otherwise one batch would hold all five steps.
    words = ["compare", "lv-day", "--set", "time.steps=5", "--set", "battery.policy=bid", "--out", out]
    assert subprocess.run([*COMMAND, *words, "--plugin", tmp_path / "kill.py"]).returncode == -signal.SIGKILL
    scenario = vs.load_scenario("lv-day", {"time.steps": 5, "battery.policy": "bid"})
    assert "designs" in refusal(vs.compare, scenario, out=out, designs=["auction"])
    assert "designs" in refusal(vs.run, scenario, out=out)
    assert command(*words) == 0
    for design, result in vs.compare(scenario).results.items():
        assert_same(vs.load_result(out / design), result)
    assert (out / "report.html").exists()


def test_designs_of_own_agents_start_anew_together(tmp_path, monkeypatch, without_report):
    monkeypatch.setattr("voltshare.experiments.results.checkpoint._SHORT_WORK_S", 0)
    scenario, settings = vs.load_scenario("lv-day", {"time.steps": 2}), {"scale": 1.0}

    class Saver(vs.ProsumerAgent):
        def observe(self):
            self.load_kw *= settings["scale"]

    def stop_after_one(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        vs.compare(scenario, prosumer_class=Saver, out=tmp_path / "out", progress=stop_after_one)
    settings["scale"] = 0.5
    results = vs.compare(scenario, prosumer_class=Saver, out=tmp_path / "out", progress=False).results
    half_kwh = vs.run(scenario).summary["load_kwh"] / 2
    assert [result.summary["load_kwh"] for result in results.values()] == pytest.approx(4 * [half_kwh])


def test_tables_are_not_read_from_a_folder_that_other_work_has_taken(tmp_path, without_report):
    scenario, where = vs.load_scenario("lv-day", {"time.steps": 1}), {"out": tmp_path / "out", "overwrite": True}
    first, _ = vs.compare(scenario, **where).results["gs"], vs.compare(scenario, **where)
    assert first.prosumers.cost.sum() == pytest.approx(first.summary["prosumer_cost"])
    vs.compare(scenario.with_values({"population.seed": 77}), **where)
    assert "now holds another result" in refusal(first.table, "buses")


def test_workers_hand_back_hard_steps_in_short_stretches():
    simulations = simulation.Simulations({"gs": vs.load_scenario("solar-street", UNLINKED)}, AgentClasses())
    tasks, stretches = _Tasks(simulations, [simulation.StepRange("gs", 0, 24)], workers=1), []
    for task in tasks:
        chunks = simulations.do(task)
        chunks[0][1].tables["steps"]["clear_s"] = 2.0 if task.ranges[0].first < 8 else 1e-3
        tasks.adapt_length(chunks)
        stretches.append(task.ranges[0].stop)
    assert stretches == [6, 8, 10, 16, 22, 24]


@pytest.mark.long
def test_a_scheduler_takes_steps_and_designs(monkeypatch):
    """Its workers are threads here, so they pause after every chunk."""
    monkeypatch.setattr(simulation, "_TASK_S", 0)
    linked, unlinked = case("street-night", LINKED), vs.load_scenario("solar-street", UNLINKED)
    own = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **own) as cluster:
        for scenario in (linked, unlinked):
            alone = vs.compare(scenario)
            assert_same_comparison(vs.compare(scenario, scheduler=cluster.scheduler_address), alone)
        assert_same(vs.run(unlinked, scheduler=cluster.scheduler_address), alone.results["gs"])
        tasks = {event[0] for event in cluster.scheduler.transition_log if str(event[0]).startswith("_do")}
    assert len(tasks) > 30


def test_designs_with_the_same_flows_solve_once_and_get_their_own_numbers(monkeypatch):
    scenario, solves, true = vs.load_scenario("solar-street", UNLINKED), [], socp_solver.clarabel.DefaultSolver
    monkeypatch.setattr(socp_solver.clarabel, "DefaultSolver", lambda *given: solves.append(1) or true(*given))
    together, shared_solves = vs.compare(scenario), len(solves)
    for design, result in together.results.items():
        assert_same(vs.run(scenario, design=design), result)
    assert 0 < shared_solves < len(solves) - shared_solves


def test_shared_work_forgets_the_oldest_answers(monkeypatch):
    monkeypatch.setattr(solve_cache, "_MAX_INPUT_BYTES", 2 * 10**6)
    done = []
    with solve_cache.SolveCache().activate():
        for number in (1, 2, 1, 3, 2, 1):
            given = np.full(10**5, float(number))
            assert solve_cache.memoise((given,), lambda number=number: done.append(number) or number) == number
    assert done == [1, 2, 3, 1]


def test_margins_are_kept_for_a_bounded_number_of_steps(monkeypatch):
    values = {"time.steps": 4, "monte_carlo.solar_sigma": 0.1, "forecast.risk": 0.1, "forecast.samples": 40}
    reference = vs.run(vs.load_scenario("lv-day", values))
    monkeypatch.setattr("voltshare.pipeline.forecasting.safety_margins._MAX_CACHED_STEPS", 2)
    bounded = vs.run(vs.load_scenario("lv-day", values))
    assert (len(reference.scenario.shared_cache["margins"]), len(bounded.scenario.shared_cache["margins"])) == (4, 2)
    assert_same(bounded, reference)

"""Runs that die, hang or exit, and code that changes under a study."""

import os
import time

import pytest
from distributed import LocalCluster
from helpers import CASES, case, command, refusal

import voltshare as vs
from voltshare.experiments.studies import workers


def acting_in_draw(guilty, action):
    class Agent(vs.ProsumerAgent):
        def observe(self):
            if self.model.case.config.draw == guilty:
                action()

    return Agent


def hang():
    while True:
        time.sleep(0.01)


@pytest.mark.long
def test_only_the_run_that_kills_its_worker_fails(tmp_path):
    agent = acting_in_draw(5, lambda: os._exit(1))
    runs = vs.sweep(case("plain", {"monte_carlo.draws": 48}), tmp_path / "out", workers=2, prosumer_class=agent).runs
    assert list(runs.draw[runs.status != "solved"]) == [5]
    assert len(runs) == 48


@pytest.mark.long
def test_a_hanging_run_is_named_and_stopped_at_its_limit(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(workers, "SLOW_S", 0.5)
    vs.run(case("plain"))  # so that no run's time goes on imports
    scenario = case("plain", {"monte_carlo.draws": 3, "solver.run_limit_s": 3.0})
    runs = vs.sweep(scenario, tmp_path / "out", prosumer_class=acting_in_draw(1, hang)).runs
    assert list(runs.status) == ["solved", "failed", "solved"]
    assert "run_limit_s" in runs.notes[1]
    assert "draw 1" in capsys.readouterr().err


def test_finished_runs_are_written_while_another_hangs(tmp_path, monkeypatch):
    monkeypatch.setattr("voltshare.experiments.sweeps.FLUSH_S", 0.05)
    seen = []

    def wait_for_the_others():
        for _ in range(600):
            if list((tmp_path / "out").glob("parts/0*.json")) and len(vs.load_study(tmp_path / "out").runs) == 2:
                return seen.append(True)
            time.sleep(0.05)

    vs.sweep(
        case("plain", {"monte_carlo.draws": 3}), tmp_path / "out", prosumer_class=acting_in_draw(2, wait_for_the_others)
    )
    assert seen


@pytest.mark.parametrize(("verb", "code"), [("sweep", 3), ("run", 1), ("compare", 1)])
def test_a_plugins_exit_is_not_a_success(verb, code, tmp_path, capsys):
    (plugin := tmp_path / "plugin.py").write_text(
        "import sys, voltshare\nvoltshare.register_method('quit', lambda _: sys.exit())"
    )
    words = ["--plugin", plugin, "--set", "method=quit", "--set", "monte_carlo.draws=2", "--workers", 1]
    assert command(verb, CASES / "plain", "--out", tmp_path / "out", *words) == code
    assert "sys.exit" in "".join(capsys.readouterr())


def test_a_scheduler_without_workers_says_that_it_waits(tmp_path, monkeypatch):
    said = []
    with LocalCluster(
        n_workers=0, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        monkeypatch.setattr(
            "voltshare.experiments.sweeps.print_notes", lambda notes: (said.extend(notes), cluster.scale(1))
        )
        study = vs.sweep(case("plain", {"monte_carlo.draws": 2}), tmp_path / "out", scheduler=cluster.scheduler_address)
    assert "no workers yet" in said[0]
    assert len(study.runs) == 2


def test_a_study_is_not_resumed_with_other_code(tmp_path):
    def agent(factor):
        class Scaled(vs.ProsumerAgent):
            def observe(self):
                self.load_kw *= factor

        return Scaled

    scenario, out = case("plain", {"monte_carlo.draws": 1}), tmp_path / "out"
    vs.sweep(scenario, out, prosumer_class=agent(0.9))
    assert len(vs.sweep(scenario.with_values({"monte_carlo.draws": 2}), out, prosumer_class=agent(0.9)).runs) == 2
    assert "prosumer_class" in refusal(vs.sweep, scenario, out, prosumer_class=agent(0.8))


def test_a_changed_plugin_is_noticed(tmp_path, capsys):
    words = ["sweep", "lv-day", "--out", tmp_path / "out", "--plugin", tmp_path / "plugin.py", "--workers", 1]
    words += ["--set", "battery.policy=own", "--set", "time.steps=1", "--set", "monte_carlo.draws=1"]
    codes = []
    for power in ("1", "1  # a comment", "2"):
        (tmp_path / "plugin.py").write_text(
            f"import voltshare\nown = lambda _: {power}\nvoltshare.register_policy('own', own)"
        )
        codes.append(command(*words))
    assert codes == [0, 0, 2]
    assert "battery.policy own" in capsys.readouterr().err

"""Run the simulations of a run or a comparison, and collect their results in memory or in checkpointed files."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from voltshare.errors import InputError
from voltshare.experiments.execution.parallel import execute_ranges
from voltshare.experiments.execution.simulation import Simulations, StepRange
from voltshare.experiments.income_recovery import find_recoveries
from voltshare.experiments.reports.text.terminal import print_notes, progress_bar
from voltshare.experiments.results.checkpoint import CheckpointedOutput, Destination, open_checkpointed_output
from voltshare.experiments.results.comparison_record import BENCHMARKS
from voltshare.experiments.results.result_folders import catch_write_errors, hidden_sibling
from voltshare.experiments.results.result_tables import ResultChunk
from voltshare.experiments.user_code import source_digests
from voltshare.scenarios.resolved_scenario import scenario_fingerprint, versions
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.tariffs.recovery import Recovery

Progress = Callable[[int, int], Any] | bool | None
_USER_CODE_NOTE = (
    "Resuming with your own code. If a list, dict, array or file that it reads has changed, delete {} and start again."
)


@contextmanager
def progress_counter(progress: Progress, title: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that adds to the count of finished work and reports it. `progress=True` shows a bar."""
    with progress_bar(title, shown=progress is True) as bar:
        report = progress if callable(progress) else bar

        def advance(increment: int) -> None:
            nonlocal done
            report(done := done + increment, total)

        advance(0)
        yield advance


def reject_folder_options(parquet: bool, overwrite: bool) -> None:
    """Raise an `InputError` if `parquet` or `overwrite` is set. Call it when there is no results folder."""
    if parquet or overwrite:
        raise InputError("parquet and overwrite apply only to a results folder. Give one, with --out or out=.")


@dataclass(frozen=True)
class Runner:
    """Run a set of simulations to their end, in this process or on workers, and report the progress.

    `scenario` is the one that the simulations are variants of. `on_finished` is called with each label that is done.
    Under `fees.recover`, trial runs come first, and each of the simulations' variants is given its surcharge.
    """

    scenario: Scenario
    simulations: Simulations
    workers: int
    scheduler: str | None
    progress: Progress
    on_finished: Callable[[str], Any] = lambda label: None
    title: str = "Steps"

    def run_in_memory(self) -> dict[str, ResultChunk]:
        """Run every step, and return the results of each label as one chunk."""
        self.simulations.add_surcharges(self._find_recoveries())
        chunks: dict[str, list[ResultChunk]] = {label: [] for label in self.simulations.variants}
        self._run_ranges(
            [StepRange(label, 0, self.scenario.steps) for label in chunks],
            lambda label, chunk: chunks[label].append(chunk),
        )
        return {label: ResultChunk.join(chunks.pop(label)) for label in list(chunks)}

    @contextmanager
    def run_to_disk(
        self, folder: Path, subfolders: Mapping[str, str], parquet: bool, overwrite: bool
    ) -> Iterator[CheckpointedOutput]:
        """Run or resume every step with checkpoints, yield the complete output, and then move it to `folder`.

        Files that the caller adds to the output's staging folder are moved too. `subfolders` has one for each label.
        """
        steps, agents = self.scenario.steps, self.simulations.agents
        code_digests = {
            name: digest
            for variant in self.simulations.variants.values()
            for name, digest in source_digests(variant, agents).items()
        }
        inputs = scenario_fingerprint(self.scenario) | {"code": code_digests, "voltshare": versions()["voltshare"]}
        with open_checkpointed_output(Destination(folder, subfolders, steps, parquet, overwrite), inputs) as output:

            def store(label: str, chunk: ResultChunk) -> None:
                with catch_write_errors(folder):
                    output.add(label, chunk)

            if code_digests and any(saved.step for saved in output.progress.values()):
                print_notes([_USER_CODE_NOTE.format(hidden_sibling(folder, "unfinished"))])
            if output.recoveries is None:
                output.recoveries = self._find_recoveries()
            self.simulations.add_surcharges(output.recoveries)
            unfinished = {label: saved for label, saved in output.progress.items() if saved.step < steps}
            for label in (label for label in output.progress if label not in unfinished):
                self.on_finished(label)
            if unfinished:
                self._run_ranges(
                    [StepRange(label, saved.step, steps, saved.state) for label, saved in unfinished.items()], store
                )
            with catch_write_errors(folder):
                yield output
                output.finish()
            output.publish()

    def _find_recoveries(self) -> dict[str, Recovery]:
        designs = {label: variant for label, variant in self.simulations.variants.items() if label not in BENCHMARKS}
        return find_recoveries(designs, self._run_trials)

    def _run_trials(self, variants: dict[str, Scenario]) -> dict[str, pd.DataFrame]:
        """Run other variants of the scenario, and return only their steps tables."""
        steps: dict[str, list[pd.DataFrame]] = {label: [] for label in variants}
        simulations, has_bar = self.simulations.with_variants(variants), self.progress is True
        runner = Runner(self.scenario, simulations, self.workers, self.scheduler, has_bar, title="Trial of a surcharge")
        runner._run_ranges(
            [StepRange(label, 0, self.scenario.steps) for label in variants],
            lambda label, chunk: steps[label].append(chunk.tables["steps"]),
        )
        return {label: pd.concat(tables) for label, tables in steps.items()}

    def _run_ranges(self, ranges: list[StepRange], store: Callable[[str, ResultChunk], Any]) -> None:
        total = len(self.simulations.variants) * self.scenario.steps
        done = total - sum(step_range.stop - step_range.first for step_range in ranges)
        with (
            progress_counter(self.progress, self.title, done, total) as advance,
            closing(execute_ranges(self.simulations, ranges, self.workers, self.scheduler, advance)) as stream,
        ):
            for label, chunk in stream:
                store(label, chunk)
                if chunk.stop == self.scenario.steps:
                    self.on_finished(label)

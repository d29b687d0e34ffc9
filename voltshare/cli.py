"""The command line. Each command imports what it needs when it runs, so `--help` loads no solver."""

import io
import json
import runpy
import signal
import sys
import threading
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import voltshare
from voltshare.errors import InputError

if TYPE_CHECKING:
    from voltshare.scenarios.scenario import Scenario

FAILED, BAD_INPUT, NO_CLEARING, INTERRUPTED = 1, 2, 3, 130
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

ScenarioName = Annotated[
    str,
    Argument(
        metavar="SCENARIO", help="A scenario file, or a bundled name: ieee123, ieee123-dear, lv-day, solar-street."
    ),
]
Out = Annotated[Path, Option("--out", help="Folder for the results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results in that folder.")]
Settings = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key: grid.v_max_pu=1.05.")]
Plugins = Annotated[
    list[Path] | None, Option("--plugin", help="A Python file that registers your own designs, methods and so on.")
]
BaseKv = Annotated[float | None, Option(help="Line-to-line voltage, for a branch table.")]
SlackBus = Annotated[str | None, Option(help="The slack bus, for a branch table.")]
Background = Annotated[bool, Option(help="Keep the grid's own loads and generators.")]
BaseMva = Annotated[float | None, Option(help="The power base, for a branch table in per unit.")]
Columns = Annotated[str | None, Option(help="A branch table's columns: r=r_ohm,x=x_ohm, or all their names in order.")]
Opened = Annotated[list[str] | None, Option("--open", help="A branch to leave out, to open a loop; may be repeated.")]
Unbalanced = Annotated[
    bool | None, Option("--unbalanced/--balanced", help="Check three phases; by default only for OpenDSS files.")
]
ZeroSequenceRatio = Annotated[
    float | None, Option(help="For the three-phase check: Z0 over Z1, for lines with no zero-sequence data.")
]
Workers = Annotated[int, Option(help="The number of local worker processes.")]
StudyWorkers = Annotated[
    int | None, Option(help="Local processes; by default one for each core. 1 runs in this process.")
]
Scheduler = Annotated[str | None, Option(help="Address of a running Dask scheduler.")]
Parquet = Annotated[bool, Option("--parquet", help="Write the big tables as Parquet rather than CSV.")]


@app.callback(invoke_without_command=True)
def _options(version: Annotated[bool, Option("--version", help="Show the version.")] = False) -> None:
    """Clear two-layer energy-sharing markets under AC voltage limits.

    Exit codes: 0 done, 2 bad input, 3 no secure clearing.
    """
    if version:
        print(f"voltshare {voltshare.__version__}")
        raise typer.Exit


def _load(name: str, settings: list[str] | None, plugins: list[Path] | None, **flags: Any) -> "Scenario":
    for plugin in plugins or []:
        if not plugin.is_file():
            raise InputError(f"--plugin {plugin}: no such file. Check the path.")
        try:
            runpy.run_path(str(plugin))
        except SystemExit:
            raise InputError(f"--plugin {plugin} calls sys.exit() when it is loaded. Remove that call.") from None
    overrides = {key: value for key, value in flags.items() if value is not None}
    for setting in settings or []:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals:
            raise InputError(f"--set {setting}: write it as KEY=VALUE.")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = text
    return voltshare.load_scenario(name, overrides)


@app.command()
def check(
    scenario: ScenarioName,
    out: Annotated[Path | None, Option("--out", help="Folder for a report that plots the series.")] = None,
    settings: Settings = None,
    plugins: Plugins = None,
    overwrite: Overwrite = False,
) -> None:
    """Load a scenario and show what was read from each table. Nothing is cleared."""
    from voltshare.experiments.reports import input_report, report_files
    from voltshare.experiments.reports.text import terminal
    from voltshare.experiments.results import result_folders
    from voltshare.scenarios.resolved_scenario import write_resolved

    if out:
        result_folders.check_target(out, overwrite)
    elif overwrite:
        raise InputError("--overwrite applies to a results folder. Give one, with --out.")
    loaded = _load(scenario, settings, plugins)
    totals = input_report.InputTotals.from_scenario(loaded)
    for captioned in (*input_report.input_tables(loaded), input_report.run_table(loaded, totals)):
        terminal.print_table(captioned.table, captioned.title)
    terminal.print_notes(loaded.notes)
    if out:
        with result_folders.staged_results(out, overwrite) as staging:
            write_resolved(loaded, staging)
            report_files.write_check_report(loaded, totals, staging)
    _finish(out, False)


@app.command()
def run(
    scenario: ScenarioName,
    out: Annotated[
        Path | None, Option("--out", help="Folder for the results. Without it, only the summary is shown.")
    ] = None,
    design: Annotated[
        str | None, Option(help="ns, ls, gs (default), gs-nvc, or another design, such as mid-market.")
    ] = None,
    method: Annotated[
        str | None, Option(help="best-response (default), misocp, centralized, admm or linearized.")
    ] = None,
    settings: Settings = None,
    plugins: Plugins = None,
    overwrite: Overwrite = False,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    parquet: Parquet = False,
) -> None:
    """Clear a scenario and check it with pandapower. With --out, an interrupted run resumes."""
    from voltshare.experiments.reports.text import contents, terminal
    from voltshare.experiments.results import result_folders, summary

    if out:
        result_folders.check_target(out, overwrite)
    loaded = _load(scenario, settings, plugins, design=design, method=method)
    with _handle_stop(lambda: _resume_hint(out)):
        to_folder: dict[str, Any] = {"out": out, "overwrite": overwrite and bool(out), "parquet": parquet}
        result = voltshare.run(loaded, workers=workers, scheduler=scheduler, progress=True, **to_folder)
    terminal.print_report(contents.run_contents(result))
    if loaded.config.sweep or (loaded.draws and result.summary["draw"] is None):
        terminal.print_notes(["This is one run. `voltshare sweep` runs the whole study."])
    _finish(out, summary.is_failure(result.summary))


@app.command()
def compare(
    scenario: ScenarioName,
    out: Out,
    designs: Annotated[
        list[str] | None, Option("--design", help="Also run this design, or `all` for every one; may be repeated.")
    ] = None,
    methods: Annotated[
        list[str] | None, Option("--method", help="Also run gs by this method; may be repeated.")
    ] = None,
    settings: Settings = None,
    plugins: Plugins = None,
    overwrite: Overwrite = False,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    parquet: Parquet = False,
    regret: Annotated[bool, Option("--regret", help="Show what prosumers could save by rescheduling alone.")] = False,
) -> None:
    """Compare the paper's four designs, and any others, by total cost and who pays it. An interrupted one resumes."""
    from voltshare.experiments.reports.text import contents, terminal
    from voltshare.experiments.results import result_folders, summary

    result_folders.check_target(out, overwrite)
    loaded = _load(scenario, settings, plugins)
    with _handle_stop(lambda: _resume_hint(out)):
        comparison = voltshare.compare(
            loaded,
            designs=designs or (),
            methods=methods or (),
            workers=workers,
            scheduler=scheduler,
            out=out,
            overwrite=overwrite,
            parquet=parquet,
            regret=regret,
        )
    terminal.print_report(contents.comparison_contents(comparison))
    _finish(out, summary.is_failure(comparison.results["gs"].summary))


@app.command()
def sweep(
    scenario: ScenarioName,
    out: Out,
    workers: StudyWorkers = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    plugins: Plugins = None,
) -> None:
    """Run a scenario's [sweep] and [monte_carlo] as a study. The same command resumes an interrupted study."""
    from voltshare.experiments.reports.text import contents, terminal

    loaded = _load(scenario, settings, plugins)
    with _handle_stop(lambda: _study_resume_hint(out)):
        study = voltshare.sweep(loaded, out, workers=workers, scheduler=scheduler, progress=True)
    terminal.print_report(contents.study_contents(study))
    _finish(out, (study.runs.status == "failed").any())


@app.command()
def appraise(
    scenario: ScenarioName,
    out: Out,
    designs: Annotated[list[str] | None, Option("--design", help="By default ns, ls and gs; may be repeated.")] = None,
    stages: Annotated[int | None, Option(help="In how many stages the adopters install; by default 4.")] = None,
    workers: StudyWorkers = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    plugins: Plugins = None,
) -> None:
    """Find the payback of [adoption] under each design, and who pays for it. The same command resumes."""
    from voltshare.experiments.reports.text import contents, terminal

    loaded = _load(scenario, settings, plugins)
    with _handle_stop(lambda: _study_resume_hint(out)):
        appraisal = voltshare.appraise(
            loaded, designs=designs or (), stages=stages, out=out, workers=workers, scheduler=scheduler, progress=True
        )
    terminal.print_report(contents.appraisal_contents(appraisal))
    _finish(out, bool(appraisal.left_out.designs) or appraisal.table.empty)


@app.command()
def hosting_capacity(
    scenario: ScenarioName,
    out: Out,
    curtailed_share: Annotated[float, Option(help="The share of solar energy that may be curtailed.")] = 0.01,
    designs: Annotated[list[str] | None, Option("--design", help="By default ns, ls and gs; may be repeated.")] = None,
    draws: Annotated[int, Option(help="The number of random orders in which prosumers adopt solar.")] = 10,
    settings: Settings = None,
    plugins: Plugins = None,
    overwrite: Overwrite = False,
    workers: Workers = 1,
) -> None:
    """Find the feeder's solar hosting capacity under each design, over random draws of who adopts solar."""
    from voltshare.experiments.reports.text import contents, terminal
    from voltshare.experiments.results import result_folders

    result_folders.check_target(out, overwrite)
    loaded = _load(scenario, settings, plugins)
    options: dict[str, Any] = {"designs": designs} if designs else {}
    with _handle_stop(lambda: "Nothing was kept."):
        hosting = voltshare.hosting_capacity(
            loaded, curtailed_share=curtailed_share, draws=draws, workers=workers, progress=True, **options
        )
        hosting.save(out, overwrite=overwrite)
    terminal.print_report(contents.hosting_contents(hosting))
    _finish(out, not hosting.trials.holds.any())


@app.command()
def explore(
    scenario: ScenarioName,
    port: Annotated[int, Option(help="The port on this machine's loopback address; 0 takes any free one.")] = 8765,
    browser: Annotated[bool, Option(help="Open the page in your browser.")] = True,
    settings: Settings = None,
    plugins: Plugins = None,
) -> None:
    """Step through a scenario on a page in your browser. It needs the extra `explore`."""
    from voltshare.explorer.server import serve

    with suppress(KeyboardInterrupt):
        serve(_load(scenario, settings, plugins), port, browser)


@app.command()
def reproduce(
    out: Out,
    quick: Annotated[bool, Option("--quick", help="Use short time limits: about two minutes in all.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Reproduce every table and result figure of the paper, and show the paper's numbers beside voltshare's."""
    from voltshare.experiments import reproduction
    from voltshare.experiments.reports.text import terminal

    with terminal.progress_bar("Tasks") as report:
        tables = reproduction.reproduce(out, quick, overwrite, report)
    for title, table in tables.items():
        terminal.print_table(table, title)
    _finish(out, False)


@app.command()
def grid(
    source: Annotated[str, Argument(help="A grid file, a pandapower.networks name, simbench:CODE or a bundled name.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    base_kv: BaseKv = None,
    slack_bus: SlackBus = None,
    background: Background = True,
    base_mva: BaseMva = None,
    columns: Columns = None,
    opened: Opened = None,
    unbalanced: Unbalanced = None,
    zero_sequence_ratio: ZeroSequenceRatio = None,
) -> None:
    """Read a grid and solve its power flow with its own loads."""
    from voltshare.experiments.reports.text import summary_tables, terminal
    from voltshare.grid.validation.base_case import base_case

    keys: dict[str, Any] = {
        "base_kv": base_kv,
        "slack_bus": slack_bus,
        "base_mva": base_mva,
        "columns": _parse_columns(columns),
        "unbalanced": unbalanced,
        "zero_sequence_ratio": zero_sequence_ratio,
    }
    base = base_case(voltshare.read_grid(source, background=background, open_branches=opened or (), **keys))
    if as_json:
        print(json.dumps(base, indent=2))
    else:
        terminal.print_table(summary_tables.grid_summary_table(base))
    terminal.print_notes(base["notes"])


@app.command()
def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder to write the scenario to.")],
    source: Annotated[str | None, Option("--grid", help="Use this grid, with synthetic markets sized to it.")] = None,
    base_kv: BaseKv = None,
    slack_bus: SlackBus = None,
    background: Background = True,
    own_prosumers: Annotated[
        bool, Option("--own-prosumers", help="Make the grid's own loads and generators the prosumers.")
    ] = False,
    base_mva: BaseMva = None,
    columns: Columns = None,
    opened: Opened = None,
    meters: Annotated[list[Path] | None, Option("--meters", help="A meter export; may be repeated.")] = None,
    prices: Annotated[list[Path] | None, Option("--prices", help="A price export; may be repeated.")] = None,
    unbalanced: Unbalanced = None,
    zero_sequence_ratio: ZeroSequenceRatio = None,
    weather: Annotated[
        list[Path] | None, Option("--weather", help="An EPW, TMY3, PVGIS or NSRDB file; may be repeated.")
    ] = None,
) -> None:
    """Write a commented scenario to start from."""
    from voltshare.experiments.reports.text import terminal
    from voltshare.experiments.templates.meter_data_scenario import write_meter_data_scenario
    from voltshare.experiments.templates.starter_scenario import write_starter

    keys = {"base_kv": base_kv, "slack_bus": slack_bus, "base_mva": base_mva, "open_branches": opened or None}
    keys |= {"unbalanced": unbalanced, "zero_sequence_ratio": zero_sequence_ratio}
    given, notes = {key: value for key, value in keys.items() if value is not None}, list[str]()
    if not source and (given or columns or own_prosumers or not background):
        raise InputError("Options such as --base-kv, --slack-bus and --own-prosumers describe a grid. Give --grid too.")
    has_exports = bool(meters or prices)
    if own_prosumers:
        _check_own_prosumers(background, has_exports)
    grid_keys = {"source": source, **given, "background": background} if source else None
    if has_exports or (weather and not source):
        path, open_questions = write_meter_data_scenario(
            folder, meters or [], prices or [], weather or [], grid_keys, _parse_columns(columns), notes
        )
        first = f"answer each TO DO in it ({open_questions}), then " if open_questions else ""
        next_step = f"{first}voltshare check {path}"
    else:
        path = write_starter(folder, grid_keys, own_prosumers, _parse_columns(columns), notes, weather or [])
        next_step = f"voltshare run {path} --out {folder / 'results'}"
    terminal.print_notes(notes)
    print(f"Wrote {path}. Next: {next_step}")


def _check_own_prosumers(background: bool, has_exports: bool) -> None:
    if not background:
        raise InputError("--own-prosumers needs the loads and generators that --no-background drops. Keep one.")
    if has_exports:
        raise InputError("--own-prosumers takes its series from the grid, not from --meters or --prices. Keep one.")


def _parse_columns(text: str | None) -> dict[str, str] | list[str] | None:
    if not text:
        return None
    names = [name.strip() for name in text.split(",")]
    if "=" not in text:
        return names
    if not all("=" in name for name in names):
        raise InputError(f"--columns {text}: give either pairs such as r=r_ohm, or all the names in order.")
    return {old.strip(): new.strip() for old, _, new in (name.rpartition("=") for name in names)}


def _study_resume_hint(out: Path) -> str:
    return f"Finished runs are kept in {out}; the same command resumes."


def _resume_hint(out: Path | None) -> str:
    from voltshare.experiments.results.checkpoint import can_resume

    return "The same command resumes." if out and can_resume(out) else "Nothing was kept."


@contextmanager
def _handle_stop(resume_hint: Callable[[], str]) -> Iterator[None]:
    """Turn Ctrl-C, or a `sys.exit()` in the user's code, into a message on how to resume and an exit code."""
    previous_hook = sys.unraisablehook

    def repeat_lost_interrupt(unraisable: Any) -> None:
        # Python drops a Ctrl-C that arrives while an object is being finalised, such as one of Dask's futures.
        if unraisable.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
        else:
            previous_hook(unraisable)

    sys.unraisablehook = repeat_lost_interrupt
    try:
        yield
    except KeyboardInterrupt:
        print(f"Stopped. {resume_hint()}", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    except SystemExit as stop:
        print(f"Stopped, as your own code called sys.exit({stop.code!r}). {resume_hint()}", file=sys.stderr)
        raise typer.Exit(FAILED) from None
    finally:
        sys.unraisablehook = previous_hook


def _finish(out: Path | None, no_clearing: bool) -> None:
    if out:
        print(f"\nResults are in {out}. Open {out / 'report.html'} for the figures.")
    raise typer.Exit(NO_CLEARING if no_clearing else 0)


def main() -> None:
    """Run the command line. Bad input and lack of memory end it with a message and an exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # redirected on Windows, it has a code page that lacks most letters
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="voltshare")
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(BAD_INPUT)
    except MemoryError:
        print(
            "Out of memory. Use fewer steps, prosumers or workers; with --out, little is kept in memory.",
            file=sys.stderr,
        )
        sys.exit(FAILED)

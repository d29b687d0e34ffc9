"""The command line. Each command imports what it needs when it runs, so `--help` loads no solver."""

import json
import runpy
import sys
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import voltshare
from voltshare.errors import InputError

if TYPE_CHECKING:
    from voltshare.scenarios.scenario import Scenario

BAD_INPUT, NO_CLEARING, INTERRUPTED = 2, 3, 130
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

ScenarioName = Annotated[str, Argument(metavar="SCENARIO", help="A scenario file, or a bundled name: ieee123, lv-day.")]
Out = Annotated[Path, Option("--out", help="Folder for the results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results in that folder.")]
Settings = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key: grid.v_max_pu=1.05.")]
Plugins = Annotated[list[Path] | None, Option("--plugin", help="A Python file that registers methods or policies.")]
BaseKv = Annotated[float | None, Option(help="Line-to-line voltage, for a branch table.")]
SlackBus = Annotated[str | None, Option(help="The slack bus, for a branch table.")]
Background = Annotated[bool, Option(help="Keep the grid's own loads and generators.")]


@app.callback(invoke_without_command=True)
def _options(version: Annotated[bool, Option("--version", help="Show the version.")] = False) -> None:
    """Clear two-layer energy-sharing markets under AC voltage limits.

    Exit codes: 0 done, 2 bad input, 3 no secure clearing.
    """
    if version:
        print(f"voltshare {voltshare.__version__}")
        raise typer.Exit


def _load(name: str, settings: list[str] | None, plugins: list[Path] | None, **chosen: Any) -> "Scenario":
    for plugin in plugins or []:
        if not plugin.is_file():
            raise InputError(f"--plugin {plugin}: no such file. Check the path.")
        runpy.run_path(str(plugin))
    overrides = {key: value for key, value in chosen.items() if value is not None}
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
def run(
    scenario: ScenarioName,
    out: Annotated[
        Path | None, Option("--out", help="Folder for the results. Without it, only the summary is shown.")
    ] = None,
    design: Annotated[str | None, Option(help="ns, ls, gs (default) or gs-nvc.")] = None,
    method: Annotated[
        str | None, Option(help="best-response (default), misocp, centralized, admm or linearized.")
    ] = None,
    settings: Settings = None,
    plugins: Plugins = None,
    overwrite: Overwrite = False,
) -> None:
    """Clear a scenario and check it with pandapower."""
    from voltshare.experiments import runs
    from voltshare.experiments.reports import headlines, terminal
    from voltshare.experiments.results import folders

    if out:
        folders.check_target(out, overwrite)
    loaded = _load(scenario, settings, plugins, design=design, method=method)
    with terminal.progress_bar("Steps") as report:
        result = runs.Result.of(runs.simulate(loaded, progress=report))
    if out:
        result.save(out, overwrite=overwrite)
    terminal.print_table(headlines.run_headline(result))
    unused = loaded.config.sweep or (loaded.draws and result.summary["draw"] is None)
    terminal.print_notes(
        result.summary["notes"] + ["This is one run. `voltshare sweep` runs the whole study."] * bool(unused)
    )
    _finish(out, runs.is_refused(result.summary))


@app.command()
def compare(
    scenario: ScenarioName,
    out: Out,
    methods: Annotated[
        list[str] | None, Option("--method", help="Also run gs by this method; may be repeated.")
    ] = None,
    settings: Settings = None,
    plugins: Plugins = None,
    overwrite: Overwrite = False,
) -> None:
    """Run the four designs on one population, beside the social optimum."""
    from voltshare.experiments import runs
    from voltshare.experiments.reports import headlines, pages, terminal
    from voltshare.experiments.results import folders

    folders.check_target(out, overwrite)
    loaded = _load(scenario, settings, plugins)
    with terminal.progress_bar("Designs") as report:
        comparison = voltshare.compare(loaded, methods=methods or (), progress=report)
    comparison.save(out, overwrite=overwrite)
    terminal.print_table(headlines.comparison_headline(comparison))
    terminal.print_table(headlines.region_headline(comparison), "Mean saving per prosumer against ns")
    terminal.print_notes(pages.comparison_notes(comparison))
    _finish(out, runs.is_refused(comparison.results["gs"].summary))


@app.command()
def sweep(
    scenario: ScenarioName,
    out: Out,
    workers: Annotated[
        int | None, Option(help="Local processes; by default one a core. 1 runs in this process.")
    ] = None,
    scheduler: Annotated[str | None, Option(help="Address of a running Dask scheduler.")] = None,
    settings: Settings = None,
    plugins: Plugins = None,
) -> None:
    """Run a scenario's [sweep] and [monte_carlo]. Run again, it resumes."""
    from voltshare.experiments.reports import headlines, pages, terminal

    loaded = _load(scenario, settings, plugins)
    try:
        with terminal.progress_bar("Runs") as report:
            study = voltshare.sweep(loaded, out, workers=workers, scheduler=scheduler, progress=report)
    except KeyboardInterrupt:
        terminal.print_notes([f"Stopped. Finished runs are kept in {out}; the same command resumes."])
        raise typer.Exit(INTERRUPTED) from None
    terminal.print_table(headlines.outcome_headline(study), "Outcomes")
    terminal.print_table(headlines.mean_headline(study), "Means, with 95% intervals")
    terminal.print_notes(pages.study_notes(study, loaded))
    _finish(out, (study.runs.status == "failed").any())


@app.command()
def reproduce(
    out: Out,
    quick: Annotated[bool, Option("--quick", help="Short time limits: about two minutes in all.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Make every table and result figure of the paper, with its numbers beside ours."""
    from voltshare.experiments import reproduction
    from voltshare.experiments.reports import terminal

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
) -> None:
    """Read a grid and solve it with its own loads."""
    from voltshare.experiments import starter
    from voltshare.experiments.reports import headlines, terminal

    base = starter.base_case(voltshare.read_grid(source, base_kv=base_kv, slack_bus=slack_bus, background=background))
    if as_json:
        print(json.dumps(base, indent=2))
    else:
        terminal.print_table(headlines.grid_headline(base))
    terminal.print_notes(base["notes"])


@app.command()
def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write it.")],
    source: Annotated[str | None, Option("--grid", help="Fill this grid with markets sized to it.")] = None,
    base_kv: BaseKv = None,
    slack_bus: SlackBus = None,
    background: Background = True,
) -> None:
    """Write a commented scenario to start from."""
    from voltshare.experiments.starter import write_starter

    if not source and (base_kv is not None or slack_bus is not None or not background):
        raise InputError("--base-kv, --slack-bus and --no-background describe a grid. Give --grid too.")
    keys = {"source": source, "base_kv": base_kv, "slack_bus": slack_bus, "background": background}
    path = write_starter(folder, {key: value for key, value in keys.items() if value is not None} if source else None)
    print(f"Wrote {path}. Next: voltshare run {path} --out {folder / 'results'}")


def _finish(out: Path | None, refused: bool) -> None:
    if out:
        print(f"\nResults are in {out}. Open {out / 'report.html'} for the figures.")
    raise typer.Exit(NO_CLEARING if refused else 0)


def main() -> None:
    try:
        app(prog_name="voltshare")
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(BAD_INPUT)

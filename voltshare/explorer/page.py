"""The explorer's page: Mesa's SolaraViz, with a map of the feeder, one market's curve, and the step's figures."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import solara
from mesa.visualization import SolaraViz
from mesa.visualization.utils import update_counter

from voltshare.agents.model import MarketModel
from voltshare.devices.battery_policies import RULE_BASED_POLICIES, USER_POLICIES
from voltshare.errors import InputError
from voltshare.experiments.reports.text.summary_tables import run_summary_table
from voltshare.experiments.results.result_tables import ResultChunk
from voltshare.experiments.runs import Result
from voltshare.explorer.figures import MAPS, feeder_map, market_curve
from voltshare.market.designs.catalogue import known_designs
from voltshare.scenarios.parsing import flatten_keys
from voltshare.scenarios.scenario import Scenario

# The scenario key behind each input. Mesa passes the inputs as keyword arguments, whose names cannot have a dot.
_KEYS = {
    "design": "design",
    "solar_scale": "market.solar_scale",
    "load_scale": "market.load_scale",
    "v_max_pu": "grid.v_max_pu",
    "policy": "battery.policy",
}
# Solara's threads are daemons, and Python exits with an error if a daemon still holds one of SciPy's LU factorisations.
# So the steps run in this ordinary thread.
_solver_thread = ThreadPoolExecutor(max_workers=1)


class ExploredModel(MarketModel):
    """The model behind the page. Mesa makes a new one from the page's inputs at each reset."""

    base_scenario: ClassVar[Scenario]

    def __init__(
        self,
        design: str | None = None,
        solar_scale: float | None = None,
        load_scale: float | None = None,
        v_max_pu: float | None = None,
        policy: str | None = None,
    ) -> None:
        inputs = zip(_KEYS.values(), (design, solar_scale, load_scale, v_max_pu, policy), strict=True)
        scenario, self.refusal = self.base_scenario, ""
        try:
            scenario = scenario.with_values({key: value for key, value in inputs if value is not None})
        except InputError as error:
            self.refusal = str(error)
        self.latest_result: Result | None = None
        super().__init__(scenario, keep_history=False)

    def step(self, **values: Any) -> None:
        """Take a step and tabulate it. With inputs that were refused, it does nothing but stop."""
        if self.refusal:
            self.running = False
            return
        try:
            pending = _solver_thread.submit(super().step, **values)
        except RuntimeError:  # the server was stopped while the page was playing
            self.running = False
            return
        pending.result()
        assert self.latest
        self.latest_result = Result.from_chunk(self.case, ResultChunk.from_records(self.case, [self.latest]), [])


def _inputs(scenario: Scenario) -> dict[str, Any]:
    """Return the page's inputs in Mesa's format, with the scenario's own values."""
    config = scenario.config

    def slider(label: str, value: float, low: float, high: float, step: float) -> dict[str, Any]:
        limits = {"min": min(low, value), "max": max(high, value), "step": step}
        return {"type": "SliderFloat", "label": label, "value": value, **limits}

    inputs = {
        "design": {"type": "Select", "label": "Design", "value": config.design, "values": list(known_designs())},
        "solar_scale": slider("Solar scale", config.market.solar_scale, 0, 3, 0.05),
        "load_scale": slider("Load scale", config.market.load_scale, 0, 3, 0.05),
        "v_max_pu": slider("Highest p.u.", config.grid.v_max_pu, 1.0, 1.15, 0.005),
    }
    if scenario.community.batteries:
        policies = list(dict.fromkeys([*RULE_BASED_POLICIES, "look-ahead", "bid", *USER_POLICIES]))
        inputs["policy"] = {"type": "Select", "label": "Batteries", "value": config.battery.policy, "values": policies}
    return inputs


@solara.component
def _FeederView(model: ExploredModel) -> None:
    update_counter.get()  # Mesa raises this counter after each step, which redraws every view that has read it
    quantity = solara.use_reactive("Voltage")
    solara.ToggleButtonsSingle(quantity, list(MAPS), dense=True)
    solara.FigureMatplotlib(feeder_map(model.case, model.latest_result, quantity.value), format="png", dpi=100)


@solara.component
def _MarketView(model: ExploredModel) -> None:
    update_counter.get()
    markets = {market.name: market for market in model.local_markets}
    name = solara.use_reactive(next(iter(markets)))
    solara.Select("Market", value=name, values=list(markets), dense=True)
    solara.FigureMatplotlib(market_curve(markets[name.value]), format="png", dpi=100)


@solara.component
def _SummaryView(model: ExploredModel) -> None:
    update_counter.get()
    if model.refusal:
        solara.Error(solara.Text(f"{model.refusal} Change the inputs, and press Reset."))
    elif (result := model.latest_result) is None:
        solara.Text("Press Step to clear an interval. A changed input takes effect at the next Reset.")
    else:
        step = result.steps.iloc[0]
        solara.Text(
            f"Interval {model.interval} of {model.case.steps} {step.get('time', '')}", style="font-weight: bold"
        )
        with solara.Column(gap="0"):
            for name, value in run_summary_table(result).table.itertuples(index=False):
                solara.Text(f"{name}: {value}")


@solara.component
def _NotesView(model: ExploredModel) -> None:
    update_counter.get()
    values = flatten_keys(model.case.config.model_dump())
    solara.Text("Inputs in effect: " + ", ".join(f"{key} = {values[key]}" for key in _KEYS.values()))
    for note in model.latest_result.summary["notes"] if model.latest_result else model.case.notes:
        solara.Text(note)


@solara.component
def Page() -> None:
    """Show the page. Each browser tab gets a model of its own."""
    scenario, model = ExploredModel.base_scenario, solara.use_memo(ExploredModel, [])
    solara.Title("voltshare")
    views = [_FeederView, _MarketView, _SummaryView, _NotesView]
    SolaraViz(model, components=views, model_params=_inputs(scenario), name=f"voltshare: {scenario.name}")

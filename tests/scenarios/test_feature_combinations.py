"""Every cell of the table in docs/reference/combinations.md is true."""

import re
from dataclasses import replace

import pandas as pd
import pytest
from helpers import ROOT, refusal, street

import voltshare as vs
from voltshare.scenarios.design_compatibility import DESIGN_DEPENDENT_KEYS

LINES = [line for line in (ROOT / "docs/reference/combinations.md").read_text().splitlines() if line.startswith("| ")]
(_, *COLUMNS), *ROWS = ([cell.strip().replace("`", "") for cell in line.split("|")[1:-1]] for line in LINES)
HOMES = {
    "prosumer": [*"abcd"],
    "market": ["near", "near", "far", "far"],
    "load_kw": [9.0, 3.0, 1.0, 1.0],
    "solar_kw": [0, 0, 6.0, 5.0],
    "solar_peak_kw": [0, 0, 8.0, 7.0],
    "capacity_kw": [0, 4.0, 6.0, 0],
    "cost_linear": [0.1, 0.1, 0.06, 0.1],
    "cost_quadratic": 0.01,
    "battery_kwh": [5.0, 0, 0, 0],
    "battery_kw": 1.0,
    "phase": [*"abca"],
}
FEEDER = [("station", "near", 0.1, 99.0), ("near", "far", 0.5, 99.0)]
FORECAST = {"monte_carlo.solar_sigma": 0.1, "draw": 0, "forecast.samples": 20}
BIDDING = {
    "battery.policy": "bid",
    "battery.initial_soc": 0,
    "time.profiles": pd.DataFrame({"solar": [1, 0], "load": [0.1, 1.5]}),
}
TIGHT = {"grid.v_max_pu": 1.02}
NO_GENERATORS = {"market.prosumers": pd.DataFrame(HOMES | {"capacity_kw": 0.0})}


class Halving(vs.ProsumerAgent):
    def observe(self):
        self.load_kw /= 2


class Withholding(vs.LocalMarketAgent):
    def bid(self, members):
        return replace(members, capacity_kw=0 * members.capacity_kw)


class Lenient(vs.UpperMarketAgent):
    def clear(self, auction):
        return super().clear(replace(auction, options=replace(auction.options, price_margin=0.02)))


# For each row: what both runs have, and what only the second has.
FEATURES = {
    "method": ({}, {"method": "linearized"}),
    "market.objective": ({}, {"market.objective": "cost"}),
    "market.price_margin": ({"market.solar_scale": 2}, {"market.price_margin": 0.02}),
    "market.price_ties": (NO_GENERATORS, {"market.price_ties": "nearest"}),
    "market.rebate": ({}, {"market.rebate": "equal"}),
    "sharing.scope": ({}, {"sharing.scope": "market"}),
    "fees.shared_per_kwh": ({}, {"fees.shared_per_kwh": 0.03}),
    "[relief]": (TIGHT, {"relief": {}}),
    "grid.q_support_kvar": ({}, {"grid.q_support_kvar": 2}),
    "grid.slack_range_pu": ({}, {"grid.slack_range_pu": [0.98, 1.02]}),
    "grid_code.export_share": ({}, {"grid_code.export_share": 0.3}),
    "grid_code.preset": ({}, {"grid_code.preset": "as-nzs-4777"}),
    "[forecast]": (FORECAST | {"forecast.enabled": False}, {"forecast.enabled": True}),
    "forecast.risk": (
        FORECAST | {"grid.v_max_pu": 1.02, "grid.q_support_kvar": 20, "monte_carlo.solar_sigma": 0.2},
        {"forecast.risk": 0.2},
    ),
    "grid.unbalanced": ({}, {"grid.unbalanced": True, "grid.zero_sequence_ratio": 2}),
    'battery.policy = "bid"': ({}, {"battery.policy": "bid"}),
    "schedule.by": (BIDDING, {"schedule.by": "household"}),
    "day_ahead.hours": (BIDDING | {"outlook.method": "yesterday"}, {"day_ahead.hours": 1}),
    "Markets across buses": ({}, {"market.prosumers": pd.DataFrame(HOMES | {"bus": ["near", "far", "far", "far"]})}),
    "An agent's observe()": ({}, {"prosumer_class": Halving}),
    "An L-ESM's bid()": ({}, {"local_market_class": Withholding}),
    "The U-ESM's clear()": ({"market.solar_scale": 2}, {"upper_market_class": Lenient}),
}


def run(column, values):
    lines = pd.DataFrame(
        {"from_bus": ["station", "near"], "to_bus": ["near", "far"], "r_ohm": [0.1, 0.5], "x_ohm": 0.2}
    )
    chosen = {"method": column} if column in ("admm", "linearized") else {"design": column}
    classes = {key: value for key, value in values.items() if key.endswith("_class")}
    keys = {key: value for key, value in values.items() if key not in classes}
    return vs.run(
        street(HOMES, FEEDER).with_values({"grid.source": lines, "battery.policy": "idle"} | chosen | keys), **classes
    )


def outcome(result):
    trades = result.prosumers.filter(["shared_kw", "generation_kw", "curtailed_kw", "cost"]).round(9)
    return trades.to_dict(), result.buses.filter(["v_pu"]).round(9).to_dict()


def notes_on_unused(result):
    return {note for note in result.summary["notes"] if re.match("Not used by|A grid code replaces", note)}


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_each_cell_is_true(row, request):
    (shared, own), effects = FEATURES[row[0]], []
    for column, cell in zip(COLUMNS, row[1:], strict=True):
        if cell == "refused":
            assert "cannot clear with" in refusal(run, column, shared | own)
        elif request.config.getoption("long") or column in (
            "gs",
            "gs-nvc",
            "auction",
            "day-ahead",
            "export-limit",
            "inverter-curves",
        ):
            before, after = run(column, shared), run(column, shared | own)
            effects.append(outcome(before) != outcome(after))
            assert (column, notes_on_unused(before) != notes_on_unused(after)) == (column, cell == "note")
            assert cell == "yes" or not effects[-1], column
    assert any(effects), "the feature changes nothing in this scenario, so the row is not tested"


def test_every_key_that_depends_on_the_design_has_a_row():
    in_prose = {key for key in DESIGN_DEPENDENT_KEYS if key.startswith(("solver.", "grid_code.volt_"))}
    assert DESIGN_DEPENDENT_KEYS - in_prose <= {row[0] for row in ROWS}


@pytest.mark.parametrize(("designs", "has_note"), [(["ns", "auction"], True), (["ns", "gs", "planner"], False)])
def test_a_sweep_over_designs_notes_a_key_that_none_of_them_uses(designs, has_note):
    scenario = street(HOMES, FEEDER, sweep={"design": designs}, market={"price_margin": 0.1})
    assert ("market.price_margin" in " ".join(scenario.notes)) == has_note

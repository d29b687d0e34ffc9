"""Check a scenario against its market design: what the design cannot work with, does not use, or has to assume."""

from collections.abc import Iterator

import numpy as np

from voltshare.market.designs.catalogue import BUILT_IN_DESIGNS, GS, known_designs
from voltshare.market.designs.design import Design
from voltshare.notes import Assumption
from voltshare.scenarios.config import ScenarioConfig
from voltshare.scenarios.participants.community import Community
from voltshare.scenarios.timeseries.profiles import Profiles

UNUSED_BY_DESIGN = "Not used by this design:"
DESIGN_DEPENDENT_KEYS = {key for design in BUILT_IN_DESIGNS.values() for key in design.used_keys}
_REAL_TIME_KEYS = ("method", "market.price_margin", "market.price_ties")
_REMARKS = {"market.objective": ", except for the unit of the marginal values"}
_REMARKS_ON_AUCTION = {"market.objective": ", as it always minimises the cost"}


def find_incompatibility(design: Design, config: ScenarioConfig, community: Community, profiles: Profiles) -> str:
    """Return why the design cannot run on these tariffs or days, as a phrase to follow its name, or "" if it can."""
    sell_price = community.markets.sell_price
    lowest = np.where(np.isnan(sell_price), profiles.sell_price.min(), sell_price).min()
    if design.trading.needs_positive_sell_price and lowest <= 0:
        return f"needs every sell price to be above 0, and one is {lowest:g}"
    if design.trading.settles_over_period and config.time.sample_days:
        return "sets its prices from every day of the run, which a sample of days does not have"
    return ""


def designs_in_study(design: Design, config: ScenarioConfig) -> list[Design]:
    """Return the designs that `[sweep]` names, or else the scenario's own. A benchmark has the settings of GS."""
    swept = config.sweep.get("design")
    return [known_designs().get(str(name), GS) for name in swept] if isinstance(swept, list) else [design]


def notes_on_design(design: Design, config: ScenarioConfig, community: Community, profiles: Profiles) -> Iterator[str]:
    """Yield notes on the keys that the design does not use, and on what a grid code has to assume."""
    used_keys = {key for each in designs_in_study(design, config) for key in each.used_keys}
    remarks = _REMARKS_ON_AUCTION if design.trading.holds_auction else _REMARKS
    yield from (
        Assumption(f"{UNUSED_BY_DESIGN} {name}{remarks.get(name, '')}.") for name in _unused_keys(config, used_keys)
    )
    if design.trading.holds_auction and (given := [key for key in _REAL_TIME_KEYS if _is_given(config, key)]):
        yield (
            Assumption(
                f"The auction does not use {' or '.join(given)}. That applies only in a step in which one "
                "real-time price would break a limit."
            )
        )
    if not design.optimises_controls:
        yield from _notes_on_grid_code(design.needs_solar_size, config, community, profiles)


def _unused_keys(config: ScenarioConfig, used_keys: set[str]) -> Iterator[str]:
    """Yield the keys that are given but not used. A section that is not used at all is named as a whole."""
    unused_sections = {"sharing", "grid_code"} - {key.partition(".")[0] for key in used_keys}
    named_sections = sorted(section for section in unused_sections if getattr(config, section))
    yield from (f"[{section}]" for section in named_sections)
    for key in sorted(DESIGN_DEPENDENT_KEYS - used_keys):
        if _is_given(config, key) and key.partition(".")[0] not in named_sections:
            yield key


def _is_given(config: ScenarioConfig, key: str) -> bool:
    """Return whether a key is swept or differs from its default. A saved scenario states the defaults too."""
    section_name, _, name = key.rpartition(".")
    section = getattr(config, section_name) if section_name else config
    is_changed = section is not None and getattr(section, name) != type(section).model_fields[name].default
    return is_changed or key in config.sweep


def _notes_on_grid_code(
    needs_sizes: bool, config: ScenarioConfig, community: Community, profiles: Profiles
) -> Iterator[str]:
    controls = {
        "[relief]": config.relief,
        "grid.q_support_kvar": config.grid.q_support_kvar,
        "market.inverter_power_factor": config.market.inverter_power_factor < 1,
        "grid.slack_range_pu (except to keep the slack voltage within that range)": config.grid.slack_range_pu,
    }
    if given := [name for name, value in controls.items() if value]:
        yield Assumption(f"A grid code replaces the operator's controls, so it does not use {' or '.join(given)}.")
    peak_kw = community.solar_peak_kw
    is_unstated = (profiles.installed_kw(community) > 0) & (True if peak_kw is None else np.isnan(peak_kw))
    needs_sizes |= bool(config.forecast and config.forecast.enabled)
    if needs_sizes and is_unstated.any() and not (profiles.solar_is_peak or config.market.from_grid):
        yield (
            f"{is_unstated.sum():,} prosumers give no solar_peak_kw, which this grid code needs. Their solar_kw or "
            "their meter's peak is used instead, which is usually less than the installed power."
        )

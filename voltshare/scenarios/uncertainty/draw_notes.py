"""Say what a scenario's draws do and do not vary, and refuse what its draws or its sample of days cannot give."""

from collections.abc import Callable, Iterator

from voltshare.errors import InputError, how_many
from voltshare.grid.network import Network
from voltshare.notes import Assumption
from voltshare.scenarios.config import ScenarioConfig
from voltshare.scenarios.timeseries.profiles import Profiles
from voltshare.scenarios.uncertainty.day_sample import check_steps_divide_day, day_starts, whole_days
from voltshare.scenarios.uncertainty.real_days import RealDays


def check_sample(
    config: ScenarioConfig, profiles: Profiles, has_peaks: bool, has_batteries: bool, locate: Callable[[str], str]
) -> list[str]:
    """Refuse a sample of days that cannot stand for this run. Return notes on what it gives."""
    size, place = config.time.sample_days, locate("time.sample_days")
    if size is None:
        return []
    check_steps_divide_day(profiles.timeline, place)
    if size >= (count := len(whole_days(profiles.timeline))):
        return [f"time.sample_days is not used, as the run has no more than {size:,} whole days. All are run."]
    if has_peaks:
        raise InputError(
            f"{place}: a sample of days cannot give the months' peaks, on which the peak tariff is paid. "
            "Remove one of them."
        )
    part_days = len(day_starts(profiles.timeline)) - count
    also = f", including {how_many(part_days, 'part day')} at the period's ends" * bool(part_days)
    notes = [
        f"A sample of {size + part_days:,} of the {count + part_days:,} days is run{also}. "
        "Totals and means are estimates for the whole period. "
        "A sample cannot give extremes: the status, voltages and loadings are those of its days, and other days may be "
        "worse. Nor can it give what is stored or due at the end. For what happens on few days, such as rare "
        "curtailment, the estimate may be 0 and its interval too narrow."
    ]
    if has_batteries and config.battery.policy != "idle":
        notes.append(
            "The batteries' charge before each sampled day's warm-up is estimated, and the intervals leave out that "
            "error. It matters for a battery that stores for several days, and most for its owner's bill."
        )
    return notes


def notes_on_draws(
    config: ScenarioConfig, profiles: Profiles, days: RealDays | None, network: Network, locate: Callable[[str], str]
) -> Iterator[str]:
    """Yield the notes on a scenario's draws. `network` has only the units that are left as background."""
    monte_carlo, forecast, timeline = config.monte_carlo, config.forecast, profiles.timeline
    if days is None:
        if monte_carlo and monte_carlo.solar_sigma and timeline.steps * timeline.minutes > 24 * 60:
            yield (
                "The shared part of solar_sigma makes all days of a draw sunnier or duller together, which real "
                "weather does not. To draw real days instead, set monte_carlo.days_within."
            )
        if monte_carlo and monte_carlo.solar_sigma and any(unit.is_solar for unit in network.units):
            yield "solar_sigma does not vary the grid's background solar. With market.from_grid it does."
        return
    yield from days.notes()
    if not (forecast and forecast.enabled):
        return
    yield Assumption(
        "The forecast of load and solar is the mean of the days that can be drawn, so its errors are real ones."
    )
    if profiles.background is not None and network.units:
        if forecast.risk < 1:
            raise InputError(
                f"{locate('forecast.risk')}: cannot allow for a background that changes with the days that are drawn. "
                "Set market.from_grid = true, so that the grid's own units are forecast too."
            )
        yield Assumption(
            "The operator knows the grid's background on the days that are drawn. Only the prosumers are forecast."
        )

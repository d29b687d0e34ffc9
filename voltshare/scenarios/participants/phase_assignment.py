"""Assign prosumers to phases at random, as `[phases]` asks, and word the notes on phases and on balanced runs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.feeder import Feeder
from voltshare.grid.network import Network
from voltshare.grid.phase_connections import PHASES
from voltshare.notes import Assumption
from voltshare.scenarios.config import ScenarioConfig
from voltshare.scenarios.participants.community import Community, text_array

LOW_VOLTAGE_KV = 1.0
_BALANCED_NOTE = (
    "The grid is taken as balanced, with each prosumer spread over three equal phases. Where homes are single-phase, "
    "that understates voltage rise, currents and loss. grid.unbalanced = true checks each phase."
)


def with_drawn_phases(
    config: ScenarioConfig,
    community: Community,
    feeder: Feeder,
    seed: np.random.SeedSequence | None = None,
) -> Community:
    """Put a random share of the households that state no phase on one of the phases that their bus has."""
    settings, circuit, prosumers = config.phases, feeder.network.circuit, community.prosumers
    if settings is None or circuit is None:
        return community
    stated = np.full(len(prosumers), "", object) if prosumers.phase is None else prosumers.phase
    # Two random streams, so that changing the share does not change any prosumer's phase.
    streams = np.random.default_rng(settings.seed if seed is None else seed).spawn(2)
    chance, choice = (stream.random(len(prosumers)) for stream in streams)
    is_drawn = (stated == "") & (chance < settings.single_share)
    if community.is_household is not None:
        is_drawn &= community.is_household
    cumulative_phases = circuit.has_phase[feeder.bus_names.positions(community.buses, "bus")].cumsum(axis=1)
    drawn = text_array(PHASES)[(cumulative_phases > choice[:, None] * cumulative_phases[:, -1:]).argmax(axis=1)]
    return replace(
        community, prosumers=replace(prosumers, phase=np.where(is_drawn, drawn, stated)), has_drawn_phase=is_drawn
    )


def drawn_phases_note(is_drawn: Array, peak_kw: Array) -> str:
    """Return the note on how many prosumers were put on a single phase, and on the highest power of any in the run."""
    if not is_drawn.any():
        return "[phases] puts no prosumer on a single phase: each states its phase, is not a home, or was not drawn."
    return Assumption(
        f"[phases] puts {is_drawn.sum():,} of {len(is_drawn):,} prosumers on a single phase, at random. The largest "
        f"load or generation of any of them in this run is {peak_kw[is_drawn].max():,.3g} kW."
    )


def phase_input_notes(config: ScenarioConfig, community: Community, network: Network) -> Iterator[str]:
    """Yield a note if phases are given but the run is balanced, or if it is unbalanced but no prosumer has a phase."""
    has_phases = community.prosumers.phase is not None
    listed = slice(community.base_count if config.market.from_grid else 0, None)
    is_stated = community.prosumers.phase is not None and any(community.prosumers.phase[listed])
    given = {"[phases]": config.phases, "the prosumers' phase": is_stated and config.market.prosumers}
    if network.circuit is None and any(given.values()):
        yield f"grid.unbalanced is not true, so the run ignores {' and '.join(name for name in given if given[name])}."
    if network.circuit and not has_phases:
        yield "No prosumer has a phase, so each is spread over those of its bus. Add a phase column, or [phases]."


def balanced_grid_notes(network: Network) -> tuple[str, ...]:
    """Return the note that a low-voltage grid is taken as balanced, if that applies.

    A source with phases of its own needs none, as its reader has already noted that they are evened out.
    """
    is_balanced_lv = network.circuit is None and (network.base_kv < LOW_VOLTAGE_KV).any()
    return (Assumption(_BALANCED_NOTE),) if is_balanced_lv and not network.has_phase_data else ()

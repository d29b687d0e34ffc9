"""Build a scenario's community from the sources that it names: the grid, a synthetic population or tables."""

from voltshare.grid.feeder import Feeder
from voltshare.grid.network import Network
from voltshare.scenarios.config import ScenarioConfig
from voltshare.scenarios.input_cache import InputCache
from voltshare.scenarios.participants.additional_prosumers import with_additional_prosumers
from voltshare.scenarios.participants.community import Community, read_community, with_offers
from voltshare.scenarios.participants.from_grid import community_from_grid
from voltshare.scenarios.participants.market_grouping import group_markets
from voltshare.scenarios.participants.phase_assignment import with_drawn_phases
from voltshare.scenarios.participants.synthetic_population import draw_community
from voltshare.scenarios.seeds import RandomStream, stream_seed


def build_community(
    config: ScenarioConfig,
    feeder: Feeder,
    full_network: Network,
    inputs: InputCache,
    notes: list[str],
    draw: int | None = None,
) -> Community:
    """Build the community, group its markets, and add any additional prosumers, random phases and offers.

    `full_network` still has the grid's own loads and generators. With a Monte Carlo `draw`, the population and its
    phases come from that draw's seeds.
    """
    market, population_seed, phases_seed = config.market, None, None
    if draw is not None and config.monte_carlo:
        population_seed, phases_seed = (
            stream_seed(config.monte_carlo.seed, stream, draw)
            for stream in (RandomStream.POPULATIONS, RandomStream.PHASES)
        )
    if market.from_grid:
        community = community_from_grid(
            config, feeder, full_network, inputs.scenario_file.locate("market.from_grid"), notes
        )
    elif config.population:
        community = draw_community(config, feeder, inputs, notes, population_seed)
    else:
        community = read_community(config, feeder, inputs, notes)
    community = group_markets(community, feeder, market)
    if market.prosumers and (market.from_grid or config.population):
        community = with_additional_prosumers(config, community, feeder, inputs, notes)
    return with_offers(config, with_drawn_phases(config, community, feeder, phases_seed), inputs, notes)

"""`parallel_env` and `gym_env`, which create environments. This module imports without PettingZoo and Gymnasium."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

from voltshare.agents.agent_classes import AgentClasses, ClassChoice
from voltshare.agents.local_market import LocalMarketAgent
from voltshare.agents.prosumer import ProsumerAgent
from voltshare.agents.upper_market import UpperMarketAgent
from voltshare.errors import InputError
from voltshare.reinforcement_learning.episodes import Episodes, EpisodeSettings
from voltshare.scenarios.loading import ScenarioLike, load_scenario


def _environments() -> Any:
    try:
        return import_module("voltshare.reinforcement_learning.environments")
    except ModuleNotFoundError as error:
        raise InputError(f"Environments need {error.name}. In voltshare's folder, run: pip install '.[rl]'") from None


def parallel_env(
    scenario: ScenarioLike,
    *,
    learners: Sequence[str] | None = None,
    episode_steps: int | None = None,
    outlook_steps: int | None = None,
    no_clearing_reward: float | None = None,
    prosumer_class: ClassChoice = ProsumerAgent,
    local_market_class: ClassChoice = LocalMarketAgent,
    upper_market_class: type = UpperMarketAgent,
) -> Any:
    """Return the market as a PettingZoo `ParallelEnv`, with an agent for each learning prosumer.

    An action is three numbers from -1 to 1, which shift its markup, its battery and its waiting loads. Zeros act as the
    scenario says. A reward is minus the step's cost. docs/extending/reinforcement-learning.md has the details.

    Args:
        scenario: Anything that `load_scenario` takes or gives.
        learners: The ids of the prosumers that learn; by default all. The others bid as usual.
        episode_steps: The length of an episode; by default the whole scenario. The seed picks its window and its draw.
        outlook_steps: How many later steps an observation covers; by default those of six hours.
        no_clearing_reward: Each learner's reward if a step has no clearing. By default it pays for all it could draw.
        prosumer_class: Your own prosumers; see `MarketModel`.
        local_market_class: Your own L-ESMs.
        upper_market_class: Your own U-ESM.

    Returns:
        The environment. It also has `observation_names`, the `model`, and `result()` for the episode so far.

    Example:
        >>> env = vs.parallel_env("lv-day", episode_steps=2)
        >>> observations, infos = env.reset(seed=1)
        >>> observations, rewards, *_ = env.step(dict.fromkeys(env.agents, [0, 0, 0]))
        >>> len(rewards), env.result().status
        (95, 'solved')
    """
    env_cls, settings = _environments().MarketParallelEnv, (learners, episode_steps, outlook_steps, no_clearing_reward)
    agents = AgentClasses(prosumer_class, local_market_class, upper_market_class)
    return env_cls(Episodes(load_scenario(scenario), EpisodeSettings(*settings), agents))


def gym_env(
    scenario: ScenarioLike,
    *,
    learners: Sequence[str] | None = None,
    episode_steps: int | None = None,
    outlook_steps: int | None = None,
    no_clearing_reward: float | None = None,
    prosumer_class: ClassChoice = ProsumerAgent,
    local_market_class: ClassChoice = LocalMarketAgent,
    upper_market_class: type = UpperMarketAgent,
) -> Any:
    """Return the market as a Gymnasium `Env`, in which one policy acts for all the learning prosumers.

    Their actions, and their observations, stand end to end in the order of `learners`. The reward is the sum of theirs.

    Args:
        scenario: Anything that `load_scenario` takes or gives.
        learners: As for `parallel_env`, like the other arguments.
        episode_steps: The length of an episode.
        outlook_steps: How many later steps an observation covers.
        no_clearing_reward: Each learner's reward if a step has no clearing.
        prosumer_class: Your own prosumers; see `MarketModel`.
        local_market_class: Your own L-ESMs.
        upper_market_class: Your own U-ESM.

    Returns:
        The environment. It also has `learners`, `observation_names`, the `model`, and `result()`.

    Example:
        >>> env = vs.gym_env("lv-day", episode_steps=2)
        >>> observation, info = env.reset(seed=1)
        >>> env.step(0 * env.action_space.sample())[-1]["status"]
        'solved'
    """
    env_cls, settings = _environments().MarketGymEnv, (learners, episode_steps, outlook_steps, no_clearing_reward)
    agents = AgentClasses(prosumer_class, local_market_class, upper_market_class)
    return env_cls(Episodes(load_scenario(scenario), EpisodeSettings(*settings), agents))

"""Adapters that give `Episodes` the interfaces of PettingZoo and of Gymnasium."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.reinforcement_learning.episodes import ACTIONS, Episodes
from voltshare.tables.columns.headings import MAX_MAGNITUDE

_MODEL = property(lambda env: env._episodes.model, doc="The `MarketModel` of the episode under way.")


def _spaces(episodes: Episodes, learners: int) -> tuple[Box, Box]:
    observation_size = learners * len(episodes.observation_names)
    return Box(-MAX_MAGNITUDE, MAX_MAGNITUDE, (observation_size,), np.float32), Box(
        -1, 1, (learners * len(ACTIONS),), np.float32
    )


def _as_numbers(action: Any, space: Box, subject: str) -> Array:
    try:
        return np.asarray(action, float).reshape(space.shape)
    except (TypeError, ValueError):
        names = ", ".join(ACTIONS)
        raise InputError(f"{subject} must be {space.shape[0]} numbers: {names}, for each learner.") from None


class MarketParallelEnv(ParallelEnv):
    """The market as a PettingZoo parallel environment, with an agent for each learning prosumer."""

    metadata = {"name": "voltshare_v0", "render_modes": []}
    render_mode = None
    model = _MODEL

    def __init__(self, episodes: Episodes) -> None:
        self._episodes, self._rng = episodes, np.random.default_rng()
        self.result, self.observation_names = episodes.result, episodes.observation_names
        self.possible_agents, self.agents = list(episodes.names), list[str]()
        spaces = {name: _spaces(episodes, 1) for name in episodes.names}
        self.observation_spaces = {name: observed for name, (observed, _) in spaces.items()}
        self.action_spaces = {name: actions for name, (_, actions) in spaces.items()}

    def observation_space(self, agent: str) -> Box:
        """Return an agent's observation space, whose entries `observation_names` lists."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        """Return an agent's action space: its markup, battery shift and waiting-load shift, each from -1 to 1."""
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[dict[str, Any], ...]:
        """Start an episode, and return observations and infos by agent. `options` may give `first_step` and `draw`."""
        self._rng = self._rng if seed is None else np.random.default_rng(seed)
        observations, info = self._episodes.reset(self._rng, options)
        self.agents = list(self.possible_agents)
        return dict(zip(self.agents, observations, strict=True)), {name: dict(info) for name in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        """Clear one step, and return the observations, rewards, terminations, truncations and infos, each by agent."""
        names = self.possible_agents
        if not self._episodes.is_over and (mismatched := set(actions) ^ set(names)):
            raise InputError(
                f"Give one action for each agent and no other. {min(map(str, mismatched))!r} is missing or unknown."
            )
        rows = [_as_numbers(actions[name], self.action_spaces[name], f"The action of {name!r}") for name in self.agents]
        observations, rewards, info = self._episodes.step(np.array(rows))
        is_over = self._episodes.is_over
        self.agents = [] if is_over else self.agents
        return (
            dict(zip(names, observations, strict=True)),
            dict(zip(names, rewards.tolist(), strict=True)),
            dict.fromkeys(names, is_over),
            dict.fromkeys(names, False),
            {name: dict(info) for name in names},
        )


class MarketGymEnv(gymnasium.Env):
    """The market as a Gymnasium environment, in which one policy acts for all the learning prosumers."""

    metadata: dict[str, Any] = {"render_modes": []}
    model = _MODEL

    def __init__(self, episodes: Episodes) -> None:
        self._episodes, self.learners = episodes, list(episodes.names)
        self.result, self.observation_names = episodes.result, episodes.observation_names
        self.observation_space, self.action_space = _spaces(episodes, len(episodes.names))

    def reset(
        self, *, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode, and return the observation and the info. `options` may give `first_step` and `draw`."""
        super().reset(seed=seed)
        observations, info = self._episodes.reset(self.np_random, options)
        return observations.ravel(), info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Clear one step, and return the observation, the sum of the rewards, terminated, truncated and the info."""
        actions = _as_numbers(action, self.action_space, "The action").reshape(-1, len(ACTIONS))
        observations, rewards, info = self._episodes.step(actions)
        return observations.ravel(), float(rewards.sum()), self._episodes.is_over, False, info | {"rewards": rewards}

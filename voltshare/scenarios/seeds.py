"""Derive independent random streams from one seed."""

from enum import IntEnum

import numpy as np


class RandomStream(IntEnum):
    """The purposes of random numbers. Each has its own stream, so safety margins are set on samples no draw sees."""

    DRAWS = 0
    MARGINS = 1
    POPULATIONS = 2
    PHASES = 3
    ADOPTERS = 4
    OUTLOOK = 5
    DAYS = 6
    SAMPLED_DAYS = 7


def stream_seed(seed: int, stream: RandomStream, *numbers: int) -> np.random.SeedSequence:
    """Return the seed of one stream. `numbers`, such as a draw and a step, select an independent substream."""
    return np.random.SeedSequence(seed, spawn_key=(int(stream), *numbers))

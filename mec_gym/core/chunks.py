"""How a built-in source serves a whole batch in one compiled call.

Such a source has two methods, which share its compiled loops. `draw` is the public one, and takes
one episode's NumPy generator. `fill` gives the same numbers for a batch. Without it, 1024
environments take 1.4 (a log of arrivals) to 2.0 times (bursts) as long to step, on an AMD EPYC.
"""

from typing import NamedTuple

import numpy as np

from mec_gym.core.config import Config
from mec_gym.util.jit import bare

GAIN_LIMITS = (1e-60, 1e60)  # A source's gains are clipped to these, so that 1/h stays finite.
MEMORY_PER_LINK = 2


class Chunks(NamedTuple):
    """The steps that some environments need next. The last three have a row for all of them."""

    envs: np.ndarray
    starts: np.ndarray  # for each of `envs`, its first step; 0 starts an episode
    counts: np.ndarray  # and the number of steps
    streams: np.ndarray  # the episode's random stream
    memory: np.ndarray  # floats that the source keeps from one chunk to the next
    ahead: np.ndarray  # (N, steps, values), to be filled from the top


class Compiled:
    """A base for built-in sources. Their subclasses may change `draw`, so those are not filled."""

    def fill(self, config: Config, chunks: Chunks) -> None:
        """Write what `draw` would give for each environment, with gains within their limits."""
        raise NotImplementedError


@bare
def limited(gain: float) -> float:
    lowest, highest = GAIN_LIMITS
    return min(max(gain, lowest), highest)

"""The built-in random sources: correlated fading, and bursts of arrivals."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mec_gym.core.config import Config
from mec_gym.util import checks
from mec_gym.util.jit import jit


@jit
def _autoregress(noise: np.ndarray, last: np.ndarray, correlation: float) -> np.ndarray:
    path = np.empty_like(noise)
    for block in range(len(noise)):
        path[block] = correlation * last + np.sqrt(1 - correlation**2) * noise[block]
        last = path[block]
    return path


@dataclass(frozen=True)
class GaussMarkovFading:
    """Rayleigh fading whose complex amplitude has this `correlation` from block to block.

    Each gain is still exponential around the device's mean. The gains of blocks j apart have the
    correlation ``correlation ** (2 * j)``.
    """

    correlation: float = 0.9
    config_field: ClassVar[str] = "channel_source"

    def __post_init__(self) -> None:
        vars(self)["correlation"] = checks.number("correlation", self.correlation, 0.0, 1.0)

    def draw(
        self, config: Config, rng: np.random.Generator, start: int, count: int, memory: Any
    ) -> tuple[np.ndarray, Any]:
        shape = (*config.gain_shape, 2)  # real and imaginary parts
        mean, last = memory or (config.mean_gain(), rng.standard_normal(shape))
        path = _autoregress(rng.standard_normal((count, *shape)), last, self.correlation)
        return mean * (path**2).mean(axis=-1), (mean, path[-1].copy())


@jit
def _switch(chance: np.ndarray, last: np.ndarray, enter: float, leave: float) -> np.ndarray:
    bursting = np.empty(chance.shape, np.bool_)
    for block in range(len(chance)):
        for k in range(len(last)):
            bursting[block, k] = chance[block, k] >= leave if last[k] else chance[block, k] < enter
        last = bursting[block]
    return bursting


@dataclass(frozen=True)
class BurstyArrivals:
    """Each device switches, between blocks, from quiet spells to bursts and back.

    Their lengths are geometric, with means `quiet_blocks` and `burst_blocks`. A burst's arrival
    probability is `ratio` times a quiet spell's, and the long-run mean stays `arrival_prob`.
    """

    ratio: float = 4.0
    burst_blocks: float = 10.0
    quiet_blocks: float = 20.0
    config_field: ClassVar[str] = "arrival_source"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            vars(self)[name] = checks.number(name, value, 1.0, 1e12)

    @property
    def _burst_share(self) -> float:
        return self.burst_blocks / (self.burst_blocks + self.quiet_blocks)

    def _quiet_prob(self, config: Config) -> np.ndarray:
        return config.per_device("arrival_prob") / (1 + (self.ratio - 1) * self._burst_share)

    def check(self, config: Config) -> None:
        peak = self.ratio * self._quiet_prob(config).max()
        if peak > 1 + 1e-12:
            raise ValueError(
                f"ratio={self.ratio:g} gives bursts an arrival probability of {peak:.3g}, above 1; "
                "lower ratio or arrival_prob, or raise burst_blocks"
            )

    def draw(
        self, config: Config, rng: np.random.Generator, start: int, count: int, memory: Any
    ) -> tuple[np.ndarray, Any]:
        shape = (count, config.num_devices)
        last = rng.random(config.num_devices) < self._burst_share if memory is None else memory
        bursting = _switch(rng.random(shape), last, 1 / self.quiet_blocks, 1 / self.burst_blocks)
        prob = self._quiet_prob(config) * np.where(bursting, self.ratio, 1.0)
        return rng.random((*shape, config.slots_per_block)) < prob[..., None], bursting[-1].copy()

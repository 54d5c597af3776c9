"""The built-in random sources: correlated fading, and bursts of arrivals."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mec_gym.core.config import Config
from mec_gym.util import checks
from mec_gym.util.jit import jit

_latest: dict[str, tuple[weakref.ref[Config], np.ndarray]] = {}


@jit
def _fade(noise: np.ndarray, last: np.ndarray, correlation: float, mean: np.ndarray) -> np.ndarray:
    """Gains (blocks, links) for `noise` (blocks, links, 2). `last` follows the amplitudes."""
    gains, fresh = np.empty(noise.shape[:2]), np.sqrt(1 - correlation**2)
    for link in range(len(mean)):
        x, y = last[link]
        for block in range(len(noise)):
            x = correlation * x + fresh * noise[block, link, 0]
            y = correlation * y + fresh * noise[block, link, 1]
            gains[block, link] = mean[link] * ((x * x + y * y) / 2)
        last[link, 0], last[link, 1] = x, y
    return gains


def _derived(config: Config, name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
    """`make()`, worked out once for all episodes that follow each other on a configuration."""
    known = _latest.get(name)
    if known is None or known[0]() is not config:
        known = _latest[name] = weakref.ref(config), make()
    return known[1]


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
        mean = _derived(config, "mean gain", config.mean_gain).ravel()
        shape = (mean.size, 2)  # real and imaginary parts
        last = rng.standard_normal(shape) if memory is None else memory.copy()
        gains = _fade(rng.standard_normal((count, *shape)), last, self.correlation, mean)
        return gains.reshape(count, *config.gain_shape), last


@jit
def _arrive(
    switches: np.ndarray,
    draws: np.ndarray,
    bursting: np.ndarray,
    quiet: np.ndarray,
    ratio: float,
    enter: float,
    leave: float,
) -> np.ndarray:
    """Arrivals (blocks, K, n) from uniform draws. `bursting` follows each device's spell."""
    chances = np.empty(draws.shape)
    for k in range(len(quiet)):
        own = bursting[k]
        for block in range(len(draws)):
            switch = switches[block, k]
            own = (own & (switch >= leave)) | (~own & (switch < enter))
            chance, slot = quiet[k] * (ratio if own else 1.0), np.uint64(0)
            while slot < np.uint64(draws.shape[2]):  # Too short to gain from SIMD.
                chances[block, k, slot], slot = chance, slot + np.uint64(1)
        bursting[k] = own
    return (draws.ravel() < chances.ravel()).reshape(draws.shape)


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
        quiet, last = memory or (self._quiet_prob(config), rng.random(shape[1]) < self._burst_share)
        draws, bursting = (
            (rng.random(shape), rng.random((*shape, config.slots_per_block))),
            last.copy(),
        )
        rates = self.ratio, 1 / self.quiet_blocks, 1 / self.burst_blocks
        return _arrive(*draws, bursting, quiet, *rates), (quiet, bursting)

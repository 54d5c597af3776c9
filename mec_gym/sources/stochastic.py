"""The built-in random sources: correlated fading, and bursts of arrivals."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mec_gym.core.chunks import Chunks, Compiled, limited
from mec_gym.core.config import USUAL_SLOTS, Config
from mec_gym.util import checks, streams
from mec_gym.util.jit import bare, jit

_index: Any = np.uint64  # Numba checks signed indices for wrap-around.
_latest: dict[str, tuple[weakref.ref[Config], np.ndarray]] = {}


@jit
def _fade(
    noise: np.ndarray, last: np.ndarray, correlation: float, mean: np.ndarray, gains: np.ndarray
) -> None:
    """Fill `gains` (blocks, links). `noise` and the amplitudes `last` have two parts for each."""
    fresh, at = np.sqrt(1 - correlation**2), _index(0)
    for block in range(len(gains)):
        link = _index(0)
        while link < _index(len(mean)):  # Mostly too short to gain from SIMD.
            real, imaginary = link + link, link + link + _index(1)
            x = last[real] = correlation * last[real] + fresh * noise[at]
            y = last[imaginary] = correlation * last[imaginary] + fresh * noise[at + _index(1)]
            gains[block, link] = limited(mean[link] * ((x * x + y * y) / 2))
            link, at = link + _index(1), at + _index(2)


@jit
def _fill_fading(chunks: Chunks, correlation: float, mean: np.ndarray) -> None:
    noise = np.empty(2 * chunks.ahead[0].size)
    for i, env in enumerate(chunks.envs):
        stream, last = chunks.streams[env], chunks.memory[env]
        gains = chunks.ahead[env, : chunks.counts[i]]
        if chunks.starts[i] == 0:
            streams.normals(stream, last)
        streams.normals(stream, noise[: 2 * gains.size])
        _fade(noise, last, correlation, mean, gains)


def _derived(config: Config, name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
    """`make()`, worked out once for all episodes that follow each other on a configuration."""
    known = _latest.get(name)
    if known is None or known[0]() is not config:
        known = _latest[name] = weakref.ref(config), make()
    return known[1]


@dataclass(frozen=True)
class GaussMarkovFading(Compiled):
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
        last = rng.standard_normal(2 * mean.size) if memory is None else memory.copy()
        gains = np.empty((count, mean.size))
        _fade(rng.standard_normal(2 * gains.size), last, self.correlation, mean, gains)
        return gains.reshape(count, *config.gain_shape), last

    def fill(self, config: Config, chunks: Chunks) -> None:
        mean = _derived(config, "mean gain", config.mean_gain).ravel()
        _fill_fading(chunks, self.correlation, mean)


@jit
def _spells(
    draws: np.ndarray,
    bursting: np.ndarray,
    quiet: np.ndarray,
    ratio: float,
    enter: float,
    leave: float,
) -> None:
    """Turn uniform `draws` (blocks, K) into arrival probabilities. `bursting` follows them."""
    for k in range(len(quiet)):
        own, chances = bursting[k] > 0, (quiet[k], quiet[k] * ratio)
        for block in range(len(draws)):
            switch = draws[block, k]
            own = (own & (switch >= leave)) | (~own & (switch < enter))
            draws[block, k] = chances[np.uint8(own)]
        bursting[k] = own


@bare
def _arrive(draws: np.ndarray, chances: np.ndarray, slots: int, out: np.ndarray) -> None:
    """All are flat. Each of `chances` is for `slots` of the uniform `draws`."""
    for i in range(len(chances)):
        for slot in range(slots):
            at = _index(i * slots + slot)
            out[at] = draws[at] < chances[i]


@jit
def _fill_bursts(
    chunks: Chunks, quiet: np.ndarray, share: float, ratio: float, enter: float, leave: float
) -> None:
    scratch = np.empty(2 * chunks.ahead[0].size)
    for i, env in enumerate(chunks.envs):
        stream, bursting = chunks.streams[env], chunks.memory[env, : len(quiet)]
        if chunks.starts[i] == 0:
            streams.uniforms(stream, bursting)
            for k in range(len(quiet)):
                bursting[k] = bursting[k] < share
        out, count = chunks.ahead[env, : chunks.counts[i]].ravel(), chunks.counts[i] * len(quiet)
        streams.uniforms(stream, scratch[: count + len(out)])
        _spells(scratch[:count].reshape(-1, len(quiet)), bursting, quiet, ratio, enter, leave)
        if len(out) == count * USUAL_SLOTS:  # With a constant, this becomes SIMD code.
            _arrive(scratch[count:], scratch[:count], USUAL_SLOTS, out)
        else:
            _arrive(scratch[count:], scratch[:count], len(out) // count, out)


@dataclass(frozen=True)
class BurstyArrivals(Compiled):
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

    @property
    def _rates(self) -> tuple[float, float, float]:
        return self.ratio, 1 / self.quiet_blocks, 1 / self.burst_blocks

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
        chances, bursting = rng.random(shape), last.astype(float)
        _spells(chances, bursting, quiet, *self._rates)
        return rng.random((*shape, config.slots_per_block)) < chances[..., None], (quiet, bursting)

    def fill(self, config: Config, chunks: Chunks) -> None:
        _fill_bursts(chunks, self._quiet_prob(config), self._burst_share, *self._rates)

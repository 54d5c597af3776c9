"""Draws a source ahead in chunks, checks its values, and holds them for the compiled step."""

import copy
from typing import Any

import numpy as np

from mec_gym import _checks
from mec_gym._config import SOURCE_FIELDS, MecConfig
from mec_gym._copies import OwnsArrays
from mec_gym._spaces import MAX_ARRIVALS

GAIN_LIMITS = (1e-60, 1e60)  # A source's gains are clipped to these, so that 1/h stays finite.


def chunk_blocks(config: MecConfig) -> int:
    """Blocks per draw. It must not depend on the batch size: a source's output may depend on it."""
    return min(max(1024 // config.num_devices, 16), config.horizon + 1)


class Feed(OwnsArrays):
    """One source's upcoming values for every environment of a batch."""

    def __init__(self, config: MecConfig, field: str, num_envs: int) -> None:
        self._config, self._field = config, field
        self.source = getattr(config, field)
        self._gains = field == "channel_source"
        self._shape = (config.num_devices, config.slots_per_block)[: 1 if self._gains else 2]
        self._chunk = 0 if self.source is None else chunk_blocks(config)
        shape = (num_envs, self._chunk, int(np.prod(self._shape)))
        self.ahead = np.zeros(shape, np.float64 if self._gains else np.uint8)
        self._episodes: dict[int, tuple[np.random.Generator, Any]] = {}
        self._drawn = np.zeros(num_envs if self._chunk else 0, np.int64)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._episodes = copy.deepcopy(self._episodes)  # A source's memory may be any object.

    def restart(self, env: int, key: int) -> None:
        self._episodes[env] = np.random.default_rng([key, SOURCE_FIELDS.index(self._field)]), None
        self._draw(env, 0)

    def prepare(self, blocks: np.ndarray) -> None:
        """Make sure that each environment's next block is in `ahead`."""
        for env in np.flatnonzero(blocks + 1 >= self._drawn).tolist():
            if self._drawn[env] <= self._config.horizon:
                self._draw(env, int(self._drawn[env]))

    def _draw(self, env: int, start: int) -> None:
        # The last observation of an episode shows block `horizon`, so that is drawn too.
        count = min(self._chunk, self._config.horizon + 1 - start)
        rng, memory = self._episodes[env]
        result = self.source.draw(self._config, rng, start, count, memory)
        name = f"{type(self.source).__name__}.draw"
        if not isinstance(result, tuple) or len(result) != 2:
            raise ValueError(f"{name} must return (values, memory), got {_checks.brief(result)}")
        label = f"the {'gains' if self._gains else 'arrivals'} from {name}"
        values = _checks.finite(label, _checks.array(label, result[0], (count, *self._shape)))
        if self._gains:
            values = _checks.within(label, values, 0.0, np.inf).clip(*GAIN_LIMITS)
        else:
            check_counts(label, values)
        self.ahead[env, :count] = values.reshape(count, -1)
        self._episodes[env] = rng, result[1]
        self._drawn[env] = start + count


def check_counts(name: str, values: np.ndarray) -> np.ndarray:
    broken = _checks.within(name, values, 0, MAX_ARRIVALS) != np.rint(values)
    if broken.any():
        raise ValueError(f"{name} must be whole numbers of tasks, got {values[broken][0]}")
    return values

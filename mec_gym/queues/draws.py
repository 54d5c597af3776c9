"""Each step's channel gains and arrivals: hashed from the episode's key, or taken from a source.

A source's next steps are in an array `ahead` of shape (N, rows, width), which `core/feed.py` fills.
Without a source, it has no rows.
"""

import numpy as np

from mec_gym.core.config import MAX_DEVICES, USUAL_SLOTS
from mec_gym.core.feed import PADDING
from mec_gym.queues.arrays import KEY, STEP, Tile, unsigned
from mec_gym.util.hashing import GOLDEN, mix, uniform
from mec_gym.util.jit import bare, part
from mec_gym.util.simd import copy_run, log, prefetch

_STEP_STRIDE = np.uint64(MAX_DEVICES + 3)  # No two devices' counters meet.


@bare
def _row_start(ahead: np.ndarray, env: int, step: int) -> int:
    """The flat place of an environment's row for a step."""
    _, rows, width = ahead.shape
    row = np.int64(unsigned(step) % unsigned(rows - PADDING))
    return (env * rows + row) * width


@part
def prefetch_next(tile: Tile, clocks: np.ndarray, ahead: np.ndarray) -> None:
    """Start to load a source's next step into the cache."""
    _, rows, width = ahead.shape
    if rows:
        for env in range(tile.low, tile.high):
            prefetch(ahead, _row_start(ahead, env, clocks[unsigned(env), STEP] + 1) + width - 1)


@bare
def _take(tile: Tile, clocks: np.ndarray, ahead: np.ndarray, target: np.ndarray) -> None:
    """Copy each environment's current row of `ahead` to `target`, end to end."""
    _, _, width = ahead.shape
    for env in range(tile.low, tile.high):
        start = _row_start(ahead, env, clocks[unsigned(env), STEP])
        copy_run(ahead, start, target, (env - tile.low) * width, width)


@part
def hash_devices(tile: Tile, clocks: np.ndarray, bits: np.ndarray) -> None:
    """Give each device random `bits`: a function of the key, the step and the device alone."""
    for env in range(tile.low, tile.high):
        step = np.uint64(clocks[unsigned(env), STEP])
        key = np.uint64(clocks[unsigned(env), KEY])
        for k in range(tile.num_devices):
            i = unsigned((env - tile.low) * tile.num_devices + k)
            bits[i] = key + GOLDEN * (step * _STEP_STRIDE + np.uint64(k))
    for i in range(tile.size):
        bits[i] = mix(bits[i])


@part
def draw_gains(
    tile: Tile,
    clocks: np.ndarray,
    ahead: np.ndarray,
    bits: np.ndarray,
    mean_gain: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Set each device's `gain`. Without a source, it is exponential around its mean."""
    _, has_source, _ = ahead.shape
    if has_source:
        _take(tile, clocks, ahead, gain)
        return
    for i in range(tile.size):
        gain[i] = -log(uniform(bits[i])) * mean_gain[i]


@bare
def _by_slot(tile: Tile, slots: int, staged: np.ndarray, arrivals: np.ndarray) -> None:
    """From the devices' arrivals, end to end, to a row for each slot."""
    for slot in range(slots):
        for i in range(tile.size):
            arrivals[slot, unsigned(tile.first + i)] = staged[unsigned(i * slots + slot)]


@part
def draw_arrivals(
    tile: Tile,
    clocks: np.ndarray,
    ahead: np.ndarray,
    bits: np.ndarray,
    arrival_prob: np.ndarray,
    staged: np.ndarray,
    arrivals: np.ndarray,
) -> None:
    """Set each slot's `arrivals`. Without a source, they are Bernoulli. `staged` is scratch."""
    slots = len(arrivals)
    _, has_source, _ = ahead.shape
    if has_source:
        _take(tile, clocks, ahead, staged)
        if slots == USUAL_SLOTS:  # With a constant, this becomes SIMD code.
            _by_slot(tile, USUAL_SLOTS, staged, arrivals)
        else:
            _by_slot(tile, slots, staged, arrivals)
        return
    for slot in range(0, slots, 2):  # One hash gives two slots 32 bits each.
        leap = GOLDEN * np.uint64(slot // 2 + 1)
        for i in range(tile.size):
            column = unsigned(tile.first + i)
            pair = mix(bits[i] + leap)
            cutoff = arrival_prob[i] * 2.0**32
            arrivals[slot, column] = np.int64(pair >> np.uint64(32)) < cutoff
            if slot + 1 < slots:
                arrivals[slot + 1, column] = np.int64(pair & np.uint64(2**32 - 1)) < cutoff


@part
def count_arrivals(tile: Tile, arrivals: np.ndarray, arriving: np.ndarray) -> None:
    """Add up each device's slots."""
    for i in range(tile.size):
        arriving[i] = 0.0
    for slot in range(len(arrivals)):
        for i in range(tile.size):
            arriving[i] += np.int32(arrivals[slot, unsigned(tile.first + i)])

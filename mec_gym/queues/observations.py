"""Writes the state as observations, and reads it back from them."""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.core.config import MAX_ARRIVALS, USUAL_SLOTS
from mec_gym.queues.arrays import Tile, unsigned
from mec_gym.queues.physics import head_share
from mec_gym.util.jit import bare, inline, jit, part
from mec_gym.util.simd import copy_run, log

# Entries of a device's observation; its n arrival counts start at OBS_ARRIVALS.
OBS_QUEUE, OBS_HEAD, OBS_CHANNEL, OBS_ARRIVALS = range(4)
DB_PER_UNIT = 50.0  # of the channel's entry
CHANNEL_BOUND = 4.0  # of the channel's entry: 200 dB
_BELOW_ONE = 1 - 2.0**-25  # A queue's entry rounds to 1 beyond some 1e7 tasks.


class Seen(NamedTuple):
    """Each device's entries, other than its arrivals."""

    queue: np.ndarray
    head: np.ndarray
    channel: np.ndarray


@bare
def _queue_entry(queue: float, scale: int) -> float:
    """From -1 to 1. `scale` is n for a device and K for the server."""
    return (queue - scale) / (queue + scale)


@bare
def _interleave(tile: Tile, slots: int, seen: Seen, arrivals: np.ndarray, rows: np.ndarray) -> None:
    """Put the devices' observations in `rows`, end to end."""
    for i in range(tile.size):
        start = unsigned(i * (OBS_ARRIVALS + slots))
        rows[start + unsigned(OBS_QUEUE)] = seen.queue[i]
        rows[start + unsigned(OBS_HEAD)] = seen.head[i]
        rows[start + unsigned(OBS_CHANNEL)] = seen.channel[i]
        for slot in range(slots):
            tasks = np.int32(arrivals[slot, unsigned(tile.first + i)])
            rows[start + unsigned(OBS_ARRIVALS + slot)] = tasks


@part
def write_observations(
    tile: Tile,
    queue: np.ndarray,
    gain: np.ndarray,
    max_power: np.ndarray,
    arrivals: np.ndarray,
    servers: np.ndarray,
    seen: Seen,
    rows: np.ndarray,
    observations: np.ndarray,
) -> None:
    """Write a tile's central observations. `seen` and `rows` are scratch."""
    slots = len(arrivals)
    for i in range(tile.size):
        tasks = queue[i]
        seen.queue[i] = _queue_entry(tasks, slots)
        seen.head[i] = head_share(tasks)
    for i in range(tile.size):
        channel = log(gain[i] * max_power[i]) * (10 / math.log(10) / DB_PER_UNIT)
        seen.channel[i] = min(max(channel, -CHANNEL_BOUND), CHANNEL_BOUND)
    if slots == USUAL_SLOTS:  # With a constant, this becomes SIMD code.
        _interleave(tile, USUAL_SLOTS, seen, arrivals, rows)
    else:
        _interleave(tile, slots, seen, arrivals, rows)
    width = tile.num_devices * (OBS_ARRIVALS + slots)
    for env in range(tile.low, tile.high):
        copy_run(rows, (env - tile.low) * width, observations, env * (width + 1), width)
        backlog = servers[unsigned(env)]
        observations[unsigned(env), unsigned(width)] = _queue_entry(backlog, tile.num_devices)


@inline
def read_queue(entry: float, scale: float) -> float:
    """Tasks, from a queue's entry. `scale` is n for a device and K for the server."""
    entry = min(max(entry, -1.0), _BELOW_ONE)
    return scale * (1 + entry) / (1 - entry)


@inline
def read_device(row: np.ndarray, slots: int) -> tuple[float, float, int]:
    """The queue in tasks, the full-power SNR and the number of arrivals, from an observation."""
    head = min(max(row[OBS_HEAD], 0.0), 1.0)
    rough_queue = read_queue(row[OBS_QUEUE], slots)
    queue = max(np.rint(rough_queue - head), 0.0) + head
    channel = min(max(row[OBS_CHANNEL], -CHANNEL_BOUND), CHANNEL_BOUND)
    snr = 10.0 ** (channel * DB_PER_UNIT / 10)
    arrivals = 0.0
    for slot in range(slots):
        arrivals += min(max(row[OBS_ARRIVALS + slot], 0.0), MAX_ARRIVALS)
    return queue, snr, int(arrivals + 0.5)


@jit
def read_observations(
    observations: np.ndarray, num_devices: int, slots: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The devices' queues and full-power SNRs (N, K), and the servers' queues (N,)."""
    width = OBS_ARRIVALS + slots
    queues = np.empty((len(observations), num_devices))
    snrs = np.empty((len(observations), num_devices))
    servers = np.empty(len(observations))
    for env, observation in enumerate(observations):
        servers[env] = read_queue(observation[num_devices * width], num_devices)
        for k in range(num_devices):
            row = observation[k * width : (k + 1) * width]
            queues[env, k], snrs[env, k], _ = read_device(row, slots)
    return queues, snrs, servers

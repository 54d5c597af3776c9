"""Tunes the blend of a device's values, by replaying the steps that it remembers.

A long queue is itself a sign of a busy spell, which no chain of arrival counts can express.
"""

from typing import NamedTuple

import numpy as np

from mec_agents.queues.device_search import greedy
from mec_agents.queues.greedy_devices import PLAIN, Values, blend_near
from mec_agents.queues.hardware import Device
from mec_gym.queues.physics import head_share, snapped
from mec_gym.util.jit import jit


class Replay(NamedTuple):
    """The steps that a device remembers, and the terms on which it sends in them."""

    arrivals: np.ndarray  # in order
    snrs: np.ndarray
    scheme: int
    share: float
    price: float


@jit
def _replay_cost(device: Device, values: Values, replay: Replay, blend: np.ndarray) -> float:
    """What the steps would have cost under a blend. Their last quarter also serves to warm up."""
    table = values.table
    points = values.points
    blended = np.empty(len(table))
    steps = len(replay.arrivals)
    queue = 0.0
    cost = 0.0
    for step in range(-(steps // 4), steps):
        if step == 0:  # Work that is left over at the end is charged, beyond what is here now.
            cost = -table[min(int(queue * points), len(table) - 1)]
        arrivals = int(np.int64(replay.arrivals[step]))
        snr = replay.snrs[step % len(replay.snrs)]
        blend_near(device, values, blend, queue, arrivals, blended)
        cpu, sends = greedy(
            device, replay.scheme, replay.share, blended, points, queue, snr, arrivals, replay.price
        )
        work = (float(cpu) + 1) / 2 * device.max_tasks
        left = snapped(max(queue - work, 0.0))
        sent = head_share(left) if sends else 0.0
        cost += device.queue_weight * queue + device.cube * work**3 + replay.price * sent
        cost += device.radio * device.snr_gap * np.expm1(device.nats * sent) / snr
        queue = left - sent + arrivals
    return cost + table[min(int(queue * points), len(table) - 1)]


@jit
def best_blend(device: Device, values: Values, replay: Replay) -> np.ndarray:
    """The blend that does best on the replay, by a pattern search."""
    curvature = np.sqrt(3 * device.cube * max(values.usual, 0.1) * device.queue_weight) / 2
    moves = np.array([[1.0, 0, 0], [0, 1.0, 0], [0, 0, curvature], [-1.0, 0, curvature]])
    best = np.array(PLAIN)
    least = _replay_cost(device, values, replay, best)
    for size in (0.4, 0.4, 0.2, 0.2, 0.1):
        for move in moves:
            for stride in (size, -size):
                trial = np.maximum(best + stride * move, 0.0)
                cost = _replay_cost(device, values, replay, trial)
                if cost < least:
                    best = trial
                    least = cost
                    break
    return best

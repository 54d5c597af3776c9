"""What a device makes of the order of its arrivals, where they are not independent."""

import numpy as np

from mec_agents.queues import device_search as search
from mec_agents.queues.greedy_devices import PLAIN, blend_near
from mec_agents.queues.hardware import Device
from mec_gym.queues.physics import SNAP, head_share
from mec_gym.util.jit import jit

LENGTH = 2000  # blocks
_BURSTS, _DRIFT = 0.8, 0.98  # how fast the correlations that show them fade
_EVIDENCE = 2.5  # standard errors


@jit
def in_order(ring: np.ndarray, seen: int) -> np.ndarray:
    return ring[:seen].copy() if seen <= len(ring) else np.roll(ring, -(seen % len(ring)))


@jit
def _correlation(counts: np.ndarray, fade: float) -> tuple[float, bool]:
    """The sum of the correlations at all lags, each weighted `fade` times the one before.

    Also whether it is beyond chance.
    """
    mean, recent, products, squares = counts.mean(), 0.0, 0.0, 1e-9
    for count in counts:
        products, squares = products + recent * (count - mean), squares + (count - mean) ** 2
        recent = fade * recent + count - mean
    return products / squares, products / squares > _EVIDENCE / np.sqrt((1 - fade**2) * len(counts))


@jit
def persistence(counts: np.ndarray) -> float:
    """The correlation of a Markov chain in which a busy block foretells as much work as here.

    It is 0 without evidence of bursts or of drift, so that independent arrivals lose nothing.
    """
    total, bursts = _correlation(counts, _BURSTS)
    return max(total / (1 + total), 1e-3) if bursts or _correlation(counts, _DRIFT)[1] else 0.0


@jit
def _replay(
    device: Device,
    rules: tuple[int, float, float, int],
    own: tuple[np.ndarray, ...],
    usual: float,
    blend: np.ndarray,
) -> float:
    """What the remembered blocks would have cost under a blend. They are played round in a ring."""
    (scheme, share, price, points), (table, slope, counts, snrs) = rules, own
    queue, cost, values = 0.0, 0.0, np.empty(len(table))
    for block in range(-(len(counts) // 4), len(counts)):
        if block == 0:  # Work that is left over at the end is charged, beyond what is here now.
            cost = -table[min(int(queue * points), len(table) - 1)]
        arrivals, snr = int(np.int64(counts[block])), snrs[block % len(snrs)]
        blend_near(device, table, slope, points, blend, queue, arrivals, usual, values)
        cpu, sends = search.greedy(
            device, scheme, share, values, points, queue, snr, arrivals, price
        )
        work = (float(cpu) + 1) / 2 * device.max_tasks
        left = max(queue - work, 0.0)
        left = np.rint(left) if abs(left - np.rint(left)) <= SNAP else left
        sent = head_share(left) * sends
        cost += device.queue_weight * queue + device.cube * work**3 + price * sent
        cost += device.radio * device.snr_gap * np.expm1(device.nats * sent) / snr
        queue = left - sent + arrivals
    return cost + table[min(int(queue * points), len(table) - 1)]


@jit
def best_blend(
    device: Device, rules: tuple[int, float, float, int], own: tuple[np.ndarray, ...], usual: float
) -> np.ndarray:
    """The blend of a device's values that does best on what it remembers, by a pattern search.

    A long queue is itself a sign of a busy spell, which no chain of counts can express.
    """
    unit = (
        np.sqrt(3 * device.cube * max(usual, 0.1) * device.queue_weight) / 2
    )  # a queue's curvature
    moves = np.array([[1.0, 0, 0], [0, 1.0, 0], [0, 0, unit], [-1.0, 0, unit]])
    best = np.array(PLAIN)
    least = _replay(device, rules, own, usual, best)
    for size in (0.4, 0.4, 0.2, 0.2, 0.1):
        for move in moves:
            for sign in (size, -size):
                trial = np.maximum(best + sign * move, 0.0)
                cost = _replay(device, rules, own, usual, trial)
                if cost < least:
                    best, least = trial, cost
                    break
    return best

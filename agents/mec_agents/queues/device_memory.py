"""What each device remembers of its channels and arrivals, and what it makes of their order."""

from typing import NamedTuple

import numpy as np

from mec_gym.queues.observations import read_device
from mec_gym.util.jit import jit

HISTORY = 2000  # steps of arrivals
# How fast the correlations fade that show bursts, and those that show drift.
_BURST_FADE = 0.8
_DRIFT_FADE = 0.98
_EVIDENCE = 2.5  # standard errors


class Memories(NamedTuple):
    """Each array has a row for each device."""

    seen: np.ndarray  # steps
    log_snrs: np.ndarray  # a ring of the latest channels
    arrival_pmf: np.ndarray  # how often each count of arrivals has come
    history: np.ndarray  # a ring of the latest counts
    mean_price: np.ndarray


@jit
def remember(memories: Memories, rows: np.ndarray, slots: int) -> None:
    """Add one observation of each device."""
    for k in range(len(rows)):
        _, snr, arrivals = read_device(rows[k], slots)
        step = memories.seen[k]
        memories.seen[k] = step + 1
        log_snrs = memories.log_snrs[k]
        log_snrs[step % len(log_snrs)] = np.log(snr)
        history = memories.history[k]
        history[step % len(history)] = min(arrivals, 255)
        pmf = memories.arrival_pmf[k]
        weight = 1 / min(step + 1, HISTORY)
        for count in range(len(pmf)):
            pmf[count] *= 1 - weight
        pmf[min(arrivals, len(pmf) - 1)] += weight


@jit
def in_order(ring: np.ndarray, seen: int) -> np.ndarray:
    """What a ring holds after `seen` entries, from the oldest on."""
    return ring[:seen].copy() if seen <= len(ring) else np.roll(ring, -(seen % len(ring)))


@jit
def _correlation(counts: np.ndarray, fade: float) -> tuple[float, bool]:
    """The sum of the correlations at all lags, each weighted `fade` times the one before.

    Also whether it is beyond chance.
    """
    mean = counts.mean()
    recent = 0.0
    products = 0.0
    squares = 1e-9
    for count in counts:
        products += recent * (count - mean)
        squares += (count - mean) ** 2
        recent = fade * recent + count - mean
    total = products / squares
    return total, total > _EVIDENCE / np.sqrt((1 - fade**2) * len(counts))


@jit
def persistence(counts: np.ndarray) -> float:
    """The correlation of a Markov chain in which a busy step foretells as much work as here.

    It is 0 without evidence of bursts or of drift, so that independent arrivals lose nothing.
    """
    total, evident = _correlation(counts, _BURST_FADE)
    if not evident:
        _, evident = _correlation(counts, _DRIFT_FADE)
    return max(total / (1 + total), 1e-3) if evident else 0.0

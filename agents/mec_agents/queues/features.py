"""What the device and the server learners share: sigmoid features, and a memory of samples."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mec_gym.util.jit import jit

NUM_FEATURES = 30  # the paper's M
NUM_ANCHORS = 65
_SHORT_TASKS = 8
MEMORY = 256  # steps


class Basis(NamedTuple):
    """Features of a queue length, at the knots of a value table."""

    knots: np.ndarray  # (J,) queue lengths
    anchors: np.ndarray  # (A,) the knots at which Bellman targets are formed
    features: np.ndarray  # (J, M), less their value at an empty queue
    fit: np.ndarray  # (M, A): targets to their least-squares weights


def queue_range(busiest: float, cube: float, queue_weight: float) -> float:
    """A queue length that a good policy seldom passes, for at most `busiest` arrivals a step.

    Dear energy makes longer queues worth having, as a buffer that evens out the CPU's rate.
    """
    patience = min(cube / queue_weight, 1e3) if queue_weight > 0 else 1e3
    return float(np.ceil(16 + busiest * (8 + 4 * patience ** (1 / 3))))


def _spread(top: float, knee: float, count: int) -> np.ndarray:
    """Queue lengths up to `top`, evenly spaced in ``log(1 + q / knee)``: dense where short."""
    return knee * np.expm1(np.linspace(0, np.log1p(top / knee), count))


def _with_ripples(features: np.ndarray, position: np.ndarray, points: int) -> np.ndarray:
    """Short queues get a feature each. Beyond, each unfinished share gets a level and a trend."""
    knot = np.arange(len(features))[:, None]
    first_long = _SHORT_TASKS * points
    is_long = knot >= first_long
    short_queues = knot == np.arange(1, first_long)
    shares = (knot % points == np.arange(1, points)) & is_long
    trends = [shares * position[:, None], shares * position[:, None] ** 2]
    return np.hstack([features * is_long, is_long, short_queues, shares, *trends])


def _basis(knots: np.ndarray, anchors: np.ndarray, knee: float, ripples: int = 0) -> Basis:
    """`ripples` is the knots to a task, if the value may ripple with the head task's share."""
    centres, spacing = np.linspace(-0.05, 1.05, NUM_FEATURES, retstep=True)
    position = np.log1p(knots / knee) / np.log1p(knots[-1] / knee)
    features = 1 / (1 + np.exp((centres - position[:, None]) / spacing))
    features -= features[0]
    if ripples:
        features = _with_ripples(features, position, ripples)
    # Values grow as the square of the queue. Unweighted, the long queues would decide the fit.
    weights = (1 + knots[anchors] / knee) ** -2
    # A coarser cut-off flattens the fit at the top, and a queue that got there would run away.
    fit = np.linalg.pinv(features[anchors] * weights[:, None], rcond=1e-8) * weights
    return Basis(knots, anchors, np.asfortranarray(features), np.asfortranarray(fit))


@lru_cache(maxsize=64)
def server_basis(top: float, knee: float) -> Basis:
    knots = _spread(top, knee, 2 * NUM_ANCHORS - 1)
    return _basis(knots, np.arange(0, len(knots), 2, dtype=np.int64), knee)


@lru_cache(maxsize=64)
def device_basis(top: float, knee: float, points: int, ripples: bool) -> Basis:
    """Evenly spaced knots, `points` to a task."""
    knots = np.arange(round(top * points) + 1) / points
    # The value ripples with the head task's share, so the anchors take all shares in turn. Telling
    # the ripple from the trend takes more of them.
    count = 4 * NUM_ANCHORS if ripples else NUM_ANCHORS
    share = 3 * np.arange(count) % points
    whole = np.rint(_spread(top - 1, knee, count) - share / points).clip(0).astype(np.int64)
    shortest = np.arange(points * (_SHORT_TASKS if ripples else 1))
    anchors = np.unique([*shortest, *(whole * points + share), len(knots) - 1])
    return _basis(knots, anchors, knee, points if ripples else 0)


def carried_over(weights: np.ndarray, old: Basis, new: Basis) -> np.ndarray:
    """The weights that give each queue length the same value under `new` as `weights` under `old`.

    Beyond the old knots, the value goes on in a line.
    """
    if np.array_equal(old.knots, new.knots) and len(old.fit) == len(new.fit):
        return weights.copy()
    values = product(old.features, weights)
    top = old.knots[-1]
    slope = max(values[-1] - np.interp(0.75 * top, old.knots, values), 0.0) / (0.25 * top)
    queues = new.knots[new.anchors]
    targets = np.interp(queues, old.knots, values) + slope * np.maximum(queues - top, 0.0)
    return product(new.fit, targets)


@jit
def product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """``matrix @ vector`` in a fixed order, so that results do not depend on BLAS threads."""
    result = np.zeros(len(matrix))
    for j in range(len(vector)):  # By columns, which vectorises for a matrix in Fortran order.
        factor = vector[j]
        for i in range(len(matrix)):
            result[i] += matrix[i, j] * factor
    return result


@jit
def typical(samples: np.ndarray, count: int) -> np.ndarray:
    """`count` equally likely values that stand for the samples: the means of quantile bins."""
    ordered = np.sort(samples)
    values = np.empty(count)
    for i in range(count):
        first = i * len(ordered) // count
        end = max((i + 1) * len(ordered) // count, first + 1)
        values[i] = ordered[first:end].mean()
    return values

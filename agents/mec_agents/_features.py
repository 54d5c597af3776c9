"""What the device and the server learners share: sigmoid features, and a memory of samples."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mec_gym._jit import jit

NUM_FEATURES = 30  # the paper's M
NUM_ANCHORS = 65
MEMORY = 256  # blocks


class Basis(NamedTuple):
    """Features of a queue length, at the knots of a value table."""

    knots: np.ndarray  # (J,) queue lengths
    anchors: np.ndarray  # (A,) the knots at which Bellman targets are formed
    features: np.ndarray  # (J, M), less their value at an empty queue
    fit: np.ndarray  # (M, A): targets to their least-squares weights


def queue_range(busiest: float, cube: float, queue_weight: float) -> float:
    """A queue length that a good policy seldom passes, for at most `busiest` arrivals a block.

    Dear energy makes longer queues worth having, as a buffer that evens out the CPU's rate.
    """
    patience = min(cube / queue_weight, 1e3) if queue_weight > 0 else 1e3
    return float(np.ceil(16 + busiest * (8 + 4 * patience ** (1 / 3))))


@lru_cache(maxsize=64)
def basis(top: float, knee: float, points: int | None = None) -> Basis:
    """Sigmoids evenly spaced in ``log(1 + q / knee)`` up to `top`: dense where queues are short.

    The knots are `points` to a task or, without it, spaced like the sigmoids.
    """
    span = np.log1p(top / knee)
    if points is None:
        knots = knee * np.expm1(np.linspace(0, span, 2 * NUM_ANCHORS - 1))
        anchors = np.arange(0, len(knots), 2)
    else:
        knots = np.arange(round(top * points) + 1) / points
        wanted = knee * np.expm1(np.linspace(0, span, NUM_ANCHORS)) * points
        # Where anchors are far apart they sit on whole tasks, at which a sending device ends up.
        grain = np.where(np.gradient(wanted) >= points, points, 1)
        anchors = np.unique(np.rint(wanted / grain) * grain).astype(np.int64)
    centres, spacing = np.linspace(-0.05, 1.05, NUM_FEATURES, retstep=True)
    features = 1 / (1 + np.exp((centres - np.log1p(knots / knee)[:, None] / span) / spacing))
    features -= features[0]
    return Basis(knots, anchors, features, np.linalg.pinv(features[anchors], rcond=1e-4))


@jit
def product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """``matrix @ vector`` in a fixed order, so that results do not depend on BLAS threads."""
    result = np.empty(len(matrix))
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        result[i] = total
    return result


@jit
def typical(samples: np.ndarray, count: int) -> np.ndarray:
    """`count` equally likely values that stand for the samples: the means of their quantile bins."""
    ordered, values = np.sort(samples), np.empty(count)
    for i in range(count):
        first = i * len(ordered) // count
        values[i] = ordered[first : max((i + 1) * len(ordered) // count, first + 1)].mean()
    return values

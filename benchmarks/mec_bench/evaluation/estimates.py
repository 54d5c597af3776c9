"""Means, intervals and gaps over episodes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


def identical(samples: ArrayLike) -> bool:
    """Whether they differ by rounding alone, so that an interval would mean nothing."""
    values = np.asarray(samples)
    return bool(np.ptp(values) <= 1e-12 * np.abs(values).max())


def half_width(samples: ArrayLike) -> float:
    """Half the width of Student's 95% interval for the mean; 0 if there is nothing to go by."""
    values = np.asarray(samples)
    if identical(values):
        return 0.0
    return float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5)


def spread(table: np.ndarray) -> float:
    """`half_width` for the mean of a seeds-by-episodes table.

    All seeds meet the same episodes, so the episodes' and the seeds' errors add in quadrature.
    """
    return float(np.hypot(half_width(table.mean(axis=0)), half_width(table.mean(axis=1))))


def with_interval(mean: float, ci95: float | None, sign: str = "±", forms: str = ".5g .2g") -> str:
    first, second = forms.split()
    return format(mean, first) + (f" {sign} {ci95:{second}}" if ci95 else "")


class Gap(NamedTuple):
    bound: float | None = None
    gap: float | None = None
    ci95: float | None = None


def gap_to(bound: float | None, episode_bounds: ArrayLike | None, costs: np.ndarray) -> Gap:
    """The gap of a seeds-by-episodes table. A bound for some episodes is compared on those."""
    if episode_bounds is None:
        return (
            Gap(bound, float(costs.mean() / bound - 1), spread(costs) / bound)
            if bound
            else Gap(bound)
        )
    bounds = np.asarray(episode_bounds)[: costs.shape[1]]
    own, mean = costs[:, : len(bounds)], float(bounds.mean())
    if not mean:
        return Gap(mean)
    ratio = float(own.mean() / mean)
    return Gap(mean, ratio - 1, spread(own - ratio * bounds) / mean)

"""One score over many sites: the interquartile mean of relative costs, with a bootstrap interval.

Agarwal et al. (2021, arXiv 2108.13264) advise both, for benchmarks with few runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import t, trim_mean

from mec_bench.evaluation.estimates import RISK

_RESAMPLES = 2000


class Score(NamedTuple):
    value: float
    low: float  # of its 95% interval
    high: float


def _interquartile_mean(ratios: np.ndarray) -> np.ndarray:
    return trim_mean(ratios, 0.25, axis=-1)


def _between_seeds(ratios: np.ndarray, one_policy: bool, rng: np.random.Generator) -> float:
    """Half of the interval that is owed to the seeds, for a table of sites by seeds.

    A bootstrap's quantiles are too narrow with few seeds, so this is Student's on its deviation.
    """
    sites, seeds = ratios.shape
    if seeds == 1:
        return 0.0
    groups = 1 if one_policy else sites
    drawn = rng.integers(seeds, size=(_RESAMPLES, groups, seeds))
    resampled = np.take_along_axis(ratios[None], drawn, axis=2).reshape(_RESAMPLES, -1)
    deviation = _interquartile_mean(resampled).std() * (seeds / (seeds - 1)) ** 0.5
    return float(t.ppf(1 - RISK / 2, groups * (seeds - 1)) * deviation)


def score(costs: Sequence[np.ndarray], references: Sequence[np.ndarray], one_policy: bool) -> Score:
    """For each site's tables of seeds by episodes. All sites have as many seeds in `costs`.

    One bootstrap draws each site's episodes, for both tables alike, and the reference's seeds.
    Another draws the agent's seeds, and the two add in quadrature. If a seed gives `one_policy` for
    all sites, its runs are drawn together.
    """
    rng = np.random.default_rng(0)

    def draws(count: int) -> np.ndarray:
        return rng.integers(count, size=(_RESAMPLES, count))

    ratios = []
    resampled = []
    for own, reference in zip(costs, references, strict=True):
        episodes = draws(own.shape[1])
        runs = own[:, episodes].mean(axis=2).T
        others = reference[draws(len(reference))[..., None], episodes[:, None]].mean(axis=(1, 2))
        ratios.append(own.mean(axis=1) / reference.mean())
        resampled.append(runs / others[:, None])
    value = float(_interquartile_mean(np.concatenate(ratios)))
    ends = np.quantile(_interquartile_mean(np.hstack(resampled)), [RISK / 2, 1 - RISK / 2])
    below, above = np.hypot(ends - value, _between_seeds(np.array(ratios), one_policy, rng))
    return Score(value, float(value - below), float(value + above))

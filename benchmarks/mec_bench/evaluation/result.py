"""What an evaluation found."""

from dataclasses import dataclass, field

import numpy as np

from mec_bench.evaluation.estimates import Gap, gap_to, half_width, with_interval
from mec_bench.evaluation.latency import Latency


@dataclass(frozen=True)
class Evaluation:
    """A policy's results. The 95% intervals are the mean plus or minus the ``ci95`` value."""

    episode_costs: np.ndarray = field(repr=False)  # each episode's mean cost per block
    episode_discounted_costs: np.ndarray = field(repr=False)
    bound: float | None = None  # None if it does not cover the configuration,
    no_bound_reason: str | None = None  # and then this says why
    latency: Latency | None = None
    caveats: tuple[str, ...] = ()  # reasons not to take the figures at face value
    late_costs: np.ndarray | None = field(default=None, repr=False)  # in each last quarter
    episode_bounds: np.ndarray | None = field(
        default=None, repr=False
    )  # if it is for the first few
    scenario: str = ""

    @property
    def mean_cost(self) -> float:
        return float(self.episode_costs.mean())

    @property
    def ci95(self) -> float:
        return half_width(self.episode_costs)

    @property
    def discounted_cost(self) -> float:
        return float(self.episode_discounted_costs.mean())

    @property
    def discounted_ci95(self) -> float:
        return half_width(self.episode_discounted_costs)

    @property
    def dropped_share(self) -> float | None:
        """Of the tasks that ended; None in a model that drops none."""
        return self.latency.dropped_share if self.latency else None

    def _gap(self) -> Gap:
        return gap_to(self.bound, self.episode_bounds, self.episode_costs[None])

    @property
    def gap(self) -> float | None:
        """``cost / bound - 1``, on the episodes that the bound is for."""
        return self._gap().gap

    @property
    def gap_ci95(self) -> float | None:
        return self._gap().ci95

    def __str__(self) -> str:
        parts = [f"cost per block {with_interval(self.mean_cost, self.ci95, '+/-')}"]
        if self.scenario:
            parts[0] += f" on {self.scenario}"
        if self.dropped_share is not None:
            parts.append(f"{self.dropped_share:.2%} of tasks dropped")
        if self.gap is None:
            parts.append(self.no_bound_reason or "the bound is 0")
        else:
            interval = None if self.episode_bounds is None else self.gap_ci95
            gap = with_interval(self.gap, interval, "+/-", "+.2% .2%")
            parts.append(f"gap {gap} to the bound of {self.bound:.5g}")
        return "; ".join(parts) + "".join(f" (caution: {caveat})" for caveat in self.caveats)

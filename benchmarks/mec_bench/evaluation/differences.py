"""Whether one method costs less than another, allowing for episodes and for training seeds."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mec_bench.evaluation.estimates import RISK, half_width, with_interval
from mec_bench.evaluation.result import Evaluation
from mec_gym.util import checks

_ROUNDING = 1e-6  # of a cost. Batching a policy, or storing its costs, changes them by less.


@dataclass(frozen=True)
class Difference:
    """One method's cost per step minus another's. It is clear if ``abs(mean) > ci95``.

    Attributes:
        mean: It is negative if the first method is cheaper.
        ci95: Half of the 95% interval.
        probability_of_improvement: The share of all pairs of runs, one of each method, in which
            the first method's has the lower mean cost. A draw counts as half.
        caveats: Reasons not to take the figures at face value.
    """

    mean: float
    ci95: float
    probability_of_improvement: float
    caveats: tuple[str, ...] = ()

    def __str__(self) -> str:
        verdict = "no clear difference"
        if abs(self.mean) > self.ci95:
            verdict = f"the {'first' if self.mean < 0 else 'second'} is cheaper"
        interval = with_interval(self.mean, self.ci95, "+/-", "+.4g .2g")
        text = (
            f"{verdict}: {interval} per step (first minus second); the first's probability of "
            f"improvement is {self.probability_of_improvement:.0%} (of pairs of runs)"
        )
        return text + "".join(f" (caution: {caveat})" for caveat in self.caveats)


def contrast(costs: np.ndarray, other: np.ndarray, risk: float = RISK) -> tuple[float, float]:
    """The difference of the means of two seeds-by-episodes tables, and half its interval.

    Episodes are shared, and each method's seeds are its own. The three Student's intervals add in
    quadrature (Banerjee's method). Welch's is narrower, but too often wrong with 2 or 3 seeds.
    """
    by_episode = costs.mean(axis=0) - other.mean(axis=0)
    samples = (by_episode, costs.mean(axis=1), other.mean(axis=1))
    width = np.linalg.norm([half_width(own, risk) for own in samples])
    return float(by_episode.mean()), float(max(width, _ROUNDING * abs(costs.mean())))


class Standing(NamedTuple):
    """How one method of several stands to the cheapest."""

    difference: float
    ci95: float
    is_best: bool
    is_tied: bool  # No method is clearly cheaper, so it may be the best.


def standings(tables: Sequence[np.ndarray]) -> list[Standing]:
    """For two or more seeds-by-episodes tables, on the first episodes, which all of them have.

    The cheapest may be so by luck, and any rival could have been. So the risk of an interval is
    shared among the rivals (Bonferroni's method).
    """
    episodes = min(table.shape[1] for table in tables)
    tables = [table[:, :episodes] for table in tables]
    risk = RISK / (len(tables) - 1)
    best = int(np.argmin([table.mean() for table in tables]))
    found = []
    for index, table in enumerate(tables):
        contrasts = [contrast(table, rival, risk) for rival in tables]
        is_tied = all(mean <= width for mean, width in contrasts)
        mean, width = (0.0, 0.0) if index == best else contrasts[best]
        found.append(Standing(mean, width, index == best, is_tied))
    return found


def _listed(name: str, runs: Iterable[Evaluation] | Evaluation) -> list[Evaluation]:
    listed = list(runs) if isinstance(runs, Iterable) else [runs]
    if not listed or not all(isinstance(run, Evaluation) for run in listed):
        raise ValueError(
            f"{name} must be a list of what evaluate returns, one for each training seed, got "
            f"{checks.brief(runs)}"
        )
    return listed


def _check_alike(runs: Sequence[Evaluation]) -> None:
    counts = sorted({len(run.episode_costs) for run in runs})
    if len(counts) > 1:
        raise ValueError(
            f"the runs have {' and '.join(map(str, counts))} episodes, and must have the same; "
            f"give them all episodes={counts[0]}"
        )
    known = [(run.scenario, run.fingerprint) for run in runs if run.fingerprint]
    for scenario, fields in known[1:]:
        first_scenario, first_fields = known[0]
        if names := {name for name, _ in fields.items() ^ first_fields.items()}:
            differing = "model" if "model" in names else ", ".join(sorted(names))
            raise ValueError(
                f"one run is on {first_scenario} and another on {scenario}, which differ in "
                f"{differing}; evaluate them all on one scenario"
            )


def _cautions(which: str, runs: Sequence[Evaluation]) -> Iterator[str]:
    if not all(run.fingerprint for run in runs):
        yield f"the {which} method's runs do not record their scenario, so that was not checked"
    if all(run.is_rule for run in runs):
        return
    if len(runs) == 1:
        yield (
            f"the {which} method has one run, so unless it is a fixed rule, this is about one "
            "trained policy and cannot speak for the method; pass a run for each of several seeds"
        )
    elif len({run.episode_costs.tobytes() for run in runs}) < len(runs):
        yield (
            f"some runs of the {which} method are identical; if they repeat a training seed, the "
            "interval is too narrow"
        )


def difference(
    runs: Iterable[Evaluation] | Evaluation, other_runs: Iterable[Evaluation] | Evaluation
) -> Difference:
    """How much more one method costs than another, with an interval that allows for training.

    Args:
        runs: An `Evaluation` for each training seed of the first method. A fixed rule needs one.
        other_runs: The same for the second, on the same scenario and episodes. The number of seeds
            may differ.
    """
    runs = _listed("runs", runs)
    other_runs = _listed("other_runs", other_runs)
    _check_alike([*runs, *other_runs])
    costs = np.array([run.episode_costs for run in runs])
    other = np.array([run.episode_costs for run in other_runs])
    mean, ci95 = contrast(costs, other)
    savings = other.mean(axis=1) - costs.mean(axis=1)[:, None]
    is_draw = np.abs(savings) <= _ROUNDING * abs(costs.mean())
    wins = np.where(is_draw, 0.5, savings > 0)
    cautions = (*_cautions("first", runs), *_cautions("second", other_runs))
    return Difference(mean, ci95, float(wins.mean()), cautions)

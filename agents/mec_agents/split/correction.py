"""Corrects what the queues have learned, where it was learned under overload.

A queue's samples show what a little more work would cost. Under overload, what matters is which
tasks to turn away, and a queue can settle where no small change helps. So a few numbers that all
queues of a stage share are then found by trial.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mec_agents.split import planning, search
from mec_gym.split.stages import STAGES, Stage

Correction = dict[str, float]

_SCALES = [0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0]
_SURCHARGES = [0.0, *(2 ** (power / 2) for power in range(-12, 11))]  # in units of `mean_urgency`
_ALLOWANCES = {
    "ahead": np.linspace(1.5, 0, 7).tolist(),  # a scale for the work that is likely to come first
    "doubt_scale": np.linspace(0, 3, 7).tolist(),
    "margin": np.linspace(0, 0.6, 13).tolist(),
}
_LEAST_GAIN = 0.002  # Less than this in a trial may be noise.


def unchanged() -> Correction:
    """The correction that leaves an outlook as it is."""
    correction = {"plain_waits": 0.0, "ahead": 1.0, "doubt_scale": 1.0, "margin": 0.0}
    for stage in STAGES:
        correction[f"{stage.name}_scale"] = 1.0
        correction[f"{stage.name}_surcharge"] = 0.0
    return correction


def find(learners: Sequence[Stage], cost: Callable[[Correction], float]) -> Correction:
    """The better of two searches: one from what was learned, and one from flat prices."""
    stages = sorted(learners, key=lambda stage: stage.at_device)  # Shared queues matter most.
    scales = {f"{stage.name}_scale": _SCALES for stage in stages}
    surcharges = {f"{stage.name}_surcharge": _SURCHARGES for stage in stages}

    def search_from(start: Correction, ladders: dict[str, list[float]], reach: int) -> Correction:
        found = search.climb(ladders, lambda own: cost(start | own), start, reach, _LEAST_GAIN)
        return start | found

    flat = unchanged() | dict.fromkeys(scales, 0.0) | {"plain_waits": 1.0}
    learned = search_from(unchanged(), scales | surcharges | _ALLOWANCES, reach=1)
    return min(learned, search_from(flat, surcharges | _ALLOWANCES, reach=2), key=cost)


def corrected(
    outlook: planning.Outlook,
    correction: Correction,
    queues: Mapping[Stage, slice],
    urgency: float,
) -> planning.Outlook:
    prices = outlook.prices.copy()
    for stage, own in queues.items():
        for name in ("base", "per_held", "per_waited"):
            prices[name][own] *= correction[f"{stage.name}_scale"]
        prices["base"][own] += correction[f"{stage.name}_surcharge"] * urgency
    waits = outlook.waits.copy()
    if correction["plain_waits"]:
        waits[:] = planning.PLAIN_WAIT
    waits["likely"] *= correction["ahead"]
    doubt = outlook.doubt * correction["doubt_scale"]
    return outlook._replace(prices=prices, waits=waits, margin=correction["margin"], doubt=doubt)

"""Devices that differ only in mean gain share solutions.

A device can imitate one with a weaker channel at no more cost. So a solved gain above its own gives
it a floor, and a solved gain below its own gives it a policy.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mec_agents.queues.bounds.device_solver import Kind, Solution

# Rungs are added until what sharing can lose is below one of these shares of the cost, each of
# which applies once that many have been added.
_ENOUGH = ((0, 1e-4), (64, 5e-4), (128, 2e-3), (256, np.inf))


@dataclass(frozen=True)
class Family:
    """The devices of one kind, from the weakest channel to the strongest."""

    kind: Kind
    members: np.ndarray  # their indices
    snrs: np.ndarray  # their mean SNRs at full power


class _Span(NamedTuple):
    """The devices between two neighbouring rungs of a family."""

    minus_loss: float  # what they can lose by sharing, negated to put the largest first
    family: int
    low: float
    high: float


def families(kinds: list[Kind], snrs: np.ndarray) -> list[Family]:
    members: dict[Kind, list[int]] = {}
    for k in np.argsort(snrs, kind="stable").tolist():
        members.setdefault(kinds[k], []).append(k)
    return [Family(kind, np.array(own), snrs[own]) for kind, own in members.items()]


def sample(family: Family, most: int) -> list[tuple[int, int]]:
    """Up to `most` positions in the family, each with the number of devices that it stands for."""
    parts = np.array_split(np.arange(len(family.snrs)), min(most, len(family.snrs)))
    counts: dict[int, int] = {}
    for part in parts:
        position = int(np.searchsorted(family.snrs, family.snrs[part[len(part) // 2]]))
        counts[position] = counts.get(position, 0) + len(part)
    return list(counts.items())


def most_rungs(groups: list[Family]) -> int:
    """About the most solutions that `climb` asks for."""
    most_added = _ENOUGH[-1][0]
    return sum(min(len(np.unique(family.snrs)), 2 + most_added) for family in groups)


def climb(
    groups: list[Family], solve: Callable[[Family, int], Solution]
) -> tuple[list[Solution], list[Solution]]:
    """For each device, the solutions at the nearest rungs below and above its gain."""
    rungs: list[dict[float, Solution]] = [{} for _ in groups]
    spans: list[_Span] = []  # a heap

    def add_rung(index: int, position: int) -> float:
        snr = float(groups[index].snrs[position])
        if snr not in rungs[index]:
            rungs[index][snr] = solve(groups[index], position)
        return snr

    def between(index: int, low: float, high: float) -> range:
        snrs = groups[index].snrs
        return range(np.searchsorted(snrs, low, "right"), np.searchsorted(snrs, high))

    def add_span(index: int, low: float, high: float) -> None:
        loss = len(between(index, low, high)) * (rungs[index][low].cost - rungs[index][high].cost)
        if low < high and loss > 0:
            heapq.heappush(spans, _Span(-loss, index, low, high))

    cost = 0.0
    for index, family in enumerate(groups):
        low = add_rung(index, 0)
        high = add_rung(index, -1)
        add_span(index, low, high)
        cost += len(family.snrs) * rungs[index][high].cost
    added = 0
    sharing = max(len(spans), 1)  # families
    while spans:
        share = max(share for count, share in _ENOUGH if added >= count * sharing)
        if -sum(span.minus_loss for span in spans) <= share * cost:
            break
        # Many families would make the sum above the slow part, so split a span for each.
        for _ in range(min(sharing, len(spans))):
            _, index, low, high = heapq.heappop(spans)
            inside = between(index, low, high)
            middle = add_rung(index, inside[len(inside) // 2])
            add_span(index, low, middle)
            add_span(index, middle, high)
            added += 1
    return _nearest(groups, rungs)


def _nearest(
    groups: list[Family], rungs: list[dict[float, Solution]]
) -> tuple[list[Solution], list[Solution]]:
    below: dict[int, Solution] = {}
    above: dict[int, Solution] = {}
    for family, own in zip(groups, rungs, strict=True):
        snrs = sorted(own)
        lows = np.searchsorted(snrs, family.snrs, "right") - 1
        highs = np.searchsorted(snrs, family.snrs)
        for k, low, high in zip(family.members.tolist(), lows, highs, strict=True):
            below[k] = own[snrs[low]]
            above[k] = own[snrs[high]]
    return [below[k] for k in range(len(below))], [above[k] for k in range(len(above))]

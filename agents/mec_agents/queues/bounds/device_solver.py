"""One device's least long-run cost when it pays a price for what it sends, from both sides."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mec_agents.core.bound import NoBoundError
from mec_agents.queues.bounds import chain
from mec_agents.queues.bounds import device_grid as grids
from mec_agents.queues.bounds import grid_policy as policies
from mec_agents.queues.bounds.channel_bins import Channel, binned
from mec_agents.queues.bounds.device_grid import Grid
from mec_agents.queues.hardware import Device

_TOLERANCE = 3e-4  # The grid is refined until the two sides are within this share of the cost.
_FINEST = 1024  # points to a task
_MOST_BINS = 128
_TAIL = 1e-4  # The range grows while the queue is in its upper part more often than this.
_MAX_TASKS = 4096
_MAX_ENTRIES = 2e7  # of a policy's matrix, or of the band that its factors can fill


class TooLargeError(NoBoundError):
    """The queue's range, at this resolution, is more than the solver takes on."""


class Kind(NamedTuple):
    """All that sets a device apart, but for its mean gain."""

    device: Device
    arrival_prob: float


@dataclass(frozen=True)
class Solution:
    """The best policy on a grid. Its costs are for a step, price included."""

    cost: float
    sent: float  # tasks a step
    head_start: float  # the total cost saved by starting empty
    table: np.ndarray  # relative values, `points` to a task
    points: int
    floor: float = 0.0  # No policy, on the grid or off it, costs less.


def _margin(device: Device, top: int) -> int:
    """How many tasks beyond the range the residuals are checked; see `_floor`."""
    return min(math.ceil(device.max_tasks) + 1, top + 3)


def _on_grid(
    kind: Kind, channel: Channel, price: float, points: int, guess: Solution | None
) -> tuple[Solution, Grid]:
    """Solve the restricted grid, over a range that the queue hardly ever leaves."""
    device = kind.device
    pmf = grids.arrival_pmf(device.slots, kind.arrival_prob)
    top = 2 * len(pmf) + 4 if guess is None else (len(guess.table) - 1) // guess.points
    while True:
        moves = np.count_nonzero(pmf) * (min(len(channel.edges), device.max_tasks + 2) + 2)
        if top > _MAX_TASKS or top * points * max(len(pmf) * points, moves) > _MAX_ENTRIES:
            raise TooLargeError(f"its queue would have to be followed beyond {top // 2} tasks")
        grid = grids.restricted(device, pmf, channel, price, points, top + _margin(device, top) + 1)
        # Work beyond the top is dropped, at a charge that makes serving it the cheaper way.
        overflow = price + device.queue_weight * top + 3 * device.cube * (len(pmf) + 1) ** 2
        overflow += device.radio * device.nats
        lengths = np.arange(top * points + 1) / points
        if guess is None:
            values = overflow * lengths
        else:
            values = np.interp(lengths, np.arange(len(guess.table)) / guess.points, guess.table)
        values, policy = policies.iterate(grid, values, overflow)
        law = chain.stationary(policy)
        if law[lengths > (top + len(pmf)) / 2].sum() <= _TAIL:
            solution = Solution(
                cost=float(law @ policy.residuals),
                sent=float(law @ policy.sent),
                head_start=float(law @ values),
                table=values,
                points=points,
            )
            return solution, grid
        top = top * 3 // 2
        guess = None


def _floor(device: Device, grid: Grid, table: np.ndarray) -> float:
    """The least Bellman residual over all real queues, given the favourable `grid`.

    That is a lower bound for any values, so the iteration that picks them need not converge.
    """
    points = grid.points
    top = (len(table) - 1) // points
    margin = _margin(device, top)
    # Beyond the top, each task adds a slope to the value. Beyond the margin, one more task cannot
    # lower the residual: either an action ends above the top, and the same action serves with a
    # task less, or it computes so much that computing a task less saves enough to cover the slope.
    steepest = np.inf
    if margin < device.max_tasks + 1:
        steepest = device.queue_weight + 3 * device.cube * (margin - 3) ** 2
    floor = 0.0
    for queue in top // 2, top // 4, top // 6:
        slope = min(max(table[queue * points] - table[(queue - 1) * points], 0.0), steepest)
        values, policy = policies.iterate(grid, table, slope)
        states = (top + margin + 1) * points + 1
        least = policies.greedy(grid, values, slope, states).residuals.min()
        floor = max(floor, float(least))
        # Too steep a slope shows as a dip beyond the top.
        if least >= (1 - 0.1 * _TOLERANCE) * policy.residuals.min():
            break
    return floor


def estimate(kind: Kind, mean_snr: float, price: float, guess: Solution | None = None) -> Solution:
    """A quick solution on a coarse grid, with no floor."""
    points = 8 if kind.device.slots <= 12 else 4 if kind.device.slots <= 100 else 1
    return _on_grid(kind, binned(kind.device, mean_snr, 16), price, points, guess)[0]


def solve_at(kind: Kind, mean_snr: float, price: float, most: int, guess: Solution) -> Solution:
    """A solution and its floor, on nearly `most` points to a task."""
    channel = binned(kind.device, mean_snr, min(max(most, 16), _MOST_BINS))
    solution, grid = _on_grid(kind, channel, price, grids.fitting_points(kind.device, most), guess)
    favourable = grids.favourable(kind.device, channel, price, grid)
    return replace(solution, floor=_floor(kind.device, favourable, solution.table))


def solve(kind: Kind, mean_snr: float, price: float) -> Solution:
    """A solution whose cost is close to its floor, or else the finest that can be had."""
    coarse = estimate(kind, mean_snr, price)
    most = coarse.points
    solution = solve_at(kind, mean_snr, price, most, coarse)
    while most < _FINEST:
        # Fine grids are slow, so less is asked of them.
        allowed = _TOLERANCE * max(most / 128, 1.0) * solution.cost
        gap = solution.cost - solution.floor
        if gap <= allowed or allowed <= 0:
            break
        # The gap falls with the square of the spacing.
        growth = min(max(1.1 * math.sqrt(gap / allowed), 1.4), 8.0)
        target = min(4 * math.ceil(most * growth / 4), _FINEST)
        while True:
            try:
                finer = solve_at(kind, mean_snr, price, target, solution)
                break
            except TooLargeError:
                target = target * 3 // 4
                if target < 1.4 * most:
                    return solution
        most = target
        solution = replace(finer, floor=max(finer.floor, solution.floor))
    return solution

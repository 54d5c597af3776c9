"""Policy iteration on a device's grid, for the least long-run cost."""

from typing import Any

import numpy as np

from mec_agents.queues.bounds.chain import RESTART, Policy, factorised, sweep_values
from mec_agents.queues.bounds.device_grid import Grid
from mec_gym.util.jit import bare, inline, jit

_TOLERANCE = 1e-5  # of the spread of the Bellman residuals, as a share of the cost
_ITERATIONS = 100


@jit
def _best_ends(energy: np.ndarray, table: np.ndarray, ends: np.ndarray) -> None:
    """Fill in where each queue is best left by computing alone.

    As `energy` is convex, the end rises with the start, so two solved starts confine those between.
    """
    stride = 1
    while 2 * stride < len(ends):
        stride *= 2
    ends[0] = 0
    while stride:
        for start in range(stride, len(ends), 2 * stride):
            first = max(ends[start - stride], start - len(energy) + 1)
            last = min(ends[start + stride], start) if start + stride < len(ends) else start
            best = np.inf
            choice = first
            for end in range(first, last + 1):
                cost = energy[np.uint64(start - end)] + table[np.uint64(end)]
                if cost < best:
                    best = cost
                    choice = end
            ends[start] = choice
        stride //= 2


@inline
def _within(end: int, states: int, points: int) -> int:
    """`end`, less the whole tasks by which it is out of range."""
    return end if end < states else end - ((end - states) // points + 1) * points


@bare
def _keep(
    grid: Grid, table: np.ndarray, start: int, stay: int, work: int
) -> tuple[float, int, float]:
    """The cost of computing alone: `work` notches, or else flat out if that is cheaper.

    `stay` is where the queue would be with no work. Also gives the notches done, and the part of
    one more.
    """
    cost = grid.energy[work] + table[stay - work]
    most = len(grid.energy) - 1
    if grid.spare > 0 and start > most:
        end = stay - most
        flat_out = grid.flat_out + table[end] + grid.spare * (table[end - 1] - table[end])
        if flat_out < cost:
            return flat_out, most, grid.spare
    return cost, work, 0.0


@jit
def _greedy(grid: Grid, table: np.ndarray, states: int) -> Policy:
    """The policy on the first `states` of `table`."""
    points = grid.points
    pmf = grid.pmf
    sends = grid.sends
    drops, channels = sends.shape
    counts: Any = np.flatnonzero(pmf)
    kept = np.empty((len(counts), states), np.int64)
    for i, count in enumerate(counts):
        _best_ends(grid.energy, table[count * points :], kept[i])
    cheapest = np.array([row.min() for row in sends])  # each drop's cost on the best channel
    useful = np.empty(drops, np.int64)  # the drops that beat keeping on some channel
    best = np.empty(channels)  # each channel's least cost

    residuals = np.empty(states)
    sent = np.zeros(states)
    most_moves = states * len(counts) * (min(channels, drops // points + 1) + 2)
    chances = np.empty(most_moves)
    ends = np.empty(most_moves, np.int32)
    rows = np.zeros(states + 1, np.int32)
    moves = 0

    for start in range(states):
        residual = grid.queue_weight * start / points - table[start]
        for i, count in enumerate(counts):
            stay = start + count * points
            keep, work, spare = _keep(grid, table, start, stay, start - kept[i, start])

            # Find each channel's least cost. Sending ends on a whole task.
            options = 0
            for drop in range((start - 1) % points + 1, min(start + 1, drops), points):
                if cheapest[drop] + table[stay - drop] < keep:
                    useful[options] = drop
                    options += 1
            best[:] = keep
            for option in range(options):
                drop = useful[option]
                value = table[stay - drop]
                for channel in range(channels):
                    best[channel] = min(best[channel], sends[drop, channel] + value)

            # Each drop becomes a move, with the chance of the channels on which it is best.
            saved = 0.0
            keeps = 1.0  # the chance that it sends nothing
            for option in range(options):
                drop = useful[option]
                value = table[stay - drop]
                chance = 0.0
                share = 0.0
                for channel in range(channels):
                    cost = sends[drop, channel] + value
                    if cost == best[channel] and cost < keep:
                        best[channel] = keep  # A tie must not count twice.
                        chance += grid.chances[channel]
                        saved += grid.chances[channel] * (keep - cost)
                        share += grid.chances[channel] * grid.shares[drop, channel]
                if chance > 0:
                    chances[moves] = pmf[count] * chance
                    ends[moves] = _within(stay - drop, states, points)
                    moves += 1
                    sent[start] += pmf[count] * share
                    keeps -= chance
            residual += pmf[count] * (keep - saved)

            # Keeping ends on a notch, or between two as a mixture of both.
            for further, chance in enumerate((keeps * (1 - spare), keeps * spare)):
                if chance > 0:
                    chances[moves] = pmf[count] * chance
                    ends[moves] = _within(stay - work - further, states, points)
                    moves += 1
        residuals[start] = residual
        rows[start + 1] = moves
    return Policy(residuals, sent, chances[:moves], ends[:moves], rows)


def greedy(grid: Grid, values: np.ndarray, slope: float, states: int) -> Policy:
    """The policy on `states` queues. Each task beyond `values` repeats the last, plus `slope`."""
    tasks = np.arange(1, (states - len(values)) // grid.points + len(grid.pmf) + 1)
    beyond = values[-grid.points :] + slope * tasks[:, None]
    return _greedy(grid, np.append(values, beyond), states)


def iterate(grid: Grid, values: np.ndarray, slope: float) -> tuple[np.ndarray, Policy]:
    """The best relative values and their policy, from a guess.

    Tasks beyond the last value are dropped, at a charge of `slope` each.
    """
    policy = greedy(grid, values, slope, len(values))
    mixes = True
    for _ in range(_ITERATIONS):
        errors = policy.residuals - RESTART * values
        spread = np.ptp(errors)
        enough = _TOLERANCE * abs(errors[0]) + 1e-13 * np.abs(values).max()
        if spread <= enough:
            break
        if mixes:
            change, mixes = sweep_values(policy, errors, max(0.003 * spread, 0.3 * enough))
        if not mixes:
            change = factorised(policy).solve(errors - errors[0])
        values = values + (change - change[0])
        policy = greedy(grid, values, slope, len(values))
    return values, policy

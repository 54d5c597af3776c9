"""Policy iteration on a device's grid, for the least long-run cost."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from mec_agents.queues.bounds.device_grid import Grid
from mec_gym.util.jit import inline, jit

_RESTART = 1e-9  # a block's chance of emptying the queue, which keeps every policy's chain solvable
_TOLERANCE = 1e-5  # of the spread of the Bellman residuals, as a share of the cost
_SWEEPS = 500  # A chain that has not mixed after this many is factorised.
_ITERATIONS = 100


class Policy(NamedTuple):
    """The greedy policy for some values. Its moves are the rows of a sparse matrix."""

    residuals: np.ndarray  # of the Bellman equation
    sent: np.ndarray
    chances: np.ndarray
    ends: np.ndarray
    rows: np.ndarray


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
            best, choice = np.inf, first
            for end in range(first, last + 1):
                cost = energy[np.uint64(start - end)] + table[np.uint64(end)]
                if cost < best:
                    best, choice = cost, end
            ends[start] = choice
        stride //= 2


@inline
def _within(end: int, states: int, points: int) -> int:
    """`end`, less the whole tasks by which it is out of range."""
    return end if end < states else end - ((end - states) // points + 1) * points


@jit
def _greedy(grid: Grid, table: np.ndarray, states: int) -> Policy:
    """The policy on the first `states` of `table`."""
    points, pmf, sends, channels = grid.points, grid.pmf, grid.sends, len(grid.chances)
    counts = np.flatnonzero(pmf)
    kept = np.empty((len(counts), states), np.int64)
    for i, count in enumerate(counts):
        _best_ends(grid.energy, table[count * points :], kept[i])
    cheapest = np.array([row.min() for row in sends])
    room = states * len(counts) * (min(channels, len(sends) // points + 1) + 2)
    chances, ends = np.empty(room), np.empty(room, np.int32)
    rows, used = np.zeros(states + 1, np.int32), 0
    residuals, sent = np.empty(states), np.zeros(states)
    best, useful = np.empty(channels), np.empty(len(sends), np.int64)

    for start in range(states):
        total = grid.queue_weight * start / points - table[start]
        for i, count in enumerate(counts):
            stay = start + count * points
            work, spare = start - kept[i, start], 0.0
            keep = grid.energy[work] + table[stay - work]
            if grid.spare > 0 and start >= len(grid.energy):
                end = stay - len(grid.energy) + 1
                cost = grid.flat_out + table[end] + grid.spare * (table[end - 1] - table[end])
                if cost < keep:
                    keep, work, spare = cost, len(grid.energy) - 1, grid.spare

            options = 0
            for drop in range((start - 1) % points + 1, min(start + 1, len(sends)), points):
                if cheapest[drop] + table[stay - drop] < keep:
                    useful[options] = drop
                    options += 1
            best[:] = keep
            for option in range(options):
                drop = useful[option]
                value = table[stay - drop]
                for channel in range(channels):
                    best[channel] = min(best[channel], sends[drop, channel] + value)
            saved, left = 0.0, 1.0
            for option in range(options):
                drop = useful[option]
                value, chance, share = table[stay - drop], 0.0, 0.0
                for channel in range(channels):
                    cost = sends[drop, channel] + value
                    if cost == best[channel] and cost < keep:
                        best[channel] = keep  # A tie must not count twice.
                        chance += grid.chances[channel]
                        saved += grid.chances[channel] * (keep - cost)
                        share += grid.chances[channel] * grid.shares[drop, channel]
                if chance > 0:
                    chances[used] = pmf[count] * chance
                    ends[used] = _within(stay - drop, states, points)
                    sent[start] += pmf[count] * share
                    used, left = used + 1, left - chance
            total += pmf[count] * (keep - saved)
            for further, chance in enumerate((left * (1 - spare), left * spare)):
                if chance > 0:
                    chances[used] = pmf[count] * chance
                    ends[used] = _within(stay - work - further, states, points)
                    used += 1
        residuals[start], rows[start + 1] = total, used
    return Policy(residuals, sent, chances[:used], ends[:used], rows)


def greedy(grid: Grid, values: np.ndarray, slope: float, states: int) -> Policy:
    """The policy on `states` queues. Each task beyond `values` repeats the last, plus `slope`."""
    tasks = np.arange(1, (states - len(values)) // grid.points + len(grid.pmf) + 1)
    beyond = values[-grid.points :] + slope * tasks[:, None]
    return _greedy(grid, np.append(values, beyond), states)


@jit
def _sweep_values(policy: Policy, costs: np.ndarray, spread: float) -> tuple[np.ndarray, bool]:
    """The relative values of `costs`, and whether their residuals came within `spread`."""
    total, term, ahead = np.zeros(len(costs)), costs - costs[0], np.empty(len(costs))
    for _ in range(_SWEEPS):
        total += term
        for start in range(len(costs)):
            mean = 0.0
            for move in range(np.uint64(policy.rows[start]), np.uint64(policy.rows[start + 1])):
                mean += policy.chances[move] * term[np.uint64(policy.ends[move])]
            ahead[start] = (1 - _RESTART) * mean
        low = high = 0.0
        for start in range(len(costs)):
            term[start] = ahead[start] - ahead[0]
            low, high = min(low, term[start]), max(high, term[start])
        if high - low <= spread:
            return total, True
    return total, False


@jit
def _sweep_law(policy: Policy) -> tuple[np.ndarray, bool]:
    """The queue's law long after an empty start, and whether it has settled."""
    law = np.zeros(len(policy.sent))
    law[0] = 1.0
    for _ in range(_SWEEPS):
        ahead = np.zeros(len(law))
        for start in range(len(law)):
            if law[start] > 0:
                for move in range(np.uint64(policy.rows[start]), np.uint64(policy.rows[start + 1])):
                    ahead[np.uint64(policy.ends[move])] += policy.chances[move] * law[start]
        law, change = ahead, np.abs(ahead - law).sum()
        if change <= 1e-8 * law[1:].sum():
            return law, True
    return law, False


def _factorised(policy: Policy) -> SuperLU:
    states = len(policy.sent)
    moves = sparse.csr_matrix((policy.chances, policy.ends, policy.rows), (states, states))
    return splu((sparse.identity(states) - (1 - _RESTART) * moves).tocsc())


def stationary(policy: Policy) -> np.ndarray:
    """How often the queue has each length."""
    law, settled = _sweep_law(policy)
    if not settled:
        law = _factorised(policy).solve(np.eye(1, len(law))[0], "T")
    return law / law.sum()


def iterate(grid: Grid, values: np.ndarray, slope: float) -> tuple[np.ndarray, Policy]:
    """The best relative values and their policy, from a guess.

    Tasks beyond the last value are dropped, at a charge of `slope` each.
    """
    policy, mixes = greedy(grid, values, slope, len(values)), True
    for _ in range(_ITERATIONS):
        errors = policy.residuals - _RESTART * values
        spread = np.ptp(errors)
        enough = _TOLERANCE * abs(errors[0]) + 1e-13 * np.abs(values).max()
        if spread <= enough:
            break
        if mixes:
            change, mixes = _sweep_values(policy, errors, max(0.003 * spread, 0.3 * enough))
        if not mixes:
            change = _factorised(policy).solve(errors - errors[0])
        values = values + (change - change[0])
        policy = greedy(grid, values, slope, len(values))
    return values, policy

"""One device's least long-run cost when it pays a price for what it sends, by policy iteration."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded
from scipy.stats import binom

from mec_agents.queues import device_search as search
from mec_agents.queues.hardware import Device
from mec_gym.util.jit import jit

_RESTART = 1e-8  # a block's chance of emptying the queue, which keeps every policy's chain solvable
_TAIL = 1e-3  # The range doubles while the queue is in its upper part more often than this.
_MAX_TASKS = 4096
_MAX_ENTRIES = 2e7  # of the banded matrix


class NoBoundError(ValueError):
    """The lower bound does not cover this configuration."""


class TooLargeError(NoBoundError):
    """The queue's range, at this resolution, is more than the solver takes on."""


@dataclass(frozen=True)
class Solution:
    cost: float  # a block, price included
    sent: float  # tasks a block
    residual: float  # how far below `cost` the grid's true optimum can lie
    table: np.ndarray  # relative values, `points` to a task
    points: int


@jit
def _improve(
    device: Device,
    table: np.ndarray,
    points: int,
    states: int,
    pmf: np.ndarray,
    costs: np.ndarray,
    shares: np.ndarray,
    overflow: float,
    above: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The greedy policy for `table`: its Bellman targets, its (cost, sent), and I - P in bands."""
    bands = np.zeros((above + costs.shape[1] + 1, states))
    bands[above] = 1.0
    stage, targets = np.zeros((states, 2)), np.zeros(states)

    def move(start: int, end: int, chance: float) -> None:
        stage[start, 0] += chance * overflow * max(end - states + 1, 0) / points
        end = min(end, states - 1)
        bands[above + start - end, end] -= chance * (1 - _RESTART)

    for start in range(states):
        stage[start, 0] = targets[start] = device.queue_weight * start / points
        for arrivals, chance in enumerate(pmf):
            if chance == 0:
                continue
            shift, each, kept = arrivals * points, chance / len(costs), 0.0
            keep, end = search.best_keep(device, table, points, float(start), shift)
            for channel in range(len(costs)):
                send, drop = search.best_send(costs[channel], table, points, start, shift)
                targets[start] += each * min(send, keep)
                if send < keep:
                    stage[start, 0] += each * costs[channel, drop]
                    stage[start, 1] += each * shares[channel, drop]
                    move(start, start - drop + shift, each)
                else:
                    kept += each
            stage[start, 0] += kept * device.cube * ((start - end) / points) ** 3
            move(start, int(end) + shift, kept * (1 - end % 1))
            if end % 1:
                move(start, int(end) + 1 + shift, kept * (end % 1))
    return targets, stage, bands


def typical_snrs(mean_snr: float, count: int) -> np.ndarray:
    """Equally likely values for an exponential SNR: the middles of its quantile bins."""
    return -mean_snr * np.log1p(-(np.arange(count) + 0.5) / count)


def solve(
    device: Device,
    arrival_prob: float,
    mean_snr: float,
    price: float,
    points: int,
    guess: Solution | None = None,
) -> Solution:
    """Solve on `points` queue lengths to a task and 4 * `points` channels, with a free split."""
    pmf = binom.pmf(np.arange(device.slots + 1), device.slots, arrival_prob)
    pmf = np.where(pmf > 1e-10, pmf, 0.0)
    pmf = np.trim_zeros(pmf / pmf.sum(), "b")
    snrs = typical_snrs(mean_snr, 4 * points)
    if guess is None:
        top, known = 3 * len(pmf) + 4, np.zeros(1)
    else:
        top, known = (len(guess.table) - 1) // guess.points, guess.table
    while True:
        states, above = top * points + 1, (len(pmf) - 1) * points
        below = min(device.max_tasks + 1, top) * points
        if top > _MAX_TASKS or states * (above + below) > _MAX_ENTRIES:
            raise TooLargeError(f"its queue would have to be followed beyond {top // 2} tasks")
        costs, shares = search.send_costs(device, search.FREE, 0.0, price, snrs, points, states - 1)
        # Work beyond the top is dropped, at a charge that makes serving it the cheaper way.
        overflow = price + device.queue_weight * top + 3 * device.cube * (len(pmf) + 1) ** 2
        overflow += device.radio * device.nats
        lengths = np.arange(states) / points
        values = np.interp(lengths, np.linspace(0, top, len(known)), known)
        if len(known) == 1:
            values = overflow * lengths
        beyond = overflow * np.arange(1, above + 2) / points
        upper = lengths > (top + len(pmf)) / 2
        cost = sent = tail = np.inf
        for _ in range(200):
            table = np.append(values, values[-1] + beyond)
            targets, stage, bands = _improve(
                device, table, points, states, pmf, costs, shares, overflow, above
            )
            # For any table, no policy on the grid averages less than the least Bellman residual.
            residual = cost - (targets - values).min()
            if residual <= 1e-6 * cost + 2 * _RESTART * values[-1] < np.inf:
                break
            widths = len(bands) - above - 1, above
            totals = solve_banded(
                widths, bands, np.column_stack([stage, upper]), check_finite=False
            )
            cost, sent, tail = (_RESTART * totals[0]).tolist()
            values = (1 - _RESTART) * (totals[:, 0] - totals[0, 0])
        if tail <= _TAIL:
            return Solution(cost, sent, max(float(residual), 0.0), values, points)
        top, known = 2 * top, np.zeros(1)

"""A device's choice of plan: the one of least predicted cost, plus prices for what it holds.

`greedy`, `tuned` and the Q-agents all choose here. They differ in their `Outlook`.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.split import arrays as a
from mec_gym.split import spaces as seen
from mec_gym.split.arrays import Fixed
from mec_gym.split.physics import bit_rate, cpu_watts, radio_watts
from mec_gym.util.jit import bare, jit

# What is known of one queue: the weights of its value, and then those of its expected wait.
VALUE, WAIT, WEIGHTS = 0, 3, 8
_MOST_TASKS = 8  # of one step's arrivals that are followed one by one


class Outlook(NamedTuple):
    """What the devices expect. Device k reads only row k of `cpus`."""

    cpus: np.ndarray  # (K, WEIGHTS)
    stations: np.ndarray  # (M, 2, WEIGHTS): what each broadcasts of its uplink and its server
    margin: float = 0.0  # the share of the deadline to keep in hand
    doubt: float = 0.0  # how far a prediction may be off, as a share of its uncertain part
    binary: bool = False  # only the first and the last cut


def plain_weights(*shape: int) -> np.ndarray:
    """No prices, and a wait for all the work that is at a queue or on its way there."""
    weights = np.zeros((*shape, WEIGHTS))
    weights[..., WAIT : WAIT + 2] = 1.0
    return weights


@bare
def wait_features(ready: float, there: float, coming: float, step: float) -> tuple[float, ...]:
    """For a task that reaches a queue at `ready`.

    The last two allow for devices that decide in the same step, which the backlogs do not show.
    """
    sure, all_of_it = max(there - ready, 0.0), max(there + coming - ready, 0.0)
    return sure, all_of_it - sure, coming, step, step * (ready == 0)


@bare
def _wait(weights: np.ndarray, ready: float, there: float, coming: float, step: float) -> float:
    f0, f1, f2, f3, f4 = wait_features(ready, there, coming, step)
    wait = weights[WAIT] * f0 + weights[WAIT + 1] * f1 + weights[WAIT + 2] * f2
    return max(wait + weights[WAIT + 3] * f3 + weights[WAIT + 4] * f4, 0.0)


@bare
def _added_value(weights: np.ndarray, backlog: float, held: float, step: float) -> float:
    """The integral, over the `held` seconds, of the price of one more."""
    slope = (weights[VALUE + 1] * held / 2 + weights[VALUE + 2] * backlog) / step
    return held * (weights[VALUE] + slope)


@bare
def _risk(late: float, spread: float) -> float:
    """The chance of missing the deadline, if the prediction is `late` seconds beyond it."""
    if abs(late) >= 10 * spread:
        return 1.0 if late > 0 else 0.0
    return 1 / (1 + math.exp(-late / spread))


@bare
def _own_cost(
    hardware: np.ndarray, outlook: Outlook, tasks: int, end: float, pace: float, uncertain: float
) -> float:
    """The mean cost of the latency and the drops of tasks that end `pace` apart from `end` on."""
    deadline, total, count = hardware[a.DEADLINE], 0.0, min(tasks, _MOST_TASKS)
    for j in range(count):
        own = end + pace * j * (tasks - 1) / max(count - 1, 1)
        risk = _risk(own - deadline * (1 - outlook.margin), outlook.doubt * uncertain)
        total += hardware[a.LATENCY_WEIGHT] * min(own, deadline) + hardware[a.DROP_COST] * risk
    return total / count


@bare
def _choose(
    fixed: Fixed, outlook: Outlook, k: int, row: np.ndarray, links: np.ndarray, plan: np.ndarray
) -> None:
    hardware, cuts, step = fixed.hardware[k], fixed.cuts[k], fixed.model[a.STEP]
    deadline, weight = hardware[a.DEADLINE], hardware[a.ENERGY_WEIGHT]
    tasks = int(min(max(row[seen.NEW_TASKS], 1.0), 255.0))
    backlog, best = seen.read_seconds(row[seen.CPU_BACKLOG], step), np.inf
    for cut in range(len(cuts)):
        if outlook.binary and cut > 0 and cuts[cut, a.UPLINK] > 0:
            continue
        for speed in range(len(fixed.speeds) if cuts[cut, a.CPU] > 0 else 1):
            computing = cuts[cut, a.CPU] / fixed.speeds[speed]
            begin = backlog if computing > 0 else 0.0
            ready, held = begin + computing, min(computing, max(deadline - begin, 0.0))
            base = weight * cpu_watts(fixed.hardware, k, fixed.speeds[speed]) * held
            base += _added_value(outlook.cpus[k], backlog, tasks * held, step) / tasks
            if base + hardware[a.LATENCY_WEIGHT] * min(ready, deadline) >= best:
                continue
            if cuts[cut, a.UPLINK] == 0:
                cost = base + _own_cost(hardware, outlook, tasks, ready, computing, 0.0)
                if cost < best:
                    best, plan[0], plan[1], plan[2], plan[3] = cost, cut, 0, speed, 0
                continue
            for r in range(len(links)):
                link, m = links[r], int(links[r, 4])
                uplink, server = outlook.stations[m, 0], outlook.stations[m, 1]
                start = ready + _wait(uplink, ready, link[a.AT_UPLINK], link[a.TO_UPLINK], step)
                serving = cuts[cut, a.SERVER] * (
                    1.0 if hardware[a.MEASURED] else fixed.stations[m, a.SLOWNESS]
                )
                for power in range(len(fixed.powers)):
                    sending = cuts[cut, a.UPLINK] / link[5 + power]
                    sent = start + sending
                    served = sent + _wait(server, sent, link[a.AT_SERVER], link[a.TO_SERVER], step)
                    on_air = min(sending, max(deadline - start, 0.0))
                    on_server = min(serving, max(deadline - served, 0.0))
                    cost = (
                        base
                        + weight
                        * radio_watts(fixed.model, fixed.hardware, k, fixed.powers[power])
                        * on_air
                    )
                    cost += (
                        fixed.model[a.SERVER_WEIGHT] * fixed.stations[m, a.SERVER_WATTS] * on_server
                    )
                    cost += _added_value(uplink, start - ready, tasks * on_air, step) / tasks
                    cost += _added_value(server, served - sent, tasks * on_server, step) / tasks
                    pace = max(computing, sending, serving)
                    cost += _own_cost(
                        hardware, outlook, tasks, served + serving, pace, served - ready
                    )
                    if cost < best:
                        best, plan[0], plan[1], plan[2], plan[3] = cost, cut, r, speed, power


@bare
def read_links(fixed: Fixed, row: np.ndarray, links: np.ndarray) -> None:
    """For each link: its four backlogs, its server, and its bit rate at each power."""
    for r in range(len(links)):
        at = seen.FIRST_LINK + r * seen.PER_LINK
        m, snr = (
            seen.read_station(row[at + seen.NUMBER], len(fixed.stations)),
            seen.read_snr(row[at + seen.SNR]),
        )
        for j in range(4):
            links[r, j] = seen.read_seconds(row[at + seen.BACKLOGS + j], fixed.model[a.STEP])
        links[r, 4] = m
        for power, share in enumerate(fixed.powers):
            links[r, 5 + power] = bit_rate(
                fixed.stations[m, a.BANDWIDTH], share * snr, fixed.model[a.SNR_GAP]
            )


@jit
def choose(fixed: Fixed, outlook: Outlook, reach: int, rows: np.ndarray, first: int) -> np.ndarray:
    """The plans (B, J, 4) of J devices from `first` on, for their observations (B, J, W)."""
    plans = np.zeros((*rows.shape[:2], 4), np.int64)
    links = np.empty((reach, 5 + len(fixed.powers)))
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            if rows[i, j, seen.NEW_TASKS] > 0:
                read_links(fixed, rows[i, j], links)
                _choose(fixed, outlook, first + j, rows[i, j], links, plans[i, j])
    return plans

"""Searches for the price of a sent task that gives the highest bound.

Every price gives a valid bound. The best makes the devices send what the server would take.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq

from mec_agents.queues.bounds import gain_ladder
from mec_agents.queues.bounds.coverage import naming_overload, server_overload
from mec_agents.queues.bounds.device_solver import Solution, estimate, solve
from mec_agents.queues.bounds.gain_ladder import Family
from mec_agents.queues.bounds.meter import Meter
from mec_agents.queues.hardware import Server

_SAMPLE = 24  # devices of a kind that stand for the rest in the first search for the price
_PRICE_TOLERANCE = 1e-4  # The search ends when another price could add less than this share,
_MAX_PRICES = 16  # or after this many.
# For the progress that is shown: what one price takes of the time that is left.
_COARSE_SHARE = 0.03
_FINE_SHARE = 0.7


@dataclass(frozen=True)
class Trial:
    """All devices, solved at one price."""

    price: float
    floor: float  # the bound at this price
    ceiling: float  # the same, from the costs of the devices' policies
    sent: float  # by those policies,
    spent: float  # and what they cost without the price
    solutions: list[Solution]


def _supply(server: Server, price: float) -> float:
    """The load, within its capacity, at which the server's marginal cost is `price`."""
    if server.cube == 0:
        return server.max_tasks
    return min(((price - server.queue_weight) / (3 * server.cube)) ** 0.5, server.max_tasks)


def server_cost(server: Server, load: float) -> float:
    return server.queue_weight * load + server.cube * load**3


def _first_price(families: list[Family], server: Server, meter: Meter) -> float:
    """The price at which a sample of devices, on coarse grids, send what the server would take."""
    sample = [
        (family, position, count)
        for family in families
        for position, count in gain_ladder.sample(family, _SAMPLE)
    ]
    latest: dict[int, Solution] = {}

    @lru_cache
    def demand(price: float) -> float:
        meter.start_round(_COARSE_SHARE, len(sample))
        sent = 0.0
        for i, (family, position, count) in enumerate(sample):
            with naming_overload(family, position):
                latest[i] = estimate(family.kind, family.snrs[position], price, latest.get(i))
            sent += count * latest[i].sent
            meter.count_solution()
        return sent

    def excess(price: float) -> float:
        return demand(price) - _supply(server, price)

    low = server.queue_weight
    high = 2 * low
    if excess(low) <= 0:
        return low
    dearest = max(f.kind.device.cube + f.kind.device.queue_weight for f in families)
    while excess(high) > 0:
        if high > 1e9 * (server.queue_weight + dearest):
            raise server_overload(demand(high), server)
        low = high
        high *= 2
    return float(brentq(excess, low, high, xtol=1e-4 * low))


def _try(families: list[Family], server: Server, price: float, meter: Meter) -> Trial:
    def solve_one(family: Family, position: int) -> Solution:
        with naming_overload(family, position):
            solution = solve(family.kind, family.snrs[position], price)
        meter.count_solution()
        return solution

    meter.start_round(_FINE_SHARE, gain_ladder.most_rungs(families))
    below, above = gain_ladder.climb(families, solve_one)
    load = _supply(server, price)
    rest = server_cost(server, load) - price * load
    floor = sum(solution.floor for solution in above) + rest
    cost = sum(solution.cost for solution in below)
    sent = sum(solution.sent for solution in below)
    return Trial(price, floor, cost + rest, sent, cost - price * sent, below)


def _ceiling(trials: list[Trial], server: Server) -> float:
    """No price gives a bound above the cost of a mixture of policies that the server can carry."""
    costs = [np.inf]
    for few, many in itertools.product(trials, repeat=2):
        if few.sent <= min(many.sent, server.max_tasks):
            more = many.sent - few.sent
            most = min((server.max_tasks - few.sent) / more, 1.0) if more else 0.0
            for share in np.linspace(0, most, 65).tolist():
                spent = few.spent + share * (many.spent - few.spent)
                costs.append(spent + server_cost(server, few.sent + share * more))
    return min(costs)


def _next_price(trials: list[Trial], server: Server) -> float:
    excess = {trial.price: trial.sent - _supply(server, trial.price) for trial in trials}
    low = max((price for price in excess if excess[price] > 0), default=None)
    high = min((price for price in excess if excess[price] <= 0), default=None)
    if low is not None and high is not None:
        return low + (high - low) * min(max(excess[low] / (excess[low] - excess[high]), 0.2), 0.8)
    # Step out ever further, but not past the server's marginal cost, where the excess changes sign.
    last = trials[-1]
    factor = 1 + 0.01 * 4 ** len(trials)
    marginal = server.queue_weight + 3 * server.cube * last.sent**2
    if low is None:
        return max(last.price / factor, marginal)
    return min(last.price * factor, marginal if last.sent <= server.max_tasks else np.inf)


def search(families: list[Family], server: Server, meter: Meter) -> tuple[Trial, float]:
    """The trial with the highest bound, and a cost that no price's bound is above."""
    trials = [_try(families, server, _first_price(families, server, meter), meter)]
    while True:
        best = max(trials, key=lambda trial: trial.floor)
        ceiling = _ceiling(trials, server)
        enough = max(_PRICE_TOLERANCE * best.ceiling, 0.5 * (best.ceiling - best.floor))
        if ceiling - best.ceiling <= enough or len(trials) == _MAX_PRICES:
            break
        price = _next_price(trials, server)
        if any(price == trial.price for trial in trials):
            break
        trials.append(_try(families, server, price, meter))
    if ceiling == np.inf:
        raise server_overload(min(trial.sent for trial in trials), server)
    return best, ceiling

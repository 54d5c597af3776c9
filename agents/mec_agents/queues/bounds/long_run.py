"""A lower bound on the long-run cost of every policy. docs/bound.md derives it."""

import dataclasses
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq

from mec_agents.core.bound import NoBoundError
from mec_agents.queues import hardware
from mec_agents.queues.bounds import gain_ladder
from mec_agents.queues.bounds.device_grid import channel
from mec_agents.queues.bounds.device_solver import (
    Kind,
    Solution,
    TooLargeError,
    estimate,
    solve,
)
from mec_agents.queues.bounds.gain_ladder import Family
from mec_agents.queues.bounds.meter import Meter, Progress
from mec_agents.queues.hardware import Server
from mec_gym import MecConfig
from mec_gym.queues.arrays import hardware_of

_MAX_KINDS = 2000
_SAMPLE = 24  # devices of a kind that stand for the rest in the first search for the price
_PRICE_TOLERANCE = 1e-4  # The search ends when another price could add less than this share,
_MAX_PRICES = 16  # or after this many.
_MOST_KNOWN = 16
# For the progress that is shown: what one price takes of the time that is left.
_COARSE_SHARE = 0.03
_FINE_SHARE = 0.7


@dataclass(frozen=True)
class Bound:
    """No policy's long-run cost per block is below `cost`."""

    cost: float
    price: float  # of a task sent to the server
    error: float  # With no rounding, the bound would be between `cost` and ``cost + error``.
    head_start: float = 0.0  # an estimate of the total cost that an episode saves by starting empty


@dataclass(frozen=True)
class _Trial:
    """All devices, solved at one price."""

    price: float
    floor: float  # the bound at this price
    ceiling: float  # the same, from the costs of the devices' policies
    sent: float  # by those policies,
    spent: float  # and what they cost without the price
    solutions: list[Solution]


_known: dict[MecConfig, tuple[Bound, list[Solution]]] = {}  # the latest results, oldest first


def solved(config: MecConfig, *, progress: Progress | None = None) -> tuple[Bound, list[Solution]]:
    """The bound, and each device's solution at its price.

    `progress` is called as it goes with an estimate of the share done, which rises to 1.
    """
    if config.dynamics != "conserving":
        raise NoBoundError(
            "no bound for dynamics='printed': it assumes that offloaded work leaves the device; "
            "use dynamics='conserving'"
        )
    if config.channel_source is not None or config.arrival_source is not None:
        raise NoBoundError(
            "no bound with a channel_source or arrival_source: it assumes independent draws"
        )
    # The bound does not depend on these fields.
    problem = dataclasses.replace(config, horizon=1, discount=0.5, per_slot_rates=False)
    result = _known.pop(problem, None) or _search(problem, Meter(progress))
    _known[problem] = result
    for oldest in list(_known)[:-_MOST_KNOWN]:
        _known.pop(oldest, None)
    if progress is not None:
        progress(1.0)
    return result


def _families(config: MecConfig) -> list[Family]:
    probs = hardware_of(config).arrival_prob  # as they are drawn
    kinds = list(map(Kind, hardware.devices(config), probs.tolist()))
    if (count := len(set(kinds))) > _MAX_KINDS:
        raise NoBoundError(
            f"no bound for {count:,} kinds of device: the limit is {_MAX_KINDS:,}, as devices that "
            "differ in more than their mean gain are solved apart"
        )
    return gain_ladder.families(kinds, config.mean_gain() * config.per_device("max_power_w"))


def _check_weights(families: list[Family], server: Server) -> None:
    least = min(family.kind.device.queue_weight for family in families)
    for name, weight in ("device", least), ("server", server.queue_weight):
        if weight == 0:
            raise NoBoundError(
                f"no bound with {name}_queue_weight=0: work could wait for ever at no cost"
            )


def _check_load(families: list[Family], server: Server) -> None:
    forced = 0.0
    for family in sorted(families, key=lambda family: family.members[0]):
        device, prob = family.kind
        weakest = channel(device, family.snrs[0], 16)
        carried = weakest.chances @ [hardware.largest_share(device, s) for s in weakest.means]
        load, limit = prob * device.slots, device.max_tasks + carried
        if load >= limit:
            raise NoBoundError(
                f"no bound: device {family.members[0]} is overloaded, with {load:.3g} tasks a "
                f"block against at most {limit:.3g} computed and sent; lower arrival_prob or raise "
                "device_max_hz"
            )
        forced += len(family.members) * max(load - device.max_tasks, 0.0)
    if forced >= server.max_tasks:
        raise _server_overload(forced, server)


def _server_overload(load: float, server: Server) -> NoBoundError:
    return NoBoundError(
        f"no bound: the server is overloaded, with at least {load:.3g} tasks a block against "
        f"{server.max_tasks:.3g}; lower arrival_prob or raise server_max_hz"
    )


@contextmanager
def _naming(family: Family, position: int) -> Iterator[None]:
    try:
        yield
    except TooLargeError as error:
        raise NoBoundError(
            f"no bound: device {family.members[position]} is overloaded or too near it ({error}); "
            "lower arrival_prob or raise device_max_hz"
        ) from None


def _supply(server: Server, price: float) -> float:
    """The load, within its capacity, at which the server's marginal cost is `price`."""
    if server.cube == 0:
        return server.max_tasks
    return min(((price - server.queue_weight) / (3 * server.cube)) ** 0.5, server.max_tasks)


def _server_cost(server: Server, load: float) -> float:
    return server.queue_weight * load + server.cube * load**3


def _first_price(families: list[Family], server: Server, meter: Meter) -> float:
    """The price at which a sample of devices, on coarse grids, send what the server would take."""
    sample = [(f, *part) for f in families for part in gain_ladder.sample(f, _SAMPLE)]
    latest: dict[int, Solution] = {}

    @lru_cache
    def demand(price: float) -> float:
        meter.start_round(_COARSE_SHARE, len(sample))
        for i, (family, position, _) in enumerate(sample):
            with _naming(family, position):
                latest[i] = estimate(family.kind, family.snrs[position], price, latest.get(i))
            meter.count_solution()
        return sum(count * latest[i].sent for i, (*_, count) in enumerate(sample))

    def excess(price: float) -> float:
        return demand(price) - _supply(server, price)

    low, high = server.queue_weight, 2 * server.queue_weight
    if excess(low) <= 0:
        return low
    dearest = max(f.kind.device.cube + f.kind.device.queue_weight for f in families)
    while excess(high) > 0:
        if high > 1e9 * (server.queue_weight + dearest):
            raise _server_overload(demand(high), server)
        low, high = high, 2 * high
    return float(brentq(excess, low, high, xtol=1e-4 * low))


def _try(families: list[Family], server: Server, price: float, meter: Meter) -> _Trial:
    def solve_one(family: Family, position: int) -> Solution:
        with _naming(family, position):
            solution = solve(family.kind, family.snrs[position], price)
        meter.count_solution()
        return solution

    meter.start_round(_FINE_SHARE, gain_ladder.most_rungs(families))
    below, above = gain_ladder.climb(families, solve_one)
    load = _supply(server, price)
    rest = _server_cost(server, load) - price * load
    floor = sum(solution.floor for solution in above) + rest
    cost, sent = sum(s.cost for s in below), sum(s.sent for s in below)
    return _Trial(price, floor, cost + rest, sent, cost - price * sent, below)


def _ceiling(trials: list[_Trial], server: Server) -> float:
    """No price gives a bound above the cost of a mixture of policies that the server can carry."""
    costs = [np.inf]
    for few, many in itertools.product(trials, repeat=2):
        if few.sent <= min(many.sent, server.max_tasks):
            more = many.sent - few.sent
            most = min((server.max_tasks - few.sent) / more, 1.0) if more else 0.0
            costs += [
                few.spent
                + share * (many.spent - few.spent)
                + _server_cost(server, few.sent + share * more)
                for share in np.linspace(0, most, 65).tolist()
            ]
    return min(costs)


def _next_price(trials: list[_Trial], server: Server) -> float:
    excess = {trial.price: trial.sent - _supply(server, trial.price) for trial in trials}
    low = max((price for price in excess if excess[price] > 0), default=None)
    high = min((price for price in excess if excess[price] <= 0), default=None)
    if low is not None and high is not None:
        return low + (high - low) * min(max(excess[low] / (excess[low] - excess[high]), 0.2), 0.8)
    # Step out ever further, but not past the server's marginal cost, where the excess changes sign.
    last, factor = trials[-1], 1 + 0.01 * 4 ** len(trials)
    marginal = server.queue_weight + 3 * server.cube * last.sent**2
    if low is None:
        return max(last.price / factor, marginal)
    return min(last.price * factor, marginal if last.sent <= server.max_tasks else np.inf)


def _head_start(trial: _Trial, server: Server) -> float:
    """The devices' relative values, the server's idle first block, and the backlog it builds."""
    variance = sum(solution.sent * max(1 - solution.sent, 0.0) for solution in trial.solutions)
    # A server with dear energy holds work back to even out its rate. For a Brownian load, the
    # best mean backlog is 2/3 of the first zero of Airy's function, on this scale. About one
    # deviation of it is the last block's load, which is there anyway.
    scale = (3 * server.cube * trial.sent * variance**2 / server.queue_weight) ** (1 / 3)
    backlog = max(2 / 3 * 2.338 * scale - variance**0.5, 0.0)
    devices = sum(solution.head_start for solution in trial.solutions)
    return devices + _server_cost(server, trial.sent) + trial.price * backlog


def _search(config: MecConfig, meter: Meter) -> tuple[Bound, list[Solution]]:
    families, server = _families(config), hardware.server(config)
    _check_weights(families, server)
    _check_load(families, server)

    # Every price gives a valid bound. The best makes the devices send what the server would take.
    trials = [_try(families, server, _first_price(families, server, meter), meter)]
    while True:
        best, ceiling = max(trials, key=lambda trial: trial.floor), _ceiling(trials, server)
        enough = max(_PRICE_TOLERANCE * best.ceiling, 0.5 * (best.ceiling - best.floor))
        if ceiling - best.ceiling <= enough or len(trials) == _MAX_PRICES:
            break
        price = _next_price(trials, server)
        if any(price == trial.price for trial in trials):
            break
        trials.append(_try(families, server, price, meter))
    if ceiling == np.inf:
        raise _server_overload(min(trial.sent for trial in trials), server)
    cost = max(best.floor, 0.0)
    bound = Bound(cost, best.price, max(ceiling - cost, 0.0), _head_start(best, server))
    return bound, best.solutions

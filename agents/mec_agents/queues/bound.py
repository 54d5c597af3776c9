"""A lower bound on the long-run cost of every policy. docs/bound.md derives it."""

import dataclasses
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from os import PathLike

import numpy as np
from scipy.optimize import brentq

from mec_agents.queues import hardware
from mec_agents.queues.device_solver import (
    NoBoundError,
    Solution,
    TooLargeError,
    solve,
    typical_snrs,
)
from mec_agents.queues.hardware import Device, Server
from mec_gym import MecConfig
from mec_gym.catalog.scenarios import resolve

_TOLERANCE = 5e-4  # A device's grid is refined until its cost moves by less than this share,
_FINEST = 64  # or until it has this many points to a task.
_MAX_KINDS = 2000

Kind = tuple[Device, float, float]  # hardware, arrival probability, mean SNR at full power


@dataclass(frozen=True)
class Bound:
    """No policy's long-run cost per block is below `cost`."""

    cost: float  # `error` is already taken off
    price: float  # of a task sent to the server
    error: float  # an estimate: the exact bound is between `cost` and ``cost + error``


def lower_bound(config: MecConfig | str | PathLike[str] | None = None) -> Bound:
    """The bound for a configuration or scenario. Raises `NoBoundError` if it is not covered."""
    return solved(resolve(config, None, {}))[0]


def solved(config: MecConfig) -> tuple[Bound, list[Solution]]:
    """The bound, and each device's solution at its price."""
    if config.dynamics != "conserving":
        raise NoBoundError(
            "no bound for dynamics='printed': it assumes that offloaded work leaves the device; "
            "use dynamics='conserving'"
        )
    if config.channel_source is not None or config.arrival_source is not None:
        raise NoBoundError(
            "no bound with a channel_source or arrival_source: it assumes independent draws"
        )
    for name in ("device_queue_weight", "server_queue_weight"):
        if getattr(config, name) == 0:
            raise NoBoundError(f"no bound with {name}=0: work could wait for ever at no cost")
    return _solved(dataclasses.replace(config, horizon=1, discount=0.5, per_slot_rates=False))


def _check_load(kinds: list[Kind], server: Server) -> None:
    forced = 0.0
    for k, (device, prob, snr) in enumerate(kinds):
        carried = np.mean([hardware.largest_share(device, s) for s in typical_snrs(snr, 64)])
        load, limit = prob * device.slots, device.max_tasks + carried
        if load >= limit:
            raise NoBoundError(
                f"no bound: device {k} is overloaded, with {load:.3g} tasks a block against at "
                f"most {limit:.3g} computed and sent; lower arrival_prob or raise device_max_hz"
            )
        forced += max(load - device.max_tasks, 0.0)
    if forced >= server.max_tasks:
        raise _server_overload(forced, server)


def _server_overload(load: float, server: Server) -> NoBoundError:
    return NoBoundError(
        f"no bound: the server is overloaded, with at least {load:.3g} tasks a block against "
        f"{server.max_tasks:.3g}; lower arrival_prob or raise server_max_hz"
    )


def _supply(server: Server, price: float) -> float:
    """The load, within its capacity, at which the server's marginal cost is `price`."""
    if server.cube == 0:
        return server.max_tasks
    return min(((price - server.queue_weight) / (3 * server.cube)) ** 0.5, server.max_tasks)


def _refine(kind: Kind, price: float, coarse: Solution) -> tuple[Solution, float]:
    """A fine solution, and how far its cost can be above the continuous problem's."""
    previous = solve(*kind, price, coarse.points // 2, coarse)
    solution = coarse
    while solution.points < _FINEST and (
        solution is coarse or abs(solution.cost - previous.cost) > _TOLERANCE * solution.cost
    ):
        try:
            previous, solution = solution, solve(*kind, price, 2 * solution.points, solution)
        except TooLargeError:
            break
    # The grid's error falls at least in proportion to its step, so the last change covers the rest.
    return solution, abs(solution.cost - previous.cost) + solution.residual


@lru_cache(maxsize=16)
def _solved(config: MecConfig) -> tuple[Bound, list[Solution]]:
    server = hardware.server(config)
    snrs = config.mean_gain() * config.per_device("max_power_w")
    probs = config.per_device("arrival_prob")
    kinds = list(zip(hardware.devices(config), probs.tolist(), snrs.tolist(), strict=True))
    counts = Counter(kinds)
    if len(counts) > _MAX_KINDS:
        raise NoBoundError(
            f"no bound for {len(counts):,} different devices: the limit is {_MAX_KINDS:,}, "
            "as each is solved on its own"
        )
    _check_load(kinds, server)
    points = 8 if config.slots_per_block <= 12 else 4
    latest: dict[Kind, Solution] = {}

    def demand(price: float) -> float:
        for kind in counts:
            try:
                latest[kind] = solve(*kind, price, points, latest.get(kind))
            except TooLargeError as error:
                raise NoBoundError(
                    f"no bound: device {kinds.index(kind)} is overloaded or too near it ({error}); "
                    "lower arrival_prob or raise device_max_hz"
                ) from None
        return sum(count * latest[kind].sent for kind, count in counts.items())

    @lru_cache
    def excess(price: float) -> float:
        return demand(price) - _supply(server, price)

    # Every price gives a valid bound. The best makes the devices send what the server would take.
    price = low = server.queue_weight
    if excess(low) > 0:
        high = 2 * low
        while excess(high) > 0:
            if high > 1e9 * (server.queue_weight + max(d.cube + d.queue_weight for d, *_ in kinds)):
                raise _server_overload(demand(high), server)
            low, high = high, 2 * high
        price = brentq(excess, low, high, xtol=1e-4 * low)
    demand(price)

    fine = {kind: _refine(kind, price, latest[kind]) for kind in counts}
    load = _supply(server, price)
    cost = (server.queue_weight - price) * load + server.cube * load**3
    cost += sum(count * fine[kind][0].cost for kind, count in counts.items())
    error = sum(count * fine[kind][1] for kind, count in counts.items())
    bound = Bound(max(float(cost - error), 0.0), float(price), float(error))
    return bound, [fine[kind][0] for kind in kinds]

"""A lower bound on the long-run cost of every policy. docs/bound.md derives it."""

import dataclasses
from dataclasses import dataclass

from mec_agents.queues import hardware
from mec_agents.queues.bounds import coverage, gain_ladder, price_search
from mec_agents.queues.bounds.device_solver import Kind, Solution
from mec_agents.queues.bounds.gain_ladder import Family
from mec_agents.queues.bounds.meter import Meter, Progress
from mec_agents.queues.bounds.price_search import Trial, server_cost
from mec_agents.queues.hardware import Server
from mec_gym import MecConfig
from mec_gym.queues.arrays import hardware_of

_MOST_KNOWN = 16


@dataclass(frozen=True)
class Bound:
    """No policy's long-run cost per step is below `cost`."""

    cost: float
    price: float  # of a task sent to the server
    error: float  # With no rounding, the bound would be between `cost` and ``cost + error``.
    head_start: float = 0.0  # an estimate of the total cost that an episode saves by starting empty


_known: dict[MecConfig, tuple[Bound, list[Solution]]] = {}  # the latest results, oldest first


def solved(config: MecConfig, *, progress: Progress | None = None) -> tuple[Bound, list[Solution]]:
    """The bound, and each device's solution at its price.

    `progress` is called as it goes with an estimate of the share done, which rises to 1.
    """
    coverage.check_assumptions(config)
    # The bound does not depend on these fields.
    problem = dataclasses.replace(config, horizon=1, discount=0.5, per_slot_rates=False)
    result = _known.pop(problem, None) or _solve(problem, Meter(progress))
    _known[problem] = result
    for oldest in list(_known)[:-_MOST_KNOWN]:
        _known.pop(oldest, None)
    if progress is not None:
        progress(1.0)
    return result


def _solve(config: MecConfig, meter: Meter) -> tuple[Bound, list[Solution]]:
    families = _families(config)
    server = hardware.server(config)
    coverage.check_system(families, server)
    best, ceiling = price_search.search(families, server, meter)
    cost = max(best.floor, 0.0)
    bound = Bound(cost, best.price, max(ceiling - cost, 0.0), _head_start(best, server))
    return bound, best.solutions


def _families(config: MecConfig) -> list[Family]:
    given = hardware_of(config)
    kinds = [
        Kind(device, arrival_prob)
        for device, arrival_prob in zip(
            hardware.devices(config), given.arrival_prob.tolist(), strict=True
        )
    ]
    return gain_ladder.families(kinds, given.mean_gain * given.max_power)


def _head_start(trial: Trial, server: Server) -> float:
    """The devices' relative values, the server's idle first step, and the backlog it builds."""
    variance = sum(solution.sent * max(1 - solution.sent, 0.0) for solution in trial.solutions)
    # A server with dear energy holds work back to even out its rate. For a Brownian load, the
    # best mean backlog is 2/3 of the first zero of Airy's function, on this scale. About one
    # deviation of it is the last step's load, which is there anyway.
    scale = (3 * server.cube * trial.sent * variance**2 / server.queue_weight) ** (1 / 3)
    backlog = max(2 / 3 * 2.338 * scale - variance**0.5, 0.0)
    devices = sum(solution.head_start for solution in trial.solutions)
    return devices + server_cost(server, trial.sent) + trial.price * backlog

"""Raises the prices of an episode's slices of time until the bound stops rising."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mec_agents.core.bound import NoBoundError
from mec_agents.core.seeds import FIRST_SEED
from mec_agents.split.bounds import schedules
from mec_agents.split.bounds.schedules import Episode
from mec_gym.core.config import for_evaluation
from mec_gym.core.feed import expected_tasks
from mec_gym.split import arrays as a
from mec_gym.split.arrays import Fixed
from mec_gym.split.config import SplitConfig
from mec_gym.split.model import MODEL
from mec_gym.util import checks
from mec_gym.util.jit import jit

_SLICES = 288  # to the shortest deadline, roughly
_MOST_SLICES = 4096  # to the longest
_ROUNDS = 60
_MOMENTUM = 0.7
_STEP = 1.5  # of the first round, in units of what a slice of delay costs a task
_EPISODES, _USUAL_TASKS, _MOST_TASKS = 4, 22_000, 100_000  # by default


@dataclass(frozen=True)
class EpisodeBound:
    """On standard episode i, no policy's mean cost per step is below ``episode_costs[i]``."""

    cost: float  # their mean
    episode_costs: tuple[float, ...]


def record(config: SplitConfig, seed: int, slices: int) -> Episode:
    simulator, states = MODEL.make(config), []
    simulator.start(seed)
    for _ in range(config.horizon):
        states.append(simulator.state(0))
        simulator.step(np.zeros((1, simulator.spaces.action.size)))
    arrivals = np.array([state.arrivals[:, 0] for state in states])
    born, device = (
        np.repeat(own, arrivals[arrivals > 0]).astype(np.int64) for own in np.nonzero(arrivals)
    )
    gains, sites = (
        np.array([getattr(state, name) for state in states]) for name in ("channel_gain", "servers")
    )
    return Episode(born, device, gains, sites, slices)


def _alone(fixed: Fixed, episode: Episode) -> np.ndarray:
    """Whether no other task can be under way in a task's lifetime."""
    ends = episode.born + fixed.hardware[episode.device, a.DEADLINE] / fixed.model[a.STEP]
    earlier = np.maximum.accumulate(np.append(-1.0, ends))[:-1]
    return (earlier <= episode.born) & (ends <= np.append(episode.born[1:], np.inf))


@jit
def _prepare(
    fixed: Fixed, episode: Episode, tasks: np.ndarray, steps: int
) -> tuple[np.ndarray, ...]:
    """What no price changes: each task's rates, and its plans' free costs, with their order."""
    shape = (fixed.cuts.shape[1], episode.gains.shape[2], len(fixed.powers))
    rates, free = np.empty((len(tasks), *shape[1:], steps)), np.empty((len(tasks), *shape))
    order = np.empty((len(tasks), shape[0] * shape[1] * shape[2]), np.int32)
    for i, task in enumerate(tasks):
        own = schedules.rates_of(fixed, episode, task)
        for t in range(steps):
            rates[i, :, :, t] = own[:, :, min(t, own.shape[2] - 1)]
        free[i] = schedules.free_costs(fixed, episode, task, own)
        order[i] = np.argsort(free[i].ravel())
    return rates, free, order


@jit
def _respond(
    fixed: Fixed,
    episode: Episode,
    tasks: np.ndarray,
    prepared: tuple[np.ndarray, ...],
    prices: np.ndarray,
    use: np.ndarray,
) -> float:
    """The bound at these prices. `use` gets the number of tasks that hold each slice."""
    rates, free, order = prepared
    room = rates.shape[3] * episode.slices + 2
    values, marks, stays = (
        np.zeros((3, room)),
        np.zeros((4, room), np.int64),
        np.zeros((3, 3), np.int64),
    )
    paid = np.zeros((len(prices), prices.shape[1] + 1))
    for queue in range(len(prices)):
        paid[queue, 1:] = np.cumsum(prices[queue])
    use[:], total = 0.0, -paid[:, -1].sum()
    for i, task in enumerate(tasks):
        total += schedules.cheapest(
            fixed, episode, task, rates[i], free[i], order[i], paid, values, marks, stays
        )
        offset = episode.born[task] * episode.slices
        for stage in range(3):
            use[stays[stage, 0], offset + stays[stage, 1] : offset + stays[stage, 2]] += 1.0
    return total


@jit
def _raise(
    prices: np.ndarray, drift: np.ndarray, use: np.ndarray, step: float, momentum: float
) -> None:
    for queue in range(len(prices)):
        for j in range(prices.shape[1]):
            drift[queue, j] = momentum * drift[queue, j] + (1 - momentum) * (use[queue, j] - 1.0)
            prices[queue, j] = max(prices[queue, j] + step * drift[queue, j], 0.0)


def episode_bound(config: SplitConfig, seed: int) -> float:
    """No policy's mean cost per step on the episode with this seed is lower."""
    fixed, deadlines = a.fixed(config), config.per_device("deadline_s") / config.step_seconds
    steps = min(int(deadlines.max()) + 1, config.horizon)
    slices = max(min(round(_SLICES / max(deadlines.min(), 1)), _MOST_SLICES // steps), 1)
    shape = (config.num_devices + 2 * config.num_servers, config.horizon * slices)
    each = config.reach * len(config.powers) * (8 * steps + 12 * config.num_cuts)
    try:
        checks.check_memory(
            "the bound", 32 * math.prod(shape) + each * expected_tasks(config), "lower horizon"
        )
    except ValueError as error:
        raise NoBoundError(f"no bound: {error}") from None
    episode = record(config, seed, slices)
    alone = _alone(fixed, episode)
    exact = sum(
        schedules.cost_alone(fixed, episode, task) for task in np.flatnonzero(alone).tolist()
    )
    tasks = np.flatnonzero(~alone)
    prepared, (prices, drift, use) = _prepare(fixed, episode, tasks, steps), np.zeros((3, *shape))
    own = fixed.hardware
    scale = (
        (own[:, a.LATENCY_WEIGHT] + own[:, a.DROP_COST] / own[:, a.DEADLINE]).mean()
        * config.step_seconds
        / slices
    )
    best = 0.0
    for done in range(_ROUNDS if len(tasks) else 0):
        best = max(best, _respond(fixed, episode, tasks, prepared, prices, use))
        _raise(prices, drift, use, _STEP * scale * (1 - done / _ROUNDS) ** 2, _MOMENTUM)
    return (best + exact) / config.horizon


def usual_episodes(config: SplitConfig) -> int:
    """How many episodes the bound is computed on by default."""
    if (tasks := expected_tasks(for_evaluation(config))) > _MOST_TASKS:
        raise NoBoundError(
            f"no bound by default for episodes of about {tasks:,.0f} tasks, as it would take very "
            "long; lower horizon, or ask for a number of episodes for the bound"
        )
    return int(np.clip(_USUAL_TASKS // max(tasks, 1), 2, _EPISODES))


@lru_cache(maxsize=256)
def _standard(config: SplitConfig, episode: int) -> float:
    return episode_bound(config, FIRST_SEED + episode)


def solved(config: SplitConfig, episodes: int) -> EpisodeBound:
    config = for_evaluation(config)
    # A user's source may be unhashable, or may have changed since the last call.
    sources = config.channel_source, config.arrival_source
    ours = all(type(own).__module__.partition(".")[0] in ("builtins", "mec_gym") for own in sources)
    costs = tuple(
        (_standard if ours else _standard.__wrapped__)(config, episode)
        for episode in range(episodes)
    )
    return EpisodeBound(sum(costs) / episodes, costs)

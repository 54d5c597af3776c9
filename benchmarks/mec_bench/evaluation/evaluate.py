"""Evaluates any policy on the standard episodes."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import numpy as np

from mec_agents import Agent, NoBoundError, lower_bound
from mec_bench.evaluation import policies
from mec_bench.evaluation.caveats import caveats, half_width
from mec_bench.evaluation.latency import TASK_COLUMNS, Latency, LatencyTally, task_rows
from mec_bench.output.csv_files import csv_writer
from mec_gym.catalog.models import model_of
from mec_gym.catalog.scenarios import resolve
from mec_gym.core.config import Config
from mec_gym.envs.vector import MecVectorEnv
from mec_gym.util import checks

# Episode i has the seed FIRST_SEED + i. Training seeds stay near or below 2**32.
FIRST_SEED = 2**40
FIRST_TUNING_SEED = 2**41
EPISODES = 100
MAX_EPISODES = 10**7
_BATCH_BYTES = 2**28


def gap_to(bound: float | None, cost: float) -> float | None:
    return cost / bound - 1 if bound else None


@dataclass(frozen=True)
class Evaluation:
    """A policy's results. The 95% intervals are the mean plus or minus the ``ci95`` value."""

    episode_costs: np.ndarray = field(repr=False)  # each episode's mean cost per block
    episode_discounted_costs: np.ndarray = field(repr=False)
    bound: float | None = None  # None if it does not cover the configuration,
    no_bound_reason: str | None = None  # and then this says why
    latency: Latency | None = None
    caveats: tuple[str, ...] = ()  # reasons not to take the gap at face value
    late_costs: np.ndarray | None = field(default=None, repr=False)  # in each last quarter

    @property
    def mean_cost(self) -> float:
        return float(self.episode_costs.mean())

    @property
    def ci95(self) -> float:
        return half_width(self.episode_costs)

    @property
    def discounted_cost(self) -> float:
        return float(self.episode_discounted_costs.mean())

    @property
    def discounted_ci95(self) -> float:
        return half_width(self.episode_discounted_costs)

    @property
    def gap(self) -> float | None:
        """``mean_cost / bound - 1``."""
        return gap_to(self.bound, self.mean_cost)

    def __str__(self) -> str:
        cost = f"cost per block {self.mean_cost:.5g} +/- {self.ci95:.2g}"
        if self.gap is None:
            return f"{cost}; {self.no_bound_reason or 'the bound is 0'}"
        gap = f"{cost}; gap {self.gap:+.2%} to the bound of {self.bound:.5g}"
        return gap + "".join(f" (caution: {caveat})" for caveat in self.caveats)


def simulate(
    policy: Any,
    config: Config,
    episodes: int,
    first_seed: int = FIRST_SEED,
    *,
    batched: bool = True,
    tally: LatencyTally | None = None,
    tasks_csv: str | PathLike[str] | None = None,
) -> Evaluation:
    """`evaluate` without the bound."""
    tracking = tally is not None
    if tracking:
        tasks = (
            episodes * config.horizon * config.slots_per_block * config.per_device("arrival_prob")
        )
        checks.check_memory("the tasks' latencies", 24 * tasks.sum(), "use fewer episodes")
    batch = (
        int(
            np.clip(
                _BATCH_BYTES // model_of(config).simulator.bytes_per_env(config, tracking), 1, 256
            )
        )
        if batched
        else 1
    )
    totals = np.zeros((3, episodes))
    quarter = max(config.horizon // 4, 1)
    with ExitStack() as stack:
        write = tasks_csv and stack.enter_context(csv_writer(tasks_csv, TASK_COLUMNS))
        for first in range(0, episodes, batch):
            own = totals[:, first : first + batch]
            envs = MecVectorEnv(own.shape[1], config, track_tasks=tracking)
            act = policies.actor(policy, config, batched)
            observations, _ = envs.reset(seed=first_seed + first)
            for block in range(config.horizon):
                observations, rewards, _, _, info = envs.step(act(observations))
                own[0] -= rewards
                own[1] -= config.discount**block * rewards
                if block >= config.horizon - quarter:
                    own[2] -= rewards
                if tally is not None:
                    tally.joules += float(sum(info[key].sum() for key in envs.simulator.joule_keys))
            if tally is None:
                continue
            for index in range(envs.num_envs):
                log = envs.tasks(index)
                tally.add(log)
                if write:
                    write(task_rows(first + index, log))
    return Evaluation(
        totals[0] / config.horizon,
        totals[1],
        latency=tally.report() if tally else None,
        late_costs=totals[2] / quarter,
    )


def evaluate(
    policy: Any,
    config: Any = None,
    *,
    episodes: int = EPISODES,
    batched: bool | None = None,
    latency: bool = False,
    deadline: float | None = None,
    tasks_csv: str | PathLike[str] | None = None,
) -> Evaluation:
    """Run a policy on the standard episodes, which no agent here trains on.

    Args:
        policy: One of our agents; a Stable-Baselines3 model; a callable from a central observation
            to a central action; or a dict of such policies, one for each PettingZoo agent.
        config: A configuration or scenario. By default an agent's own, or else ``"paper"``.
        episodes: How many; two or more.
        batched: Pass the policy many episodes' observations at once, which is much faster. By
            default only our agents and SB3 models get that; others see one episode after another.
        latency: Also follow every task, and fill in `Evaluation.latency`.
        deadline: Seconds that a task may take. Implies `latency`.
        tasks_csv: A file for one row per task. Implies `latency`.
    """
    if isinstance(policy, Agent):
        config = resolve(policy.config if config is None else config)
        policies.check_fits(policy, config)
    else:
        config = resolve(config)
    if deadline is not None:
        deadline = checks.number("deadline", deadline, 0.0, 1e18)
    tracking = checks.flag("latency", latency) or deadline is not None or tasks_csv is not None
    result = simulate(
        policy,
        config,
        checks.whole("episodes", episodes, 2, MAX_EPISODES),
        batched=policies.takes_batches(policy) if batched is None else batched,
        tally=LatencyTally(config.num_devices, deadline) if tracking else None,
        tasks_csv=tasks_csv,
    )
    try:
        bound = lower_bound(config)
    except NoBoundError as error:
        return replace(result, no_bound_reason=str(error))
    found = caveats(vars(bound), config.horizon, result.episode_costs, result.late_costs)
    return replace(result, bound=bound.cost, caveats=found)

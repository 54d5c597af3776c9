"""Plays a policy on numbered episodes, and adds up what the simulator charges."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from mec_agents.core.seeds import FIRST_SEED
from mec_bench.evaluation import origin, policies
from mec_bench.evaluation.latency import LatencyTally
from mec_bench.evaluation.result import Evaluation
from mec_gym.catalog.models import model_of
from mec_gym.core.config import Config, for_evaluation
from mec_gym.core.simulator import Simulator
from mec_gym.core.spaces import SERVER, Spaces

_BATCH_BYTES = 2**28


class _Meter:
    """Each episode's cost: in all, discounted, and in the last quarter."""

    def __init__(self, config: Config, episodes: int, tally: LatencyTally | None) -> None:
        self._config, self._tally = config, tally
        self._sums, self._quarter = np.zeros((3, episodes)), max(config.horizon // 4, 1)
        self.first = 0  # the episode that the simulator's first environment plays

    def step(self, simulator: Simulator, totals: np.ndarray) -> None:
        own, block = self._sums[:, self.first :][:, : simulator.num_envs], simulator.blocks[0] - 1
        own[0] -= totals[0]
        own[1] -= self._config.discount**block * totals[0]
        if block >= self._config.horizon - self._quarter:
            own[2] -= totals[0]
        if self._tally is not None:
            rows = [1 + simulator.info_keys.index(key) for key in simulator.joule_keys]
            self._tally.joules += float(totals[rows].sum())

    def end(self, simulator: Simulator) -> None:
        for index in range(simulator.num_envs if self._tally else 0):
            self._tally.add(self.first + index, simulator.tasks(index))  # type: ignore[union-attr]
        self.first += simulator.num_envs

    def result(self) -> Evaluation:
        return Evaluation(
            self._sums[0] / self._config.horizon,
            self._sums[1],
            latency=self._tally.report() if self._tally else None,
            late_costs=self._sums[2] / self._quarter,
        )


def simulate(
    policy: Any,
    config: Config,
    episodes: int,
    first_seed: int = FIRST_SEED,
    *,
    spaces: Spaces | None = None,
    batched: bool = True,
    tally: LatencyTally | None = None,
) -> Evaluation:
    """`evaluate` without the bound. `spaces` gives the form of the actions."""
    model, config = model_of(config), for_evaluation(config)
    spaces, tracking = spaces or model.spaces(config), tally is not None
    size = model.simulator.bytes_per_env(config, tracking)
    batch = int(np.clip(_BATCH_BYTES // size, 1, 256)) if batched else 1
    meter = _Meter(config, episodes, tally)
    for first in range(0, episodes, batch):
        simulator = model.simulator(config, spaces, min(batch, episodes - first), 1, tracking)
        act = policies.actor(policy, spaces, batched)
        observations = simulator.start(first_seed + first)
        for _ in range(config.horizon):
            observations, totals = simulator.step(act(observations).astype(np.float64, copy=False))
            meter.step(simulator, totals)
        meter.end(simulator)
    return meter.result()


def _private_copy(env: Any, config: Config, tracking: bool) -> Any:
    """A copy whose wrappers write no files and have stopped learning."""
    writers = (vars(layer).get("results_writer") for layer in origin.gym_layers(env))
    try:
        twin = copy.deepcopy(env, {id(writer): None for writer in writers if writer})
    except Exception as error:
        raise ValueError(
            f"the environment cannot be copied ({error}); pass a fresh one as env="
        ) from None
    for layer in origin.gym_layers(twin):
        if hasattr(type(layer), "update_running_mean"):
            layer.update_running_mean = False
    twin.unwrapped.reconfigure(config, tracking)
    return twin


def simulate_wrapped(
    policy: Any, env: Any, config: Config, episodes: int, tally: LatencyTally | None
) -> Evaluation:
    """`simulate` through the user's wrappers. Costs are read beneath them, so they change none."""
    config = for_evaluation(config)
    env, meter = _private_copy(env, config, tally is not None), _Meter(config, episodes, tally)
    simulator, plain_step = env.unwrapped.simulator, env.unwrapped.simulator.step

    def metered(actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        observations, totals = plain_step(actions)
        meter.step(simulator, totals)
        return observations, totals

    simulator.step = metered
    for episode in range(episodes):
        play = _play_team if isinstance(env, ParallelEnv) else _play_central
        play(policy, env, FIRST_SEED + episode)
        if simulator.blocks[0] != config.horizon:
            raise ValueError(
                f"the wrappers ended an episode after {simulator.blocks[0]} of its "
                f"{config.horizon} blocks; pass that as horizon, or take the limit off"
            )
        meter.end(simulator)
    return meter.result()


def _play_central(policy: Any, env: Any, seed: int) -> None:
    act, (observation, _), ended = (
        policies.caller(policy, "the policy"),
        env.reset(seed=seed),
        False,
    )
    while not ended:
        observation, _, terminated, truncated, _ = env.step(act(observation))
        ended = terminated or truncated


def _play_team(policy: Any, env: Any, seed: int) -> None:
    team = policy if isinstance(policy, Mapping) else dict.fromkeys(env.possible_agents, policy)
    policies.check_team(team, env.unwrapped.simulator.spaces)
    acts = {name: policies.caller(own, f"the policy of {name!r}") for name, own in team.items()}
    members = {name: policies.member_of(own) for name, own in team.items()}
    quote, (seen, _) = getattr(members.get(SERVER), "quote", None), env.reset(seed=seed)
    while env.agents:
        price = None if quote is None else quote(seen[SERVER])
        seen, *_ = env.step(
            {
                name: own.act(seen[name], price)
                if (own := members[name])
                else acts[name](seen[name])
                for name in env.agents
            }
        )

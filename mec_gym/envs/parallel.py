"""The PettingZoo environments: K device agents and the server."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, NoReturn

import numpy as np
from gymnasium.spaces import Box, Space
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from mec_gym.core.config import Config
from mec_gym.core.spaces import SERVER
from mec_gym.envs.view import RENDER_METADATA, SingleView, checked_seed
from mec_gym.util import checks

NAME = "mec_team_v0"


class MecParallelEnv(SingleView, ParallelEnv):
    """The agents ``wd_0`` to ``wd_K-1`` and ``server``, all acting at once.

    A device observes its own part of the central observation and acts with ``[cpu, power]``. The
    server observes its queue and then each device's, and acts with ``[cpu]``. Each is rewarded
    with minus its own cost or, under `shared_reward`, minus the whole system's. The other
    arguments are those of ``MecCentral-v0``.
    """

    metadata = RENDER_METADATA | {"name": NAME, "is_parallelizable": True}

    def __init__(
        self,
        config: Config | None = None,
        *,
        scenario: str | PathLike[str] | None = None,
        render_mode: str | None = None,
        track_tasks: bool = False,
        shared_reward: bool = False,
        **fields: Any,
    ) -> None:
        if "max_cycles" in fields:  # PettingZoo's name for it
            fields["horizon"] = fields.pop("max_cycles")
        super().__init__(config, scenario, render_mode, track_tasks, fields)
        self._shared_reward = checks.flag("shared_reward", shared_reward)
        spaces = self.simulator.spaces
        self.possible_agents = list(spaces.agents)
        self.agents: list[str] = []
        self.state_space = spaces.central_space()
        self._sizes = [entries.size for entries in spaces.agents.values()]
        width = spaces.device_width
        self._columns: dict[str, Any] = {
            name: spaces.server_columns if name == SERVER else slice(k * width, (k + 1) * width)
            for k, name in enumerate(spaces.agents)
        }
        self._all_false = dict.fromkeys(self.possible_agents, False)
        self._spaces: dict[str, tuple[Box, Space[Any]]] = {}  # on demand: they are slow at large K
        self._generator: np.random.Generator | None = None

    def _own_spaces(self, agent: str) -> tuple[Box, Space[Any]]:
        if agent not in self._spaces:
            spaces = self.simulator.spaces
            entries = spaces.agents[checks.choice("agent", agent, spaces.agents)]
            sees = spaces.server_space() if agent == SERVER else spaces.device_space()
            self._spaces[agent] = sees, entries.space()
        return self._spaces[agent]

    def observation_space(self, agent: str) -> Box:
        return self._own_spaces(agent)[0]

    def action_space(self, agent: str) -> Space[Any]:
        return self._own_spaces(agent)[1]

    def state(self) -> np.ndarray:
        """The observation of ``MecCentral-v0``."""
        self.simulator.require_started()
        return self.simulator.observe()[0]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, dict[str, float]]]:
        if seed is not None or self._generator is None:
            self._generator = np.random.default_rng(checked_seed(seed))
        observations = self._split(self._start(self._generator))
        self.agents = self.possible_agents.copy()
        return observations, {name: {} for name in self.agents}

    def step(self, actions: Mapping[str, np.ndarray]) -> tuple[dict[str, Any], ...]:
        if not self._blocks_left:
            raise self.simulator.refuse_step()
        try:
            parts = [actions[name] for name in self._columns]
            joined = np.concatenate(parts, dtype=np.float64)
            if len(actions) != len(parts) or joined.ndim != 1:
                raise ValueError
            if list(map(len, parts)) != self._sizes:
                raise ValueError
        except (LookupError, TypeError, ValueError):
            self._refuse(actions)
        try:
            observation, totals = self._advance(joined[None])
        except ValueError:
            for name in self._columns:
                self.check_action(name, actions[name])
            raise

        own_rewards, own_infos = self.simulator.agent_infos(totals)
        rewards = dict(zip(self._columns, own_rewards, strict=True))
        infos = dict(zip(self._columns, own_infos, strict=True))
        if self._shared_reward:
            rewards = dict.fromkeys(rewards, totals[0])
        if self._blocks_left:
            truncations = self._all_false.copy()
        else:
            truncations, self.agents = dict.fromkeys(rewards, True), []
        return self._split(observation), rewards, self._all_false.copy(), truncations, infos

    def _split(self, observation: np.ndarray) -> dict[str, np.ndarray]:
        return {name: observation[own] for name, own in self._columns.items()}

    def check_action(self, agent: str, action: Any) -> np.ndarray:
        """One agent's action as floats, or a ValueError that says what is wrong with it."""
        label = f"the action of {agent!r}"
        entries = self.simulator.spaces.agents[agent]
        return entries.check(label, checks.array(label, action, (entries.size,)))

    def _refuse(self, actions: Any) -> NoReturn:
        """Find out what is wrong with an action dict that could not be joined."""
        try:
            if isinstance(actions, Mapping):
                checks.check_names("agent", actions, self._columns)
                for name in self._columns:
                    if name not in actions:
                        raise ValueError(f"the action of {name!r} is missing; every agent must act")
                    self.check_action(name, actions[name])
        except ValueError as error:
            raise error from None
        raise ValueError(
            f"actions must be a dict of each agent's numbers, got {checks.brief(actions)}"
        ) from None


class _MecAECEnv(parallel_to_aec_wrapper):
    """PettingZoo's conversion, but a bad action is refused on its own agent's turn."""

    def step(self, action: np.ndarray | None) -> None:
        if not self.env.simulator.started or not self.agents:
            raise self.env.simulator.refuse_step()
        if not self.truncations[self.agent_selection]:
            action = self.env.check_action(self.agent_selection, action)
        elif action is not None:
            raise ValueError(
                f"the episode is over, so {self.agent_selection!r} must step with None"
            )
        super().step(action)


def parallel_env(config: Config | None = None, **options: Any) -> MecParallelEnv:
    """The PettingZoo environment. Takes ``MecCentral-v0``'s options, and `shared_reward`."""
    return MecParallelEnv(config, **options)


def env(config: Config | None = None, **options: Any) -> AECEnv:
    """The AEC form of `parallel_env`: the devices act in turn, then the server, then time moves."""
    return _MecAECEnv(MecParallelEnv(config, **options))

"""The PettingZoo environments: an agent for each device, and one for a server that acts."""

import copy
import sys
import warnings
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box, Space
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from mec_gym.core.config import Config
from mec_gym.core.spaces import SERVER
from mec_gym.envs import specs
from mec_gym.envs.view import RENDER_METADATA, SingleView, checked_seed, configuration
from mec_gym.util import checks

NAME = "mec_team_v0"


class MecParallelEnv(SingleView, ParallelEnv):
    """The agents ``wd_0`` to ``wd_K-1`` and ``server``, all acting at once.

    A device observes its own part of the central observation and acts with ``[cpu, power]``. The
    server observes its queue and then each device's, and acts with ``[cpu]``. Each is rewarded
    with minus its own cost or, under `shared_reward`, minus the whole system's. With
    `devices_only`, a device also pays what its sending costs the server. The other
    arguments are those of ``MecCentral-v0``.
    """

    metadata = RENDER_METADATA | {"name": NAME, "is_parallelizable": True}

    def __init__(
        self,
        config: Config | None = None,
        *,
        scenario: str | PathLike[str] | None = None,
        actions: str | None = None,
        devices_only: bool = False,
        render_mode: str | None = None,
        track_tasks: bool = False,
        shared_reward: bool = False,
        **fields: Any,
    ) -> None:
        super().__init__(
            configuration(config, scenario, fields),
            render_mode,
            actions=actions,
            devices_only=devices_only,
            track_tasks=track_tasks,
        )
        self._shared_reward = checks.flag("shared_reward", shared_reward)
        spaces = self.simulator.spaces
        self.possible_agents = list(spaces.agents)
        self.agents: list[str] = []
        self.state_space = spaces.central_space()
        self._sizes = [entries.size for entries in spaces.agents.values()]
        self._scalars = max(self._sizes) == 1
        width = spaces.device_width
        self._columns: dict[str, Any] = {
            name: spaces.server_columns if name == SERVER else slice(k * width, (k + 1) * width)
            for k, name in enumerate(spaces.agents)
        }
        self._origin = specs.origin(self.config, spaces)
        self._all_false = dict.fromkeys(self.possible_agents, False)
        self._spaces: dict[str, tuple[Box, Space[Any]]] = {}  # on demand: they are slow at large K
        self._generator: np.random.Generator | None = None

    def _own_spaces(self, agent: str) -> tuple[Box, Space[Any]]:
        if agent not in self._spaces:
            spaces = self.simulator.spaces
            entries = spaces.agents[checks.choice("agent", agent, spaces.agents)]
            sees = spaces.server_space() if agent == SERVER else spaces.device_space()
            self._spaces[agent] = sees, specs.stamp(entries.space(), self._origin)
        return self._spaces[agent]

    def observation_space(self, agent: str) -> Box:
        return self._own_spaces(agent)[0]

    def action_space(self, agent: str) -> Space[Any]:
        return self._own_spaces(agent)[1]

    @property
    def observation_spaces(self) -> dict[str, Box]:
        return {name: self.observation_space(name) for name in self.possible_agents}

    @property
    def action_spaces(self) -> dict[str, Space[Any]]:
        return {name: self.action_space(name) for name in self.possible_agents}

    def state(self) -> np.ndarray:
        """The observation of ``MecCentral-v0``."""
        self.simulator.require_started()
        return self.simulator.observe()[0]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, dict[str, float]]]:
        """The option ``layout_seed`` moves the devices, for this episode and those after it."""
        seed = checked_seed(seed)
        self._apply(options)
        if seed is not None or self._generator is None:
            self._generator = np.random.default_rng(seed)
        observations = self._split(self._start(self._generator))
        self.agents = self.possible_agents.copy()
        # Recorders need the same keys as in a step.
        _, infos = self.simulator.agent_infos([0.0] * (1 + len(self.simulator.info_keys)))
        return observations, dict(zip(self.agents, infos, strict=True))

    def _joined(self, actions: Mapping[str, Any]) -> np.ndarray:
        """The central action. Only a dict that does not join at once is checked agent by agent."""
        with suppress(LookupError, TypeError, ValueError):
            parts = [actions[name] for name in self._columns]
            if self._scalars:
                joined = np.array(parts, dtype=np.float64)
            else:
                joined = np.concatenate(parts, dtype=np.float64)
            fits = self._scalars or list(map(len, parts)) == self._sizes
            if fits and len(actions) == len(parts) and joined.ndim == 1:
                return joined
        return self._checked(actions)

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        if not self._blocks_left:
            raise self.simulator.refuse_step()
        joined = self._joined(actions)
        try:
            observation, values = self._advance(joined[None])
        except ValueError:
            self._checked(actions)  # It names the agent.
            raise
        totals = values.tolist()
        own_rewards, own_infos = self.simulator.agent_infos(totals)
        rewards = dict(zip(self._columns, own_rewards, strict=True))
        infos = dict(zip(self._columns, own_infos, strict=True))
        if self._shared_reward:
            rewards = dict.fromkeys(rewards, totals[0])
        if self._blocks_left:
            truncations = self._all_false.copy()
        else:
            truncations = dict.fromkeys(rewards, True)
            self.agents = []
        return self._split(observation), rewards, self._all_false.copy(), truncations, infos

    def _split(self, observation: np.ndarray) -> dict[str, np.ndarray]:
        return {name: observation[own] for name, own in self._columns.items()}

    def check_action(self, agent: str, action: Any) -> np.ndarray:
        """One agent's action as floats, or a ValueError that says what is wrong with it."""
        label = f"the action of {agent!r}"
        entries = self.simulator.spaces.agents[agent]
        values = checks.array(label, action)
        return entries.check(label, checks.array(label, np.atleast_1d(values), (entries.size,)))

    def _checked(self, actions: Any) -> np.ndarray:
        if not isinstance(actions, Mapping):
            raise ValueError(
                f"actions must be a dict of each agent's numbers, got {checks.brief(actions)}"
            )
        checks.check_names("agent", actions, self._columns)
        for name in self._columns:
            if name not in actions:
                raise ValueError(f"the action of {name!r} is missing; every agent must act")
        return np.concatenate([self.check_action(name, actions[name]) for name in self._columns])

    def __getstate__(self) -> dict[str, Any]:
        # SuperSuit makes its copies by pickling one that was reset. With its generator, they would
        # all play the same episodes for ever. The episode under way does not need it.
        return vars(self) | {"_generator": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin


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
    if "tianshou" in sys.modules:
        warnings.warn(
            "Tianshou credits an agent only with the rewards of its own turn, and here all rewards "
            "come on the last agent's, so the others see zero. Give its learners an "
            "n_step_return_horizon of the number of agents, or use MecPlan-v0; "
            "see docs/learners.md",
            stacklevel=2,
        )
    return _MecAECEnv(MecParallelEnv(config, **options))

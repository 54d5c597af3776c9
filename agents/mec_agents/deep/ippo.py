"""`ippo`: one PPO policy that all devices share, with `priced-q`'s server and price."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mec_agents.core.archive import Archive
from mec_agents.core.member import Member
from mec_agents.deep.ppo import Ppo, PpoSettings
from mec_agents.queues import hardware
from mec_agents.queues.q_agents import QSettings
from mec_agents.queues.server_learner import ServerLearner
from mec_gym import MecConfig
from mec_gym.core.spaces import SERVER
from mec_gym.queues import physics
from mec_gym.queues.simulator import QueueSimulator
from mec_gym.sb3 import MecVecEnv


@dataclass(frozen=True)
class IppoSettings(PpoSettings):
    """As for `ppo`, but `num_envs` counts devices and is rounded up to whole systems."""

    priced: bool = True  # Devices pay the server's price for what they send.


class _DeviceEnvs(MecVecEnv):
    """Shows each device of each system as an environment. The server learns in the first system."""

    def __init__(self, config: MecConfig, systems: int, server: ServerLearner) -> None:
        super().__init__(systems, config)
        self._config, self._server, self._queues = config, server, np.empty(0)
        self._layout = layout = self._envs.simulator.spaces
        spaces = layout.device_space(), layout.device_action.space()
        VecEnv.__init__(self, systems * config.num_devices, *spaces)

    def _queues_of(self, observations: np.ndarray) -> np.ndarray:
        return observations[..., self._layout.server_columns].astype(float, order="C")

    def _rows(self, observations: np.ndarray) -> np.ndarray:
        return self._layout.device_rows(observations).reshape(self.num_envs, -1)

    def reset(self) -> np.ndarray:
        observations, _ = self._envs.reset(seed=self._seeds[: self._envs.num_envs])
        self._reset_seeds()
        self._queues = self._queues_of(observations)
        return self._rows(observations)

    def step_wait(self) -> VecEnvStepReturn:
        envs: Any = self._envs
        queues = self._queues
        prices = self._server.prices(queues)
        service = self._server.decide(queues, prices)
        # The simulator is stepped directly, as a reset would clear each device's own cost.
        actions = np.hstack([self._actions.reshape(envs.num_envs, -1), service], dtype=float)
        observations, totals = envs.simulator.step(actions)
        costs = envs.simulator.row(physics.COST) + prices[:, None] * envs.simulator.row(
            physics.SENT
        )
        self._queues = self._queues_of(observations)
        self._server.update(queues[0], service[0], -totals[-1, 0], self._queues[0])
        rows, ended = self._rows(observations), envs.simulator.blocks[0] == self._config.horizon
        infos: list[dict[str, Any]] = [{} for _ in rows]
        if ended:
            infos = [{"terminal_observation": row, "TimeLimit.truncated": True} for row in rows]
            rows = self.reset()
        return rows, -costs.ravel(), np.full(self.num_envs, ended), infos


class _SharedDevice(Member):
    def __init__(self, agent: "Ippo") -> None:
        super().__init__(agent.spaces.device_width)
        self._agent = agent

    def decide(self, observations: np.ndarray, prices: np.ndarray) -> np.ndarray:
        return Ppo.act(self._agent, observations, deterministic=True)


class Ippo(Ppo):
    """A block gives K samples, and the standard budget is a million samples."""

    name = "ippo"
    settings_type = IppoSettings

    @classmethod
    def default_steps(cls, config: MecConfig) -> int:
        return math.ceil(1_000_000 / config.num_devices)

    @classmethod
    def footprint(cls, config: MecConfig, settings: Any) -> float:
        one = replace(MecConfig(), num_devices=1, slots_per_block=config.slots_per_block)
        return super().footprint(one, settings) + QueueSimulator.bytes_per_env(config)

    @property
    def members(self) -> dict[str, Any]:
        """The members, by their PettingZoo names."""
        shared = dict.fromkeys(self.spaces.agents, _SharedDevice(self))
        return {**shared, SERVER: self._server}

    def _make_envs(self, config: MecConfig) -> VecEnv:
        self.samples_per_block = config.num_devices
        self._server = ServerLearner(
            hardware.server(config), QSettings().step_size, self.settings.priced
        )
        systems = math.ceil(self.settings.num_envs / config.num_devices)
        return _DeviceEnvs(config, systems, self._server)

    def act(self, observations: np.ndarray, deterministic: bool) -> np.ndarray:
        rows = self.spaces.device_rows(observations)
        own = super().act(rows.reshape(-1, rows.shape[-1]), deterministic)
        service = self._server.act(observations[:, self.spaces.server_columns])
        return np.hstack([own.reshape(len(observations), -1), service])

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | self._server.arrays()

    def restore(self, archive: Archive) -> None:
        super().restore(archive)
        self._server.restore(archive)

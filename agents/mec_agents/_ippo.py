"""`ippo`: one PPO policy that all devices share, with `priced-q`'s server and price."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mec_agents import _hardware
from mec_agents._archive import Archive
from mec_agents._ppo import Ppo, PpoSettings
from mec_agents._q_agents import QSettings
from mec_agents._server_learner import ServerLearner
from mec_agents._team import Member, pack, unpack
from mec_gym import MecConfig, _physics, _spaces
from mec_gym._config import rates_per_cpu
from mec_gym._simulator import bytes_per_env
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
        action_space = _spaces.unit_box(rates_per_cpu(config) + 1)
        VecEnv.__init__(
            self, systems * config.num_devices, _spaces.device_space(config), action_space
        )

    def _queues_of(self, observations: np.ndarray) -> np.ndarray:
        return observations[..., _spaces.server_columns(self._config)].astype(float, order="C")

    def _rows(self, observations: np.ndarray) -> np.ndarray:
        return _spaces.device_rows(self._config, observations).reshape(self.num_envs, -1)

    def reset(self) -> np.ndarray:
        observations, _ = self._envs.reset(seed=self._seeds[: self._envs.num_envs])
        self._reset_seeds()
        self._queues = self._queues_of(observations)
        return self._rows(observations)

    def step_wait(self) -> VecEnvStepReturn:
        queues, envs = self._queues, self._envs
        prices = self._server._quote(queues)
        service = self._server._act(queues, prices)
        # The simulator is stepped directly, as a reset would clear each device's own cost.
        actions = np.hstack([self._actions.reshape(envs.num_envs, -1), service], dtype=float)
        observations, totals = envs._simulator.step(actions)
        costs = envs._simulator.row(_physics.COST) + prices[:, None] * envs._simulator.row(
            _physics.SENT
        )
        self._queues = self._queues_of(observations)
        self._server._learn(queues[0], service[0], -totals[-1, 0], self._queues[0])
        rows, ended = self._rows(observations), envs._simulator.blocks[0] == self._config.horizon
        infos: list[dict[str, Any]] = [{} for _ in rows]
        if ended:
            infos = [{"terminal_observation": row, "TimeLimit.truncated": True} for row in rows]
            rows = self.reset()
        return rows, -costs.ravel(), np.full(self.num_envs, ended), infos


class _SharedDevice(Member):
    def __init__(self, agent: "Ippo") -> None:
        super().__init__(_spaces.device_width(agent.config))
        self._agent = agent

    def _act(self, observations: np.ndarray, prices: np.ndarray) -> np.ndarray:
        return Ppo._act(self._agent, observations, deterministic=True)


class Ippo(Ppo):
    """A block gives K samples, and the standard budget is a million samples."""

    name = "ippo"
    _settings_type = IppoSettings

    @classmethod
    def _default_steps(cls, config: MecConfig) -> int:
        return math.ceil(1_000_000 / config.num_devices)

    @classmethod
    def _footprint(cls, config: MecConfig, settings: Any) -> float:
        one = replace(MecConfig(), num_devices=1, slots_per_block=config.slots_per_block)
        return super()._footprint(one, settings) + bytes_per_env(config)

    @property
    def members(self) -> dict[str, Any]:
        """The members, by their PettingZoo names."""
        shared = dict.fromkeys(_spaces.agent_names(self.config), _SharedDevice(self))
        return {**shared, _spaces.SERVER: self._server}

    def _make_envs(self, config: MecConfig) -> VecEnv:
        self._samples_per_block = config.num_devices
        hardware = _hardware.server(config)
        self._server = ServerLearner(hardware, QSettings().step_size, self.settings.priced)
        systems = math.ceil(self.settings.num_envs / config.num_devices)
        return _DeviceEnvs(config, systems, self._server)

    def _act(self, observations: np.ndarray, deterministic: bool) -> np.ndarray:
        rows = _spaces.device_rows(self.config, observations)
        own = super()._act(rows.reshape(-1, rows.shape[-1]), deterministic)
        service = self._server.act(observations[:, _spaces.server_columns(self.config)])
        return np.hstack([own.reshape(len(observations), -1), service])

    def _arrays(self) -> dict[str, np.ndarray]:
        return super()._arrays() | pack("server", [self._server])

    def _restore(self, archive: Archive) -> None:
        super()._restore(archive)
        unpack("server", [self._server], archive)

"""The baselines. Each is `priced-q` with its offloading restricted, or its value function fixed."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mec_agents import _device_search as search
from mec_agents import _hardware
from mec_agents._agent import Callback, setting, training_seed
from mec_agents._device_learner import GreedyDevice, table_shape
from mec_agents._q_agents import PricedQ, QSettings
from mec_agents._team import Member
from mec_gym._vector import MecVectorEnv

_TRIAL_LEARNING, _TRIAL_EPISODES, _TRIAL_HORIZON = 100, 8, 250


class Binary(PricedQ):
    """A task runs wholly on the device or wholly on the server."""

    name = "binary"
    _scheme = search.BINARY


class Local(PricedQ):
    """Never offloads."""

    name = "local"
    _scheme = search.LOCAL


class Random(PricedQ):
    """Each block, each device sends a uniformly random part of what its channel carries."""

    name = "random"
    _scheme = search.RANDOM

    def _share(self, device: int) -> float:
        return training_seed(self.seed, device, 1) / 2**32


class _Tuned(PricedQ):
    """Has one setting that, if left None, the first `learn` tunes on training episodes."""

    _knob: ClassVar[str]

    def _candidates(self) -> np.ndarray:
        """Rising values of the setting. Every fourth is tried, and then those around the best."""
        raise NotImplementedError

    def _trial_cost(self, value: float) -> float:
        config = dataclasses.replace(self.config, horizon=min(self.config.horizon, _TRIAL_HORIZON))
        settings = dataclasses.replace(self.settings, **{self._knob: value})
        team = type(self)(config, self.seed, settings).learn(_TRIAL_LEARNING)
        envs = MecVectorEnv(_TRIAL_EPISODES, config)
        observations, _ = envs.reset(seed=training_seed(self.seed, 0, 2))
        cost = 0.0
        for _ in range(config.horizon):
            observations, rewards, *_ = envs.step(team.predict(observations)[0])
            cost -= rewards.sum()
        self.tuning_steps += _TRIAL_LEARNING + _TRIAL_EPISODES * config.horizon
        return cost

    def _learn(self, steps: int, callback: Callback) -> None:
        if getattr(self.settings, self._knob) is None:
            values = self._candidates().tolist()
            costs = {i: self._trial_cost(values[i]) for i in range(0, len(values), 4)}
            for reach in (2, 1):
                best = min(costs, key=costs.__getitem__)
                for i in (best - reach, best + reach):
                    if 0 <= i < len(values):
                        costs[i] = self._trial_cost(values[i])
            best = min(costs, key=costs.__getitem__)
            self.settings = dataclasses.replace(self.settings, **{self._knob: values[best]})
            self._devices = self._make_devices()
        super()._learn(steps, callback)


@dataclass(frozen=True)
class EvenSettings(QSettings):
    share: float | None = setting(None, 1e-3, 1.0)  # None: tuned


class Even(_Tuned):
    """Every device sends the same share of a task, in each block where its channel carries it."""

    name = "even"
    _settings_type = EvenSettings
    _scheme = search.EVEN
    _knob = "share"

    def _candidates(self) -> np.ndarray:
        return np.linspace(0.15, 1.0, 25) ** 2

    def _share(self, device: int) -> float:
        return self.settings.share or 0.5


@dataclass(frozen=True)
class LyapunovSettings(QSettings):
    v: float | None = setting(None, 1e-30, 1e30)  # None: tuned


class Lyapunov(_Tuned):
    """Drift-plus-penalty: a device minimises ``q'**2 / 2 + v * (energy cost + price * sent)``.

    This is the exact drift. Its usual linear bound sends all or nothing, and would do worse.
    """

    name = "lyapunov"
    _settings_type = LyapunovSettings
    _knob = "v"

    def _candidates(self) -> np.ndarray:
        scale = min(max(self.config.device_queue_weight, 1e-15), 1e15)
        return 2.0 ** np.linspace(-8, 4, 33) / scale

    def _make_devices(self) -> list[Member]:
        members: list[Member] = []
        for device in _hardware.devices(self.config):
            top, points = table_shape(device)
            table = (np.arange(top * points) / points) ** 2 / (2 * (self.settings.v or 1.0))
            members.append(GreedyDevice(device, table, points))
        return members

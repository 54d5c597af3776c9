"""The baselines. Each is `priced-q` with its offloading restricted, or its value function fixed."""

from dataclasses import dataclass

import numpy as np

from mec_agents.core.agent import setting
from mec_agents.core.seeds import training_seed
from mec_agents.queues import hardware, offloading
from mec_agents.queues.device_learner import LearnerSettings
from mec_agents.queues.greedy_devices import GreedyDevices, table_shape
from mec_agents.queues.q_agents import PricedQ
from mec_agents.queues.tuned import TunedTeam


class Binary(PricedQ):
    """A task runs wholly on the device or wholly on the server."""

    name = "binary"
    _scheme = offloading.BINARY


class Local(PricedQ):
    """Never offloads."""

    name = "local"
    _scheme = offloading.LOCAL


class Random(PricedQ):
    """Each step, each device sends a uniformly random part of what its channel carries."""

    name = "random"
    _scheme = offloading.RANDOM

    def _shares(self) -> np.ndarray:
        seeds = [training_seed(self.seed, k, 1) for k in range(self.config.num_devices)]
        return np.array(seeds) / 2**32


@dataclass(frozen=True)
class EvenSettings(LearnerSettings):
    share: float | None = setting(None, 1e-3, 1.0)  # None: tuned


class Even(TunedTeam, PricedQ):
    """Every device sends the same share of a task, in each step where its channel carries it."""

    name = "even"
    settings_type = EvenSettings
    _scheme = offloading.EVEN

    def _candidates(self) -> dict[str, np.ndarray]:
        return {"share": np.linspace(0.15, 1.0, 25) ** 2}

    def _shares(self) -> float:
        return self.settings.share or 0.5


@dataclass(frozen=True)
class LyapunovSettings(LearnerSettings):
    v: float | None = setting(None, 1e-30, 1e30)  # None: tuned


class Lyapunov(TunedTeam, PricedQ):
    """Drift-plus-penalty: a device minimises ``q'**2 / 2 + v * (energy cost + price * sent)``.

    This is the exact drift. Its usual linear bound sends all or nothing, and would do worse.
    """

    name = "lyapunov"
    settings_type = LyapunovSettings

    def _candidates(self) -> dict[str, np.ndarray]:
        scale = min(max(self._weights().mean(), 1e-15), 1e15)
        return {"v": 2.0 ** np.linspace(-8, 4, 33) / scale}

    def _weights(self) -> np.ndarray:
        return self.config.per_device("device_queue_weight")

    def _make_devices(self) -> GreedyDevices:
        devices = hardware.devices(self.config)
        shapes = [table_shape(device) for device in devices]
        v = self.settings.v or 1.0
        weights = self._weights()  # The drift counts each queue by its share of these.
        shares = weights / weights.mean() if np.ptp(weights) else np.ones(len(weights))
        tables = [
            share * (np.arange(top * points) / points) ** 2 / (2 * v)
            for share, (top, points) in zip(shares, shapes, strict=True)
        ]
        return GreedyDevices(devices, tables, [points for _, points in shapes])

"""`parametric-q` and `priced-q`: the paper's decomposition, acting greedily."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mec_agents.core.agent import Settings, setting
from mec_agents.queues import device_search as search
from mec_agents.queues import hardware
from mec_agents.queues.device_learner import DeviceLearners
from mec_agents.queues.greedy_devices import table_shape
from mec_agents.queues.members import Devices
from mec_agents.queues.server_learner import ServerLearner
from mec_agents.queues.team import Team
from mec_gym import MecConfig


@dataclass(frozen=True)
class QSettings(Settings):
    # How far the weights move toward each block's fit. The targets average over a memory, so the
    # step need not shrink; below 1, it damps the oscillation that a fit can cause.
    step_size: float = setting(0.5, 1e-6, 1.0)


class PricedQ(Team):
    """Devices pay the server's marginal cost for what they send."""

    name = "priced-q"
    knows = "its own dynamics and costs"
    settings_type = QSettings
    _priced: ClassVar[bool] = True
    _scheme: ClassVar[int] = search.FREE

    @classmethod
    def footprint(cls, config: MecConfig, settings: QSettings) -> float:
        knots = np.array([math.prod(table_shape(device)) for device in hardware.devices(config)])
        return (
            8 * (knots.sum() + (64 * config.slots_per_block + 512) * len(knots))
            + 1000 * np.unique(knots).sum()
        )

    def _shares(self) -> np.ndarray | float:
        """Each device's number for the offloading scheme, if that takes one."""
        return 0.0

    def _make_devices(self) -> Devices:
        devices = hardware.devices(self.config)
        return DeviceLearners(devices, self.settings.step_size, self._scheme, self._shares())

    def _make_server(self) -> ServerLearner:
        return ServerLearner(hardware.server(self.config), self.settings.step_size, self._priced)


class ParametricQ(PricedQ):
    """Each member minimises its own cost alone, as the paper's Theorem 1 has it."""

    name = "parametric-q"
    _priced = False

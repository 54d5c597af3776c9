"""`parametric-q` and `priced-q`: the paper's decomposition, acting greedily."""

import math
from typing import ClassVar

import numpy as np

from mec_agents.queues import hardware, offloading
from mec_agents.queues.device_learner import DeviceLearners, LearnerSettings
from mec_agents.queues.greedy_devices import table_shape
from mec_agents.queues.members import Devices
from mec_agents.queues.server_learner import ServerLearner
from mec_agents.queues.team import Team
from mec_gym import MecConfig

_AS_IN_THE_PAPER = {
    "long_run": False,
    "follows_arrivals": False,
    "longest_rest": 1,
}


class PricedQ(Team):
    """Devices pay the server's marginal cost for what they send."""

    name = "priced-q"
    knows = "its own dynamics and costs"
    settings_type = LearnerSettings
    settings_of_version_1 = _AS_IN_THE_PAPER
    _priced: ClassVar[bool] = True
    _scheme: ClassVar[int] = offloading.FREE

    @classmethod
    def footprint(cls, config: MecConfig, settings: LearnerSettings) -> float:
        knots = np.array([math.prod(table_shape(device)) for device in hardware.devices(config)])
        tables = 8 * 2 * knots.sum()
        memories = 8 * (64 * config.slots_per_block + 512) * config.num_devices
        bases = 4000 * np.unique(knots).sum()
        return tables + memories + bases

    @classmethod
    def default_steps(cls, config: MecConfig) -> int:
        # A source's arrivals come in spells, so the same knowledge of them takes more steps.
        return 500 if config.arrival_source is None else 2000

    def _discount(self) -> float:
        return 1.0 if self.settings.long_run else self.config.discount

    def _shares(self) -> np.ndarray | float:
        """Each device's number for the offloading scheme, if that takes one."""
        return 0.0

    def _make_devices(self) -> Devices:
        devices = [own._replace(discount=self._discount()) for own in hardware.devices(self.config)]
        return DeviceLearners(devices, self.settings, self._scheme, self._shares())

    def _make_server(self) -> ServerLearner:
        server = hardware.server(self.config)._replace(discount=self._discount())
        return ServerLearner(server, self.settings.step_size, self._priced)


class ParametricQ(PricedQ):
    """Each member minimises its own cost alone, as the paper's Theorem 1 has it."""

    name = "parametric-q"
    defaults = _AS_IN_THE_PAPER
    _priced = False

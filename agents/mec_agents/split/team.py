"""What the split model's teams share: devices that each act on their own observation."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from mec_agents.core.agent import Agent
from mec_agents.core.member import Member
from mec_agents.split import planning
from mec_gym.split import arrays
from mec_gym.split.config import SplitConfig


class _Device(Member):
    """Stations' broadcasts reach it through its team, so it takes no price."""

    def __init__(self, team: "SplitTeam", index: int) -> None:
        super().__init__(team.spaces.device_width)
        self._team, self._index = team, index

    def decide(self, observations: np.ndarray, prices: np.ndarray) -> np.ndarray:
        return self._team.plans(observations[:, None], self._index)[:, 0]


class SplitTeam(Agent):
    config: SplitConfig

    @classmethod
    def default_steps(cls, config: SplitConfig) -> int:
        return 0

    @classmethod
    def footprint(cls, config: SplitConfig, settings: Any) -> float:
        return (config.num_devices + 2 * config.num_servers) * (
            24 * config.num_cuts + 8 * config.reach + 600
        )

    @property
    def members(self) -> dict[str, Member]:
        """The members, by their PettingZoo names."""
        return {name: _Device(self, k) for k, name in enumerate(self.spaces.agents)}

    @abstractmethod
    def plans(self, rows: np.ndarray, first: int = 0) -> np.ndarray:
        """The plans (B, J, 4) of J devices from `first` on, for their observations (B, J, W)."""

    def act(self, observations: np.ndarray, deterministic: bool) -> np.ndarray:
        return self.plans(self.spaces.device_rows(observations)).reshape(len(observations), -1)


class Planner(SplitTeam):
    """Each device takes the plan that `planning` finds cheapest under the team's outlook."""

    knows = "its own dynamics and costs"

    @cached_property
    def _fixed(self) -> arrays.Fixed:
        return arrays.fixed(self.config)

    def outlook(self) -> planning.Outlook:
        weights = planning.plain_weights
        return planning.Outlook(
            weights(self.config.num_devices), weights(self.config.num_servers, 2)
        )

    def plans(self, rows: np.ndarray, first: int = 0) -> np.ndarray:
        return planning.choose(self._fixed, self.outlook(), self.config.reach, rows, first)

"""`Model`: all that the environments, evaluation and commands know of a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mec_gym.core.config import Config
from mec_gym.core.simulator import Simulator
from mec_gym.core.spaces import Spaces


class Scene(Protocol):
    """What the frames of one environment show. `costs` are the latest steps'."""

    def record(self, simulator: Any, env: int, fresh: bool) -> None:
        """Note a step or, if `fresh`, a reset."""

    def text(self, simulator: Any, env: int, costs: list[float]) -> str: ...

    def picture(self, simulator: Any, env: int, costs: list[float]) -> np.ndarray: ...


@dataclass(frozen=True)
class Model:
    """A frozen configuration, a description of its spaces, a batched simulator, and a scene."""

    name: str
    config: type[Config]
    scenarios: Mapping[str, Mapping[str, Any]]  # fields by name; the first is the default
    spaces: Callable[[Any], Spaces]
    simulator: type[Simulator]
    scene: Callable[[Any], Scene]

    def make(
        self, config: Config, num_envs: int = 1, *, threads: int = 1, track_tasks: bool = False
    ) -> Simulator:
        return self.simulator(config, self.spaces(config), num_envs, threads, track_tasks)

"""What the central and the parallel environment share: one simulator, its tasks and pictures."""

from os import PathLike
from typing import Any

import numpy as np

from mec_gym.catalog.models import model_of
from mec_gym.catalog.scenarios import resolve
from mec_gym.core.config import Config
from mec_gym.core.simulator import TaskLog
from mec_gym.render.viewer import RENDER_FPS, RENDER_MODES, Viewer
from mec_gym.util import checks

RENDER_METADATA: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": RENDER_FPS}


def make_viewer(config: Config, render_mode: str) -> Viewer:
    return Viewer(model_of(config).scene(config), render_mode)


def checked_seed(seed: Any) -> int | None:
    return None if seed is None else checks.whole("seed", seed, 0, 2**256)


class SingleView:
    """A view of a batch of one environment."""

    def __init__(
        self,
        config: Config | None,
        scenario: str | PathLike[str] | None,
        render_mode: str | None,
        track_tasks: bool,
        fields: dict[str, Any],
    ) -> None:
        resolved = resolve(config, scenario, fields)
        self.simulator = model_of(resolved).make(resolved, track_tasks=track_tasks)
        self.render_mode = render_mode
        self._viewer = None if render_mode is None else make_viewer(resolved, render_mode)
        self._blocks_left = 0

    @property
    def config(self) -> Any:
        return self.simulator.config

    def tasks(self) -> TaskLog:
        """Every task of the episode so far. Needs ``track_tasks=True``."""
        return self.simulator.tasks(0)

    def render(self) -> Any:
        if self._viewer is None:
            raise ValueError("there is no render_mode; pass one when you make the environment")
        return self._viewer.render(self.simulator, 0)

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()

    def _start(self, generator: np.random.Generator) -> np.ndarray:
        self._blocks_left = 0
        observations = self.simulator.reset([0], [generator])
        self._blocks_left = self.config.horizon
        if self._viewer is not None:
            self._viewer.record(self.simulator, 0, None)
        return observations[0]

    def _advance(self, actions: np.ndarray) -> tuple[np.ndarray, list[float]]:
        """The observation, and the reward followed by the values of the simulator's `info_keys`."""
        if not self._blocks_left:
            raise self.simulator.refuse_step()
        observations, totals = self.simulator.step(actions)
        self._blocks_left -= 1
        values = totals.ravel().tolist()
        if self._viewer is not None:
            self._viewer.record(self.simulator, 0, -values[0])
        return observations[0], values

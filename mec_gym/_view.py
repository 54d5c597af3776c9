"""What the central and the parallel environment share: one simulator, its tasks and pictures."""

from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from mec_gym import _checks
from mec_gym._config import MecConfig
from mec_gym._scenario import resolve
from mec_gym._simulator import Simulator
from mec_gym._tasks import TaskLog

if TYPE_CHECKING:
    from mec_gym._viewer import Viewer

RENDER_MODES = ["human", "rgb_array", "ansi"]
RENDER_FPS = 4
RENDER_METADATA: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": RENDER_FPS}


def make_viewer(config: MecConfig, render_mode: str | None) -> "Viewer | None":
    if render_mode is None:
        return None
    from mec_gym._viewer import Viewer

    return Viewer(config, _checks.choice("render_mode", render_mode, RENDER_MODES))


def checked_seed(seed: Any) -> int | None:
    return None if seed is None else _checks.whole("seed", seed, 0, 2**256)


class SingleView:
    """A view of a batch of one environment."""

    def __init__(
        self,
        config: MecConfig | None,
        scenario: str | PathLike[str] | None,
        render_mode: str | None,
        track_tasks: bool,
        fields: dict[str, Any],
    ) -> None:
        self._simulator = Simulator(resolve(config, scenario, fields), track_tasks=track_tasks)
        self.render_mode = render_mode
        self._viewer = make_viewer(self.config, render_mode)
        self._blocks_left = 0

    @property
    def config(self) -> MecConfig:
        return self._simulator.config

    def tasks(self) -> TaskLog:
        """Every task of the episode so far. Needs ``track_tasks=True``."""
        return self._simulator.tasks(0)

    def render(self) -> Any:
        if self._viewer is None:
            raise ValueError("there is no render_mode; pass one when you make the environment")
        return self._viewer.render(self._simulator, 0)

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()

    def _start(self, generator: np.random.Generator) -> np.ndarray:
        self._blocks_left = 0
        observations = self._simulator.reset([0], [generator])
        self._blocks_left = self.config.horizon
        if self._viewer is not None:
            self._viewer.record(self._simulator, 0, None)
        return observations[0]

    def _advance(self, actions: np.ndarray) -> tuple[np.ndarray, list[float]]:
        """The observation, and the reward followed by the values of `INFO_KEYS`."""
        if not self._blocks_left:
            raise self._simulator.refuse_step()
        observations, totals = self._simulator.step(actions)
        self._blocks_left -= 1
        values = totals.ravel().tolist()
        if self._viewer is not None:
            self._viewer.record(self._simulator, 0, -values[0])
        return observations[0], values

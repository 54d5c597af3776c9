"""Rendering: keeps an environment's recent costs, and shows it as a picture, a window or text."""

import os
import sys
import time
import warnings
from collections import deque
from typing import Any

import numpy as np

from mec_gym.core.model import Scene
from mec_gym.core.simulator import Simulator
from mec_gym.render.text import HISTORY
from mec_gym.util import checks

RENDER_MODES = ["human", "rgb_array", "ansi"]
RENDER_FPS = 4


def _has_screen() -> bool:
    names = ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER")
    return sys.platform in ("win32", "darwin") or any(os.environ.get(name) for name in names)


class Viewer:
    def __init__(self, scene: Scene, mode: str) -> None:
        self._scene = scene
        self._mode = checks.choice("render_mode", mode, RENDER_MODES)
        self._costs: deque[float] = deque(maxlen=HISTORY)
        self._window: Any = None
        self._closed_by_user = False
        self._due = 0.0
        self._in_terminal = mode == "human" and not _has_screen()
        if self._in_terminal:
            warnings.warn("there is no screen, so frames are printed as text", stacklevel=2)
        elif mode == "human":
            checks.require("pygame", "render")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_window": None}

    def record(self, simulator: Simulator, env: int, cost: float | None) -> None:
        """Note a step, or with no `cost` a reset."""
        self._scene.record(simulator, env, cost is None)
        if cost is None:
            self._costs.clear()
        else:
            self._costs.append(cost)
        if self._mode == "human":
            self.render(simulator, env)

    def render(self, simulator: Simulator, env: int) -> np.ndarray | str | None:
        simulator.require_started()
        costs = list(self._costs)
        if self._mode == "ansi":
            return self._scene.text(simulator, env, costs)
        if self._in_terminal:
            print(self._scene.text(simulator, env, costs), flush=True)
            if sys.stdout.isatty():
                self._keep_pace()
            return None
        if self._mode == "rgb_array":
            return self._scene.picture(simulator, env, costs)
        if not self._closed_by_user:
            self._show(self._scene.picture(simulator, env, costs))
        return None

    def _keep_pace(self) -> None:
        time.sleep(max(self._due - time.monotonic(), 0.0))
        self._due = time.monotonic() + 1 / RENDER_FPS

    def _show(self, frame: np.ndarray) -> None:
        pygame = checks.require("pygame", "render")
        height, width, _ = frame.shape
        if self._window is None or not pygame.display.get_init():
            try:
                pygame.display.init()
                self._window = pygame.display.set_mode((width, height))
            except pygame.error as error:
                warnings.warn(f"no window ({error}), so frames are printed as text", stacklevel=2)
                self._in_terminal = True
                return
            pygame.display.set_caption("mec-gym")
        if any(event.type == pygame.QUIT for event in pygame.event.get()):
            self._closed_by_user = True
            self.close()
            return
        pygame.surfarray.blit_array(self._window, frame.swapaxes(0, 1))
        pygame.display.flip()
        self._keep_pace()

    def close(self) -> None:
        if self._window is not None:
            self._window = None
            checks.require("pygame", "render").display.quit()

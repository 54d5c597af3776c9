"""Rendering: keeps an environment's recent costs, and shows it as a picture, a window or text."""

import os
import sys
import time
import warnings
from collections import deque
from typing import Any

import numpy as np

from mec_gym import _checks, _config, _physics
from mec_gym._config import MecConfig
from mec_gym._scene import HISTORY, Scene, as_text
from mec_gym._simulator import Simulator
from mec_gym._view import RENDER_FPS


def _has_screen() -> bool:
    names = ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER")
    return sys.platform in ("win32", "darwin") or any(os.environ.get(name) for name in names)


class Viewer:
    def __init__(self, config: MecConfig, mode: str) -> None:
        self._config, self._mode = config, mode
        self._costs: deque[float] = deque(maxlen=HISTORY)
        self._places = _config.layout(config)[0] / config.cell_radius_m
        self._snr_db = np.zeros((2, config.num_devices))  # in the last block, and in the next
        self._window: Any = None
        self._closed_by_user = False
        self._due = 0.0
        self._in_terminal = mode == "human" and not _has_screen()
        if self._in_terminal:
            warnings.warn("there is no screen, so frames are printed as text", stacklevel=2)
        elif mode == "human":
            _checks.require("pygame", "render")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_window": None}

    def record(self, simulator: Simulator, env: int, cost: float | None) -> None:
        """Note a step, or with no `cost` a reset."""
        snr = simulator.row(_physics.GAIN)[env] * simulator.hardware[:, _physics.MAX_POWER]
        coming = 10 * np.log10(snr)
        self._snr_db = np.stack([coming if cost is None else self._snr_db[1], coming])
        if cost is None:
            self._costs.clear()
        else:
            self._costs.append(cost)
        if self._mode == "human":
            self.render(simulator, env)

    def render(self, simulator: Simulator, env: int) -> np.ndarray | str | None:
        simulator.require_started()
        scene = Scene(
            block=int(simulator.blocks[env]),
            radius_m=self._config.cell_radius_m,
            places=self._places,
            snr_db=self._snr_db[0],
            sent=simulator.row(_physics.SENT)[env],
            queues=simulator.row(_physics.QUEUE)[env],
            server_queue=float(simulator.servers[env]),
            costs=list(self._costs),
        )
        if self._mode == "ansi":
            return as_text(scene)
        if self._in_terminal:
            print(as_text(scene), flush=True)
            if sys.stdout.isatty():
                self._keep_pace()
            return None
        from mec_gym._picture import draw

        if self._mode == "rgb_array":
            return draw(scene)
        if not self._closed_by_user:
            self._show(draw(scene))
        return None

    def _keep_pace(self) -> None:
        time.sleep(max(self._due - time.monotonic(), 0.0))
        self._due = time.monotonic() + 1 / RENDER_FPS

    def _show(self, frame: np.ndarray) -> None:
        pygame = _checks.require("pygame", "render")
        if self._window is None or not pygame.display.get_init():
            try:
                pygame.display.init()
                self._window = pygame.display.set_mode(frame.shape[1::-1])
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
            _checks.require("pygame", "render").display.quit()

"""`MecCentral-v0`: one agent controls every device and the server."""

from os import PathLike
from typing import Any

import gymnasium
import numpy as np

from mec_gym import _checks, _spaces
from mec_gym._config import MecConfig
from mec_gym._physics import INFO_KEYS
from mec_gym._spaces import MecState
from mec_gym._view import RENDER_METADATA, SingleView, checked_seed


class MecCentralEnv(SingleView, gymnasium.Env[np.ndarray, np.ndarray]):
    """K devices and an edge server under one controller. A step is one block of n slots.

    Action, on [-1, 1]: ``[cpu_0, power_0, ..., cpu_K-1, power_K-1, server_cpu]``.

    Observation: these 3 + n entries for each device, then the server's ``(z - K) / (z + K)``.

    | entry | value                                          |
    |-------|------------------------------------------------|
    | 0     | ``(q - n) / (q + n)``, for a queue of q tasks  |
    | 1     | the unfinished share of the first task         |
    | 2     | the SNR at full power in dB, divided by 50     |
    | 3...  | the tasks arriving in each slot of this block  |

    The reward is minus the block's cost. Episodes start empty and are truncated at the horizon.

    Args:
        config: The system. Or:
        scenario: ``"paper"`` (the default), ``"handset"``, or the path of a TOML file.
        render_mode: ``"human"``, ``"rgb_array"`` or ``"ansi"``.
        track_tasks: Record what `tasks` needs.
        fields: `MecConfig` fields to change.
    """

    metadata = RENDER_METADATA.copy()

    def __init__(
        self,
        config: MecConfig | None = None,
        *,
        scenario: str | PathLike[str] | None = None,
        render_mode: str | None = None,
        track_tasks: bool = False,
        **fields: Any,
    ) -> None:
        super().__init__(config, scenario, render_mode, track_tasks, fields)
        self._action_shape = (_spaces.action_size(self.config),)
        self.action_space = _spaces.unit_box(*self._action_shape)
        self.observation_space = _spaces.central_space(self.config)

    @property
    def state(self) -> MecState:
        """A read-only copy of the state, in SI units. Assign a `MecState` to change it."""
        return self._simulator.state(0)

    @state.setter
    def state(self, state: MecState) -> None:
        self._simulator.set_state(state)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=checked_seed(seed))
        return self._start(self.np_random), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        actions = _checks.array("action", action, self._action_shape)[None]
        observation, (reward, *parts) = self._advance(actions)
        info = dict(zip(INFO_KEYS, parts, strict=True))
        return observation, reward, False, not self._blocks_left, info

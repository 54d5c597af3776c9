"""`MecCentral-v0`: one agent controls every device and the server."""

from os import PathLike
from typing import Any

import gymnasium
import numpy as np

from mec_gym.core.config import Config
from mec_gym.envs.view import RENDER_METADATA, SingleView, checked_seed
from mec_gym.util import checks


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
        config: Config | None = None,
        *,
        scenario: str | PathLike[str] | None = None,
        render_mode: str | None = None,
        track_tasks: bool = False,
        **fields: Any,
    ) -> None:
        super().__init__(config, scenario, render_mode, track_tasks, fields)
        self._action_shape = (self.simulator.spaces.action.size,)
        self.action_space = self.simulator.spaces.action.space(scalar=False)
        self.observation_space = self.simulator.spaces.central_space()

    @property
    def state(self) -> Any:
        """A read-only copy of the state, in SI units. Assign a `MecState` to change it."""
        return self.simulator.state(0)

    @state.setter
    def state(self, state: Any) -> None:
        self.simulator.set_state(state)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=checked_seed(seed))
        return self._start(self.np_random), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        actions = checks.array("action", action, self._action_shape)[None]
        observation, (reward, *parts) = self._advance(actions)
        info = dict(zip(self.simulator.info_keys, parts, strict=True))
        return observation, reward, False, not self._blocks_left, info

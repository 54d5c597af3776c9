"""Describes a model's observations and actions, and who sees and sets which entries.

A central observation is each device's row in turn, and then the server's entries if the model has
a server. A central action is each device's entries in turn, and then the server's if it acts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Space
from numpy.typing import ArrayLike

from mec_gym.util import checks

SERVER = "server"


@dataclass(frozen=True)
class Entries:
    """One agent's action: `size` numbers on [-1, 1], or indices below `levels`."""

    size: int
    levels: tuple[int, ...] | None = None

    def space(self, scalar: bool = True) -> Space[Any]:
        if self.levels is None:
            return Box(-1.0, 1.0, (self.size,), np.float32)
        if scalar and self.size == 1:
            return Discrete(self.levels[0])
        return MultiDiscrete(list(self.levels))

    def check(self, name: str, values: np.ndarray) -> np.ndarray:
        """Refuse floats of shape (..., size) that are not such actions."""
        checks.finite(name, values)
        if self.levels is not None:
            bad = (values != np.rint(values)) | (values < 0) | (values >= self.levels)
            if bad.any():
                where = np.argwhere(bad)[0].tolist()
                raise ValueError(
                    f"{name} must be a whole number from 0 to {self.levels[where[-1]] - 1} "
                    f"at index {where}, got {values[bad][0]:g}"
                )
        return values


@dataclass(frozen=True, eq=False)
class Spaces:
    """The layout of one configuration.

    Attributes:
        description: Names the sizes that decide the shapes, for error messages.
        actions: The form of the actions.
        devices_only: Whether a server was asked to run itself.
        device_low, device_high: The bounds of a device's observation.
        server_entries: How many entries on [-1, 1] follow the devices' rows.
        server_sees: The entries of a device's row that the server observes, after its own.
        server_action: None if there is no server agent.
    """

    description: str
    actions: str
    devices_only: bool
    num_devices: int
    device_low: tuple[float, ...]
    device_high: tuple[float, ...]
    device_action: Entries
    server_entries: int = 0
    server_sees: tuple[int, ...] = ()
    server_action: Entries | None = None

    @property
    def device_width(self) -> int:
        return len(self.device_low)

    @property
    def observation_size(self) -> int:
        return self.num_devices * self.device_width + self.server_entries

    @cached_property
    def action(self) -> Entries:
        """The central action."""
        own = self.device_action
        server = self.server_action or Entries(0)
        levels = own.levels and own.levels * self.num_devices + (server.levels or ())
        return Entries(own.size * self.num_devices + server.size, levels)

    @cached_property
    def agents(self) -> dict[str, Entries]:
        """Each agent's action, by its PettingZoo name."""
        devices = {f"wd_{k}": self.device_action for k in range(self.num_devices)}
        return devices | ({SERVER: self.server_action} if self.server_action else {})

    @cached_property
    def server_columns(self) -> np.ndarray:
        """Where the server's observation is in the central one."""
        starts = np.arange(self.num_devices, dtype=np.int64) * self.device_width
        seen = starts[:, None] + np.array(self.server_sees, np.int64)
        return np.append(np.arange(self.server_entries) + starts.size * self.device_width, seen)

    def device_space(self) -> Box:
        return Box(np.array(self.device_low, np.float32), np.array(self.device_high, np.float32))

    def server_space(self) -> Box:
        central = self.central_space()
        return Box(central.low[self.server_columns], central.high[self.server_columns])

    def central_space(self) -> Box:
        device = self.device_space()
        ones = np.ones(self.server_entries, np.float32)
        return Box(
            np.append(np.tile(device.low, self.num_devices), -ones),
            np.append(np.tile(device.high, self.num_devices), ones),
        )

    def device_rows(self, observations: np.ndarray) -> np.ndarray:
        """The devices' observations (..., K, width) within central ones."""
        rows = observations[..., : self.num_devices * self.device_width]
        return rows.reshape(*observations.shape[:-1], self.num_devices, -1)


def checked_observations(observation: ArrayLike, size: int, owner: str) -> np.ndarray:
    """One observation or a batch of them, as float64."""
    values = checks.array("observation", observation)
    if values.ndim not in (1, 2) or values.shape[-1] != size or not len(values):
        raise ValueError(
            f"the observation has shape {values.shape}, but {owner} needs ({size},) or "
            f"(batch, {size}); use an environment of the same sizes"
        )
    return checks.finite("observation", values)

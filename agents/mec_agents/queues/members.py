"""The parts of a team: all its devices as one set of arrays, its server, and views of both."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from mec_agents.core.archive import Archive
from mec_agents.core.member import Member
from mec_gym.util.copies import OwnsArrays

# Ranges of saved numbers.
ANY = (-1e100, 1e100)
POSITIVE = (0, 1e100)
COUNT = (0, 2**62)


class Devices(OwnsArrays, ABC):
    """K devices. Each array has a row for each, and no device reads another's row.

    Attributes:
        price: What a task sent to the server costs, as each last heard it.
    """

    # What is saved, with its range. The attribute has the name without a leading underscore.
    saved: ClassVar[dict[str, tuple[float, float]]] = {"price": POSITIVE}
    saved_since_2: ClassVar[dict[str, tuple[float, float]]] = {}  # absent from format version 1

    def __init__(self, count: int) -> None:
        self.price = np.zeros(count)

    @abstractmethod
    def act(self, rows: np.ndarray, prices: np.ndarray, first: int = 0) -> np.ndarray:
        """The actions (B, J, A) of J devices from `first` on, for observations (B, J, W)."""

    def update(self, rows: np.ndarray, rewards: np.ndarray, following: np.ndarray) -> None:
        """Each learns from one step of its own, at the `price` that it heard."""

    def arrays(self) -> dict[str, np.ndarray]:
        keys = self.saved | self.saved_since_2
        return {f"devices.{key}": getattr(self, key.lstrip("_")) for key in keys}

    def restore(self, archive: Archive) -> None:
        ranges = self.saved | self.saved_since_2 if archive.version > 1 else self.saved
        for key, span in ranges.items():
            own = getattr(self, key.lstrip("_"))
            own[:] = archive.array(f"devices.{key}", own.shape, *span)

    def take_over(self, old: Self) -> None:
        """Copy what `old`, which was made for another configuration, has learned."""
        for key in self.saved | self.saved_since_2:
            name = key.lstrip("_")
            setattr(self, name, getattr(old, name).copy())


class DeviceMember(Member):
    """A view of one of `Devices`. Its row of each saved array is an attribute, such as `theta`."""

    def __init__(self, devices: Devices, index: int, observation_size: int) -> None:
        super().__init__(observation_size)
        self._devices = devices
        self._index = index

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._devices.saved:
            raise AttributeError(f"this member has no attribute {name!r}")
        return getattr(self._devices, name)[self._index].copy()

    @property
    def price(self) -> float:
        return float(self._devices.price[self._index])

    @price.setter
    def price(self, price: float) -> None:
        self._devices.price[self._index] = price

    def decide(self, observations: np.ndarray, prices: np.ndarray) -> np.ndarray:
        return self._devices.act(observations[:, None], prices, self._index)[:, 0]


class ServerMember(Member):
    saved: ClassVar[dict[str, tuple[float, float]]] = {"price": POSITIVE}  # as for `Devices`

    def quote(self, observation: ArrayLike) -> Any:
        """The price that the server broadcasts on seeing `observation`; for a batch, an array."""
        values = self._checked(observation)
        prices = self.prices(np.atleast_2d(values))
        return prices if values.ndim == 2 else float(prices[0])

    def prices(self, observations: np.ndarray) -> np.ndarray:
        return np.zeros(len(observations))

    def update(
        self, observation: np.ndarray, action: np.ndarray, reward: float, following: np.ndarray
    ) -> None:
        """Learn from one step of its own."""

    def arrays(self) -> dict[str, np.ndarray]:
        return {f"server.{key}": np.array([getattr(self, key.lstrip("_"))]) for key in self.saved}

    def restore(self, archive: Archive) -> None:
        for key, span in self.saved.items():
            name = key.lstrip("_")
            old = np.asarray(getattr(self, name))
            new = archive.array(f"server.{key}", (1, *old.shape), *span)[0].astype(old.dtype)
            setattr(self, name, new if old.ndim else new.item())

    def take_over(self, old: Self) -> None:
        """Copy what `old`, which was made for another configuration, has learned."""
        for key in self.saved:
            name = key.lstrip("_")
            setattr(self, name, copy.copy(getattr(old, name)))

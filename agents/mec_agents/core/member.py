"""One agent of a team, as PettingZoo sees it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.core.spaces import checked_observations
from mec_gym.util import checks
from mec_gym.util.copies import OwnsArrays


class Member(OwnsArrays, ABC):
    """It acts on its own observation.

    Attributes:
        price: What a task sent to the server costs, as the member last heard or announced it.
        team: The agent that handed it out among its `members`, if any did.
        name: Its name among those.
    """

    price = 0.0
    team: Any = None
    name = ""

    def __init__(self, observation_size: int) -> None:
        self._observation_size = observation_size

    def _checked(self, observation: ArrayLike) -> np.ndarray:
        return checked_observations(observation, self._observation_size, "this member")

    def act(self, observation: ArrayLike, price: ArrayLike | None = None) -> np.ndarray:
        """The action for an observation or a batch, at `price` or else the last one heard.

        A batch may have one price for each observation.
        """
        values = self._checked(observation)
        rows = np.atleast_2d(values)
        given = checks.array("price", self.price if price is None else price)
        prices = checks.array("price", given if given.ndim else [given] * len(rows), (len(rows),))
        actions = self.decide(rows, checks.within("price", prices, 0.0, 1e300))
        return actions if values.ndim == 2 else actions[0]

    def predict(self, observation: ArrayLike, *_: Any, **__: Any) -> tuple[np.ndarray, None]:
        """`act`, in Stable-Baselines3's form."""
        return self.act(observation), None

    @abstractmethod
    def decide(self, observations: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """`act` for a batch that is known to be good."""

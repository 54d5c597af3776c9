"""The update that Algorithms 1 and 2 of the paper have in common.

Each learner keeps one action for all states, and moves it and its weights down the gradient of the
squared TD error. Inputs are scaled to order one: actions are shares of their limits, the state is
the observation, and costs are in units of a typical step's.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from mec_agents.core.agent import Settings, setting
from mec_agents.queues.features import NUM_FEATURES
from mec_gym.util.copies import OwnsArrays


@dataclass(frozen=True)
class PaperSettings(Settings):
    """The paper gives only `tolerance`. The step size comes from ``mec-gym tune paper-q``."""

    step_size: float = setting(0.001, 1e-9, 10.0)
    step_blocks: float = setting(100.0, 1.0, 1e9)  # step t has step_size / (1 + t / step_blocks)
    initial_power: float | None = setting(None, 0.0, 1.0)  # share of the limit; None: tuned
    initial_server_rate: float | None = setting(None, 0.0, 1.0)  # likewise
    tolerance: float = setting(1e-3, 0.0, 1.0)  # of the stop rule
    true_gradient: bool = False  # The printed action gradients have their sum's sign reversed.


class ResidualGradient(OwnsArrays):
    """A batch of learners, with a row each.

    Attributes:
        control: The action: the paper's p or f.
        directions: What each feature takes of the action and the state: the paper's mu or nu.
    """

    def __init__(
        self,
        observation_size: int,
        control: np.ndarray,
        discount: float,
        cost_units: np.ndarray,
        settings: PaperSettings,
        rngs: list[np.random.Generator],
    ) -> None:
        self._discount = discount
        self._settings = settings
        self._cost_units = np.where(cost_units > 0, cost_units, 1.0)
        count, controls = control.shape
        inputs = controls + observation_size
        draws = np.array([rng.standard_normal(NUM_FEATURES * (inputs + 1)) for rng in rngs])
        directions, theta = np.split(draws, [NUM_FEATURES * inputs], axis=1)
        self.control = control
        self.directions = directions.reshape(count, NUM_FEATURES, inputs) / np.sqrt(inputs)
        self.theta = theta / np.sqrt(NUM_FEATURES)
        self.iterations = np.zeros(count, np.int64)
        self.stopped = np.zeros(count, np.bool_)

    def _cost_slope(self) -> np.ndarray:
        """The derivative of the step's cost in `control`, as the paper takes it."""
        raise NotImplementedError

    def _features(self, observations: np.ndarray) -> np.ndarray:
        inputs = np.hstack([self.control, observations])
        return expit(np.einsum("kmi,ki->km", self.directions, inputs))

    def gradients(
        self, observations: np.ndarray, costs: np.ndarray, following: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The TD errors, and the gradients of half their squares in `control` and `theta`."""
        now = self._features(observations)
        then = self._features(following)
        change = self._discount * then - now
        errors = costs / self._cost_units + (self.theta * change).sum(axis=1)
        bend = self._discount * then * (1 - then) - now * (1 - now)
        control_directions = self.directions[..., : self.control.shape[1]]
        value_slope = np.einsum("km,kmi->ki", self.theta * bend, control_directions)
        sign = 1 if self._settings.true_gradient else -1
        slope = self._cost_slope() / self._cost_units[:, None] + sign * value_slope
        return errors, errors[:, None] * slope, errors[:, None] * change

    def descend(self, observations: np.ndarray, rewards: np.ndarray, following: np.ndarray) -> None:
        if self.stopped.all():
            return
        settings = self._settings
        _, by_control, by_theta = self.gradients(observations, -rewards, following)
        step_size = settings.step_size / (1 + self.iterations[:, None] / settings.step_blocks)
        moved = np.linalg.norm(step_size * by_theta, axis=1)
        going = ~self.stopped & (moved < 1e100)  # Beyond that, too large a step size has diverged.
        settled = moved <= settings.tolerance * np.linalg.norm(self.theta, axis=1)
        self.stopped = ~going | settled
        self.control[going] = np.clip(self.control - step_size * by_control, 0.0, 1.0)[going]
        self.theta[going] -= (step_size * by_theta)[going]
        self.iterations += going

"""`paper-q`: Algorithms 1 and 2 of the paper, as printed.

Each learner keeps one action for all states, and moves it and its weights down the gradient of the
squared TD error. Inputs are scaled to order one: actions are shares of their limits, the state is
the observation, and costs are in units of a typical block's.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from mec_agents import _hardware
from mec_agents._agent import Settings, setting, training_seed
from mec_agents._features import NUM_FEATURES
from mec_agents._hardware import Device, Server, cpu_action, largest_share
from mec_agents._team import Member, ServerMember
from mec_agents._tuned import TunedTeam
from mec_gym import MecConfig
from mec_gym._jit import jit
from mec_gym._physics import OBS_ARRIVALS, POWER_RANGE
from mec_gym._spaces import read_device


@dataclass(frozen=True)
class PaperSettings(Settings):
    """The paper gives only `tolerance`. The step comes from ``mec-gym tune paper-q``."""

    step_size: float = setting(0.001, 1e-9, 10.0)
    step_blocks: float = setting(100.0, 1.0, 1e9)  # step t is step_size / (1 + t / step_blocks)
    initial_power: float | None = setting(None, 0.0, 1.0)  # share of the limit; None: tuned
    initial_server_rate: float | None = setting(None, 0.0, 1.0)  # likewise
    tolerance: float = setting(1e-3, 0.0, 1.0)  # of the stop rule
    true_gradient: bool = False  # The printed action gradients have their sum's sign reversed.


def _until_tuned(share: float | None) -> float:
    return 1.0 if share is None else share


class _ResidualGradient(Member):
    """What Algorithms 1 and 2 have in common."""

    _saved = ("theta", "control", "directions", "iterations", "stopped")
    _ranges = Member._ranges | {
        "control": (0, 1),
        "iterations": (0, 2**62),
        "theta": (-1e300, 1e300),
    }

    def __init__(
        self,
        observation_size: int,
        control: np.ndarray,
        discount: float,
        cost_unit: float,
        settings: PaperSettings,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(observation_size)
        self._discount, self._cost_unit, self._settings = discount, cost_unit or 1.0, settings
        size = len(control) + observation_size
        self.control = control  # p or f
        self.directions = rng.standard_normal((NUM_FEATURES, size)) / np.sqrt(size)  # mu or nu
        self.theta = rng.standard_normal(NUM_FEATURES) / np.sqrt(NUM_FEATURES)
        self.iterations = 0
        self.stopped = False

    def _cost_slope(self) -> np.ndarray:
        """The derivative of the block's cost in `control`, as the paper takes it."""
        raise NotImplementedError

    def gradients(
        self, observation: np.ndarray, cost: float, following: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The TD error, and the gradients of half its square in `control` and `theta`."""
        now, then = (
            expit(self.directions @ np.append(self.control, state))
            for state in (observation, following)
        )
        change = self._discount * then - now
        error = cost / self._cost_unit + self.theta @ change
        bend = self._discount * then * (1 - then) - now * (1 - now)
        total = (self.theta * bend) @ self.directions[:, : len(self.control)]
        sign = 1 if self._settings.true_gradient else -1
        return error, error * (self._cost_slope() / self._cost_unit + sign * total), error * change

    def _learn(
        self, observation: np.ndarray, action: np.ndarray, reward: float, following: np.ndarray
    ) -> None:
        if self.stopped:
            return
        _, by_control, by_theta = self.gradients(observation, -reward, following)
        step = self._settings.step_size / (1 + self.iterations / self._settings.step_blocks)
        moved = np.linalg.norm(step * by_theta)
        if not moved < 1e100:  # The step size is too large and the weights have diverged.
            self.stopped = True
            return
        self.stopped = bool(moved <= self._settings.tolerance * np.linalg.norm(self.theta))
        self.control = np.clip(self.control - step * by_control, 0.0, 1.0)
        self.theta = self.theta - step * by_theta
        self.iterations += 1


@jit
def _follow_power(device: Device, power: float, observations: np.ndarray) -> np.ndarray:
    """The power fixes the split point, and the device clears as many whole tasks as it can."""
    actions = np.empty((len(observations), device.rates + 1), np.float32)
    for i in range(len(observations)):
        queue, snr, _ = read_device(observations[i])
        share = largest_share(device, power * snr)
        whole = max(np.ceil(queue - device.max_tasks - share), 0.0)
        work = max(queue - whole - share, 0.0) if whole < queue else queue  # up to the CPU's limit
        actions[i, :-1] = cpu_action(work, device.max_tasks)
        actions[i, -1] = 2 * np.log1p(power * (POWER_RANGE - 1)) / np.log(POWER_RANGE) - 1
    return actions


class PaperDevice(_ResidualGradient):
    """Algorithm 1."""

    def __init__(self, device: Device, settings: PaperSettings, rng: np.random.Generator) -> None:
        half = device.slots / 2
        unit = device.queue_weight * half + device.cube * half**3
        power = np.array([_until_tuned(settings.initial_power)])
        super().__init__(OBS_ARRIVALS + device.slots, power, device.discount, unit, settings, rng)
        self._device = device

    def _cost_slope(self) -> np.ndarray:
        return np.array([self._device.radio])

    def _act(self, observations: np.ndarray, prices: np.ndarray) -> np.ndarray:
        return _follow_power(self._device, self.control[0], observations)


class PaperServer(_ResidualGradient, ServerMember):
    """Algorithm 2."""

    def __init__(self, server: Server, settings: PaperSettings, rng: np.random.Generator) -> None:
        unit = server.queue_weight * server.devices + server.cube * server.max_tasks**3
        rates = np.full(server.rates, _until_tuned(settings.initial_server_rate))
        super().__init__(server.devices + 1, rates, server.discount, unit, settings, rng)
        self._server = server

    def _cost_slope(self) -> np.ndarray:
        full_speed = self._server.cube * self._server.max_tasks**3
        return 3 * full_speed * self.control**2 / len(self.control)

    def _act(self, observations: np.ndarray, prices: np.ndarray) -> np.ndarray:
        return np.tile(2 * self.control - 1, (len(observations), 1)).astype(np.float32)


class PaperQ(TunedTeam):
    name = "paper-q"
    _settings_type = PaperSettings
    knows = "its own dynamics and costs"
    _trial_horizon = 1000  # A server that is a little too slow shows only in a long episode.

    @classmethod
    def _footprint(cls, config: MecConfig, settings: PaperSettings) -> float:
        return 8 * NUM_FEATURES * config.num_devices * (config.slots_per_block + 16)

    @property
    def used_steps(self) -> int:
        return max(member.iterations for member in self.members.values())

    def _candidates(self) -> dict[str, np.ndarray]:
        # The power decides the load, so it goes first, with the server at full speed.
        return {
            "initial_power": np.geomspace(1 / POWER_RANGE, 1.0, 25),
            "initial_server_rate": np.linspace(0.0, 1.0, 41),
        }

    def _rng(self, member: int) -> np.random.Generator:
        return np.random.default_rng(training_seed(self.seed, member, 3))

    def _make_devices(self) -> list[Member]:
        return [
            PaperDevice(device, self.settings, self._rng(k + 1))
            for k, device in enumerate(_hardware.devices(self.config))
        ]

    def _make_server(self) -> PaperServer:
        return PaperServer(_hardware.server(self.config), self.settings, self._rng(0))

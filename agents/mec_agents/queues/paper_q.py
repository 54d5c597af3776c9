"""`paper-q`: Algorithms 1 and 2 of the paper, as printed.

Each learner keeps one action for all states, and moves it and its weights down the gradient of the
squared TD error. Inputs are scaled to order one: actions are shares of their limits, the state is
the observation, and costs are in units of a typical block's.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from mec_agents.core.agent import Settings, setting
from mec_agents.core.seeds import training_seed
from mec_agents.queues import hardware
from mec_agents.queues.features import NUM_FEATURES
from mec_agents.queues.hardware import Device, Server, cpu_action, device_at, largest_share
from mec_agents.queues.members import ANY, COUNT, Devices, ServerMember
from mec_agents.queues.tuned import TunedTeam
from mec_gym import MecConfig
from mec_gym.queues.physics import OBS_ARRIVALS, POWER_RANGE
from mec_gym.queues.spaces import read_device
from mec_gym.util.copies import OwnsArrays
from mec_gym.util.jit import jit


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


class _ResidualGradient(OwnsArrays):
    """What Algorithms 1 and 2 have in common, for a batch of learners with a row each."""

    def __init__(
        self,
        observation_size: int,
        control: np.ndarray,
        discount: float,
        cost_units: np.ndarray,
        settings: PaperSettings,
        rngs: list[np.random.Generator],
    ) -> None:
        self._discount, self._settings = discount, settings
        self._cost_units = np.where(cost_units > 0, cost_units, 1.0)
        size = control.shape[1] + observation_size
        self.control = control  # p or f
        draws = np.array([rng.standard_normal(NUM_FEATURES * (size + 1)) for rng in rngs])
        directions, theta = np.split(draws, [NUM_FEATURES * size], axis=1)
        self.directions = directions.reshape(len(rngs), -1, size) / np.sqrt(size)  # mu or nu
        self.theta = theta / np.sqrt(NUM_FEATURES)
        self.iterations = np.zeros(len(rngs), np.int64)
        self.stopped = np.zeros(len(rngs), np.bool_)

    def _cost_slope(self) -> np.ndarray:
        """The derivative of the block's cost in `control`, as the paper takes it."""
        raise NotImplementedError

    def gradients(
        self, observations: np.ndarray, costs: np.ndarray, following: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The TD errors, and the gradients of half their squares in `control` and `theta`."""
        now, then = (
            expit(np.einsum("kmi,ki->km", self.directions, np.hstack([self.control, states])))
            for states in (observations, following)
        )
        change = self._discount * then - now
        errors = (costs / self._cost_units + (self.theta * change).sum(axis=1))[:, None]
        bend = self._discount * then * (1 - then) - now * (1 - now)
        total = np.einsum(
            "km,kmi->ki", self.theta * bend, self.directions[..., : self.control.shape[1]]
        )
        sign = 1 if self._settings.true_gradient else -1
        slope = self._cost_slope() / self._cost_units[:, None] + sign * total
        return errors[:, 0], errors * slope, errors * change

    def descend(self, observations: np.ndarray, rewards: np.ndarray, following: np.ndarray) -> None:
        if self.stopped.all():
            return
        _, by_control, by_theta = self.gradients(observations, -rewards, following)
        step = self._settings.step_size / (
            1 + self.iterations[:, None] / self._settings.step_blocks
        )
        moved = np.linalg.norm(step * by_theta, axis=1)
        going = ~self.stopped & (moved < 1e100)  # Beyond that, too large a step has diverged.
        self.stopped = ~going | (
            moved <= self._settings.tolerance * np.linalg.norm(self.theta, axis=1)
        )
        self.control[going] = np.clip(self.control - step * by_control, 0.0, 1.0)[going]
        self.theta[going] -= (step * by_theta)[going]
        self.iterations += going


_SAVED: dict[str, tuple[float, float]] = {
    "theta": (-1e300, 1e300),
    "control": (0, 1),
    "directions": ANY,
    "iterations": COUNT,
    "stopped": (0, 1),
}


@jit
def _follow_power(hardware: np.ndarray, powers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The power fixes the split point, and the device clears as many whole tasks as it can."""
    actions = np.empty((*rows.shape[:2], device_at(hardware, 0).rates + 1), np.float32)
    for k in range(rows.shape[1]):
        device, power = device_at(hardware, k), powers[k, 0]
        actions[:, k, -1] = 2 * np.log1p(power * (POWER_RANGE - 1)) / np.log(POWER_RANGE) - 1
        for i in range(len(rows)):
            queue, snr, _ = read_device(rows[i, k], device.slots)
            share = largest_share(device, power * snr)
            whole = max(np.ceil(queue - device.max_tasks - share), 0.0)
            work = max(queue - whole - share, 0.0) if whole < queue else queue  # up to its limit
            actions[i, k, :-1] = cpu_action(work, device.max_tasks)
    return actions


class PaperDevices(_ResidualGradient, Devices):
    """Algorithm 1."""

    saved = Devices.saved | _SAVED

    def __init__(
        self, devices: list[Device], settings: PaperSettings, rngs: list[np.random.Generator]
    ) -> None:
        slots, discount = devices[0].slots, devices[0].discount
        units = np.array(
            [own.queue_weight * slots / 2 + own.cube * (slots / 2) ** 3 for own in devices]
        )
        powers = np.full((len(devices), 1), _until_tuned(settings.initial_power))
        super().__init__(OBS_ARRIVALS + slots, powers, discount, units, settings, rngs)
        Devices.__init__(self, len(devices))
        self._hardware = np.array(devices, float)
        self._radio = np.array([[device.radio] for device in devices])

    def _cost_slope(self) -> np.ndarray:
        return self._radio

    def act(self, rows: np.ndarray, prices: np.ndarray, first: int = 0) -> np.ndarray:
        return _follow_power(self._hardware[first:], self.control[first:], rows)

    def update(self, rows: np.ndarray, rewards: np.ndarray, following: np.ndarray) -> None:
        self.descend(rows, rewards, following)


class _ServerGradient(_ResidualGradient):
    def __init__(self, server: Server, settings: PaperSettings, rng: np.random.Generator) -> None:
        self._full_speed = server.cube * server.max_tasks**3
        unit = np.array([server.queue_weight * server.devices + self._full_speed])
        rates = np.full((1, server.rates), _until_tuned(settings.initial_server_rate))
        super().__init__(server.devices + 1, rates, server.discount, unit, settings, [rng])

    def _cost_slope(self) -> np.ndarray:
        return 3 * self._full_speed * self.control**2 / self.control.size


class PaperServer(ServerMember):
    """Algorithm 2. What it has learned is its attributes, as for a device's member."""

    saved = ServerMember.saved | _SAVED

    def __init__(self, server: Server, settings: PaperSettings, rng: np.random.Generator) -> None:
        super().__init__(server.devices + 1)
        self.learner = _ServerGradient(server, settings, rng)

    def __getattr__(self, name: str) -> Any:
        if name not in _SAVED:
            raise AttributeError(f"this member has no attribute {name!r}")
        return getattr(self.learner, name)[0].copy()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SAVED:
            getattr(self.learner, name)[0] = value
        else:
            super().__setattr__(name, value)

    def decide(self, observations: np.ndarray, prices: np.ndarray) -> np.ndarray:
        return (2 * self.learner.control - 1).astype(np.float32).repeat(len(observations), axis=0)

    def update(
        self, observation: np.ndarray, action: np.ndarray, reward: float, following: np.ndarray
    ) -> None:
        self.learner.descend(observation[None], np.array([reward]), following[None])


class PaperQ(TunedTeam):
    name = "paper-q"
    settings_type = PaperSettings
    knows = "its own dynamics and costs"
    _trial_horizon = 1000  # A server that is a little too slow shows only in a long episode.

    @classmethod
    def footprint(cls, config: MecConfig, settings: PaperSettings) -> float:
        return 8 * NUM_FEATURES * config.num_devices * (config.slots_per_block + 16)

    @property
    def used_steps(self) -> int:
        return max(int(member.iterations) for member in self.members.values())

    def _candidates(self) -> dict[str, np.ndarray]:
        # The power decides the load, so it goes first, with the server at full speed.
        return {
            "initial_power": np.geomspace(1 / POWER_RANGE, 1.0, 25),
            "initial_server_rate": np.linspace(0.0, 1.0, 41),
        }

    def _rng(self, member: int) -> np.random.Generator:
        return np.random.default_rng(training_seed(self.seed, member, 3))

    def _make_devices(self) -> PaperDevices:
        rngs = [self._rng(k + 1) for k in range(self.config.num_devices)]
        return PaperDevices(hardware.devices(self.config), self.settings, rngs)

    def _make_server(self) -> PaperServer:
        return PaperServer(hardware.server(self.config), self.settings, self._rng(0))

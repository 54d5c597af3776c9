"""`paper-q`: Algorithms 1 and 2 of the paper, as printed."""

from typing import Any

import numpy as np

from mec_agents.core.seeds import training_seed
from mec_agents.queues import hardware
from mec_agents.queues.features import NUM_FEATURES
from mec_agents.queues.hardware import Device, Server, cpu_action, device_at, largest_share
from mec_agents.queues.members import ANY, COUNT, Devices, ServerMember
from mec_agents.queues.residual_gradient import PaperSettings, ResidualGradient
from mec_agents.queues.tuned import TunedTeam
from mec_gym import MecConfig
from mec_gym.queues.observations import OBS_ARRIVALS, read_device
from mec_gym.queues.physics import POWER_RANGE
from mec_gym.util.jit import jit

_SAVED: dict[str, tuple[float, float]] = {
    "theta": (-1e300, 1e300),
    "control": (0, 1),
    "directions": ANY,
    "iterations": COUNT,
    "stopped": (0, 1),
}


def _until_tuned(share: float | None) -> float:
    return 1.0 if share is None else share


@jit
def _follow_power(records: np.ndarray, powers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The power fixes the split point, and the device clears as many whole tasks as it can."""
    batch, count, _ = rows.shape
    rates = records[0].rates
    actions = np.empty((batch, count, rates + 1), np.float32)
    for k in range(count):
        device = device_at(records, k)
        power = powers[k]
        power_action = 2 * np.log1p(power * (POWER_RANGE - 1)) / np.log(POWER_RANGE) - 1
        for i in range(batch):
            queue, snr, _ = read_device(rows[i, k], device.slots)
            share = largest_share(device, power * snr)
            whole = max(np.ceil(queue - device.max_tasks - share), 0.0)
            work = max(queue - whole - share, 0.0) if whole < queue else queue  # up to its limit
            for rate in range(rates):
                actions[i, k, rate] = cpu_action(work, device.max_tasks)
            actions[i, k, rates] = power_action
    return actions


class PaperDevices(ResidualGradient, Devices):
    """Algorithm 1."""

    saved = Devices.saved | _SAVED

    def __init__(
        self, devices: list[Device], settings: PaperSettings, rngs: list[np.random.Generator]
    ) -> None:
        slots = devices[0].slots
        discount = devices[0].discount
        load = slots / 2  # a typical step's
        units = np.array([own.queue_weight * load + own.cube * load**3 for own in devices])
        powers = np.full((len(devices), 1), _until_tuned(settings.initial_power))
        super().__init__(OBS_ARRIVALS + slots, powers, discount, units, settings, rngs)
        Devices.__init__(self, len(devices))
        self._hardware = hardware.records(devices)

    def _cost_slope(self) -> np.ndarray:
        return self._hardware["radio"][:, None]

    def act(self, rows: np.ndarray, prices: np.ndarray, first: int = 0) -> np.ndarray:
        return _follow_power(self._hardware[first:], self.control[first:].ravel(), rows)

    def update(self, rows: np.ndarray, rewards: np.ndarray, following: np.ndarray) -> None:
        self.descend(rows, rewards, following)


class _ServerGradient(ResidualGradient):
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

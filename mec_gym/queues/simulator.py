"""A batch of the paper's model: it owns the arrays, and calls the kernels."""

from functools import cached_property
from typing import Any

import numpy as np

from mec_gym.core import feed
from mec_gym.core.chunks import GAIN_LIMITS
from mec_gym.core.simulator import Simulator, TaskLog
from mec_gym.core.spaces import Spaces
from mec_gym.queues import kernels, plans
from mec_gym.queues.arrays import Devices, Totals, shared_of, tiled_hardware
from mec_gym.queues.charges import server_charges
from mec_gym.queues.config import MecConfig
from mec_gym.queues.observations import OBS_ARRIVALS
from mec_gym.queues.physics import SNAP
from mec_gym.queues.rows import PADDING
from mec_gym.queues.spaces import MecState, describe
from mec_gym.queues.tasks import Tracker
from mec_gym.util import checks


class QueueSimulator(Simulator):
    """`arrays` describes what it holds."""

    config: MecConfig
    info_keys = Totals._fields[1:]
    joule_keys = ("device_cpu_joules", "radio_joules", "server_joules")

    def __init__(
        self, config: MecConfig, spaces: Spaces, num_envs: int, threads: int, track_tasks: bool
    ) -> None:
        super().__init__(config, spaces, num_envs, threads, track_tasks)
        self._columns = self.num_envs * config.num_devices
        self._shared = shared_of(config)
        self._hardware_rows = tiled_hardware(config, self.num_envs)
        self._device_rows = np.zeros((len(Devices._fields), self._columns + PADDING))
        self.servers = np.zeros(self.num_envs)
        self._slot_rows = np.zeros((config.slots_per_block, self._columns + 8 * PADDING), np.uint8)
        self._tracker = Tracker(config, self.num_envs) if track_tasks else None
        self._form = plans.form_constants(config, spaces.actions)
        as_given = spaces.actions == "rates" and not spaces.devices_only
        self._in_one_call = as_given and not track_tasks and self._slices == 1
        self._rates = None if as_given else np.empty((self.num_envs, describe(config).action.size))

    @classmethod
    def bytes_per_env(cls, config: MecConfig, track_tasks: bool = False) -> float:
        spaces = describe(config)
        # A batched Box keeps two bounds and two masks; two observations are alive at once.
        size = 30 * (spaces.observation_size + spaces.action.size) + 1500
        size += config.num_devices * (8 * len(Devices._fields) + config.slots_per_block)
        size += feed.bytes_per_env(config, cls._fed)
        if track_tasks:
            size += Tracker.bytes_per_episode(config)
        return size

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("devices", None)  # A copy of a view would be cut off from its array.
        return state

    @cached_property
    def _arguments(self) -> Any:
        """What `kernels.step` and `kernels.restart` both take."""
        return (
            self._shared,
            self._hardware_rows,
            self._device_rows,
            self.servers,
            self._slot_rows,
            self.clocks,
            self._gains.ahead,
            self._arrivals.ahead,
        )

    @cached_property
    def devices(self) -> Devices:
        """Views of shape (N, K), which the next step overwrites."""
        rows = self._device_rows[:, : self._columns]
        return Devices(*(row.reshape(self.num_envs, -1) for row in rows))

    @property
    def arrivals(self) -> np.ndarray:
        """The tasks that arrive in each slot of this step, as a view (N * K, n)."""
        return self._slot_rows[:, : self._columns].T

    def _restart(self, envs: np.ndarray) -> None:
        kernels.restart(envs, *self._arguments)

    def _observe(self, observations: np.ndarray) -> None:
        kernels.observe(
            self._shared,
            self._hardware_rows,
            self._device_rows,
            self.servers,
            self._slot_rows,
            observations,
        )

    def _step(self, actions: np.ndarray, observations: np.ndarray, totals: np.ndarray) -> bool:
        if self._in_one_call:
            return kernels.step(0, self.num_envs, *self._arguments, actions, observations, totals)  # type: ignore[call-arg]
        if not self._accepts(actions):
            return False
        if self._rates is not None:
            plans.to_rates(
                *self._form,
                self._shared,
                self._hardware_rows,
                self._device_rows,
                self.servers,
                actions,
                self._rates,
            )
            actions = self._rates
        if self._tracker is not None:
            self._tracker.before_step(self.blocks, self.arrivals)
        self._in_slices(kernels.step, *self._arguments, actions, observations, totals)
        if self._tracker is not None:
            self._tracker.after_step(self.blocks, self.devices, actions)
        return True

    def device_rewards(self) -> np.ndarray:
        return -self.devices.cost - (self._charges() if self.spaces.devices_only else 0.0)

    def _charges(self) -> np.ndarray:
        return server_charges(self._shared, self.servers, self.devices.sent)

    def agent_infos(self, totals: list[float]) -> tuple[list[float], list[dict[str, Any]]]:
        cycles = self.config.task_cycles
        # Each column is one device's `Devices`. One conversion is much faster than one a name.
        columns = self._device_rows[:, : self._columns].T.tolist()
        infos = [
            {
                "cost": cost,
                "device_queue_cycles": before * cycles,
                "device_cpu_joules": cpu_joules,
                "radio_joules": radio_joules,
                "offloaded_cycles": sent * cycles,
            }
            for _, _, _, before, _, sent, cpu_joules, radio_joules, cost in columns
        ]
        if self.spaces.devices_only:
            for info, charge in zip(infos, self._charges()[0].tolist(), strict=True):
                info["server_charge"] = charge
            return [-info["cost"] - info["server_charge"] for info in infos], infos
        queue, joules, cost = totals[-3:]
        infos.append({"cost": cost, "server_queue_cycles": queue, "server_joules": joules})
        return [-info["cost"] for info in infos], infos

    def _tasks(self, env: int) -> TaskLog:
        assert self._tracker is not None
        return self._tracker.log(env, int(self.blocks[env]))

    def _state(self, envs: int | slice) -> MecState:
        arrivals = self.arrivals.reshape(self.num_envs, self.config.num_devices, -1)
        return MecState(
            self.devices.queue[envs] * self.config.task_cycles,
            self.servers[envs] * self.config.task_cycles,
            self.devices.gain[envs].copy(),
            arrivals[envs].astype(np.int64),
        )

    def set_state(self, state: MecState) -> None:
        self.require_started()
        if self._tracker is not None:
            raise ValueError("the state cannot be set while track_tasks is on")
        if not isinstance(state, MecState):
            raise ValueError(f"state must be a MecState, got {checks.brief(state)}")
        count = self.config.num_devices
        cycles = self.config.task_cycles

        def field(name: str, shape: tuple[int, ...], high: float) -> np.ndarray:
            return checks.within(name, checks.array(name, getattr(state, name), shape), 0, high)

        queue = field("device_queue", (count,), 1e15 * cycles) / cycles
        server = field("server_queue", (), 1e15 * cycles) / cycles
        gain = field("channel_gain", (count,), np.inf).clip(*GAIN_LIMITS)
        most = self.spaces.device_high[OBS_ARRIVALS]
        arrivals = feed.check_counts("arrivals", field("arrivals", self.arrivals.shape, most))
        near = np.abs(queue - np.rint(queue)) <= SNAP
        self.devices.queue[0] = np.where(near, np.rint(queue), queue)
        self.devices.gain[0] = gain
        self.servers[0] = server
        self.arrivals[:] = arrivals
        self.devices.arriving[0] = arrivals.sum(axis=1)

"""The arrays of a batch of the paper's model."""

from functools import cached_property
from typing import Any

import numpy as np

from mec_gym.core import feed
from mec_gym.core.chunks import GAIN_LIMITS
from mec_gym.core.simulator import Simulator, TaskLog
from mec_gym.core.spaces import Spaces
from mec_gym.queues import physics, plans
from mec_gym.queues.config import MecConfig
from mec_gym.queues.spaces import MecState, describe
from mec_gym.queues.tasks import Tracker
from mec_gym.util import checks


class QueueSimulator(Simulator):
    """`physics` describes the arrays."""

    config: MecConfig
    info_keys = physics.INFO_KEYS
    joule_keys = ("device_cpu_joules", "radio_joules", "server_joules")

    def __init__(
        self, config: MecConfig, spaces: Spaces, num_envs: int, threads: int, track_tasks: bool
    ) -> None:
        super().__init__(config, spaces, num_envs, threads, track_tasks)
        self._columns = self.num_envs * config.num_devices
        self.model, self.hardware = physics.constants(config)
        # The padding keeps rows of a power-of-two length out of each other's cache sets.
        self.devices = np.zeros((physics.DEVICE_ROWS, self._columns + 8))
        self.servers = np.zeros(self.num_envs)
        self._slots = np.zeros((config.slots_per_block, self._columns + 64), np.uint8)
        self._spread = physics.spread_over(self.hardware, self.num_envs)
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
        size += config.num_devices * (8 * physics.DEVICE_ROWS + config.slots_per_block)
        return (
            size
            + feed.bytes_per_env(config, cls._fed)
            + track_tasks * Tracker.bytes_per_episode(config)
        )

    @cached_property
    def _arguments(self) -> Any:
        state = (self.devices, self.servers, self._slots, self.clocks)
        return self.model, self._spread, *state, self._gains.ahead, self._arrivals.ahead

    @property
    def arrivals(self) -> np.ndarray:
        """The tasks that arrive in each slot of this block, as a view (N * K, n)."""
        return self._slots[:, : self._columns].T

    def row(self, row: int) -> np.ndarray:
        """A row of `devices` as (N, K). It is a view, which the next step overwrites."""
        return self.devices[row, : self._columns].reshape(self.num_envs, -1)

    def _restart(self, envs: np.ndarray) -> None:
        physics.restart(envs, *self._arguments)

    def _observe(self, observations: np.ndarray) -> None:
        physics.observe(
            self.model, self._spread, self.devices, self.servers, self._slots, observations
        )

    def _step(self, actions: np.ndarray, observations: np.ndarray, totals: np.ndarray) -> bool:
        if self._in_one_call:
            return physics.step(0, self.num_envs, *self._arguments, actions, observations, totals)  # type: ignore[call-arg]
        if not self._accepts(actions):
            return False
        if self._rates is not None:
            state = self.devices[physics.QUEUE], self.devices[physics.GAIN], self.servers
            plans.to_rates(*self._form, self.model, self._spread, *state, actions, self._rates)
            actions = self._rates
        if self._tracker is not None:
            self._tracker.before_step(self.blocks, self.arrivals)
        self._in_slices(physics.step, *self._arguments, actions, observations, totals)
        if self._tracker is not None:
            queues = [self.row(row) for row in (physics.BEFORE, physics.LEFT, physics.SENT)]
            self._tracker.after_step(self.blocks, queues, actions)
        return True

    def device_rewards(self) -> np.ndarray:
        return -self.row(physics.COST) - (self._charges() if self.spaces.devices_only else 0.0)

    def _charges(self) -> np.ndarray:
        return plans.server_charges(self.model, self.servers, self.row(physics.SENT))

    def agent_infos(self, totals: list[float]) -> tuple[list[float], list[dict[str, Any]]]:
        cycles = self.config.task_cycles
        infos = [
            {
                "cost": cost,
                "device_queue_cycles": queue * cycles,
                "device_cpu_joules": cpu,
                "radio_joules": radio,
                "offloaded_cycles": sent * cycles,
            }
            for queue, _, sent, cpu, radio, cost in self.devices[
                physics.BEFORE :, : self._columns
            ].T.tolist()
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
            self.row(physics.QUEUE)[envs] * self.config.task_cycles,
            self.servers[envs] * self.config.task_cycles,
            self.row(physics.GAIN)[envs].copy(),
            arrivals[envs].astype(np.int64),
        )

    def set_state(self, state: MecState) -> None:
        self.require_started()
        if self._tracker is not None:
            raise ValueError("the state cannot be set while track_tasks is on")
        if not isinstance(state, MecState):
            raise ValueError(f"state must be a MecState, got {checks.brief(state)}")
        count, cycles = self.config.num_devices, self.config.task_cycles

        def field(name: str, shape: tuple[int, ...], high: float) -> np.ndarray:
            return checks.within(name, checks.array(name, getattr(state, name), shape), 0, high)

        queue = field("device_queue", (count,), 1e15 * cycles) / cycles
        server = field("server_queue", (), 1e15 * cycles) / cycles
        gain = field("channel_gain", (count,), np.inf).clip(*GAIN_LIMITS)
        most = self.spaces.device_high[physics.OBS_ARRIVALS]
        arrivals = feed.check_counts("arrivals", field("arrivals", self.arrivals.shape, most))
        near = np.abs(queue - np.rint(queue)) <= physics.SNAP
        self.row(physics.QUEUE)[0] = np.where(near, np.rint(queue), queue)
        self.row(physics.GAIN)[0] = gain
        self.servers[0] = server
        self.arrivals[:] = arrivals
        self.observe()  # counts the arrivals

"""Follows each task through its device's queue, the radio and the server's queue.

The tracker records what each step did and works out the tasks' times on request. On the paper's
timeline, the devices' step t starts at slot t*n and the server's step t at slot t*n + n + 1.
"""

import numpy as np

from mec_gym.core.simulator import TaskLog
from mec_gym.queues.arrays import Devices, hardware_of, shared_of
from mec_gym.queues.config import MecConfig, rates_per_cpu
from mec_gym.queues.physics import SNAP, head_share
from mec_gym.queues.spaces import describe, split_shares
from mec_gym.util.copies import OwnsArrays
from mec_gym.util.jit import jit

# What a device did in a step, as in `Devices`.
_DEED = np.dtype([("before", np.float64), ("left", np.float64), ("sent", np.float64)])


@jit
def _time_for(work: float, served: np.ndarray) -> float:
    """The share of a step that a CPU needs for `work`, if it does `served` in each part."""
    parts = len(served)
    work = min(work, served.sum())  # The snap to whole tasks can finish a hair more than was done.
    for part in range(parts):
        if served[part] > 0 and work <= served[part] + SNAP:
            return (part + min(work / served[part], 1.0)) / parts
        work -= served[part]
    return 1.0


@jit
def _follow(
    first_task: np.ndarray,
    slots: int,
    deeds: np.ndarray,
    device_work: np.ndarray,
    server_work: np.ndarray,
    printed: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each task's end in slots (or the time so far), whether it finished, and its share sent.

    Device k's tasks are numbered from ``first_task[k]`` on.
    """
    steps, num_devices = deeds.shape
    num_tasks = first_task[-1]
    end = np.full(num_tasks, float(steps * slots))
    finished = np.zeros(num_tasks, np.bool_)
    share = np.zeros(num_tasks)
    at_head = first_task[:-1].copy()
    waiting = np.empty(num_tasks, np.int64)  # the server's queue, from `front` to `back`
    front = back = 0
    done_of_front = 0.0
    for step in range(steps):
        capacity = server_work[step].sum()
        used = -done_of_front
        while front < back and capacity > 0:
            task = waiting[front]
            if used + share[task] > capacity + SNAP:
                break
            used += share[task]
            end[task] = (step + 1 + _time_for(used, server_work[step])) * slots + 1
            finished[task] = True
            front += 1
        done_of_front = capacity - used if front < back else 0.0

        for k in range(num_devices):
            deed = deeds[step, k]
            task = at_head[k]
            for earlier in range(int(np.ceil(deed.before) - np.ceil(deed.left))):
                work = head_share(deed.before) + earlier
                end[task] = (step + _time_for(work, device_work[step, k])) * slots
                finished[task] = True
                task += 1
            if deed.sent > 0 and not printed:  # As printed, the device keeps it and finishes it.
                share[task] = deed.sent
                end[task] = (steps + 1) * slots + 1
                waiting[back] = task
                back += 1
                task += 1
            at_head[k] = task
    return end, finished, share


def _lengthened(array: np.ndarray, extra: int) -> np.ndarray:
    return np.concatenate([array, np.zeros((extra, *array.shape[1:]), array.dtype)])


class Tracker(OwnsArrays):
    """The record of the current episode of each environment in a batch, by step."""

    def __init__(self, config: MecConfig, num_envs: int) -> None:
        self._config = config
        self._envs = np.arange(num_envs)
        self._arrivals = np.zeros((0, num_envs, config.num_devices, config.slots_per_block), "u1")
        self._deeds = np.zeros((0, num_envs, config.num_devices), _DEED)
        self._actions = np.zeros((0, num_envs, describe(config).action.size))

    @staticmethod
    def bytes_per_episode(config: MecConfig) -> int:
        per_device = config.slots_per_block + _DEED.itemsize + 8 * (1 + rates_per_cpu(config))
        return 2 * config.horizon * config.num_devices * per_device

    def before_step(self, steps: np.ndarray, arrivals: np.ndarray) -> None:
        room = len(self._deeds)
        if steps.max() >= room:
            extra = min(room + 64, self._config.horizon + 1 - room)
            self._arrivals = _lengthened(self._arrivals, extra)
            self._deeds = _lengthened(self._deeds, extra)
            self._actions = _lengthened(self._actions, extra)
        self._arrivals[steps, self._envs] = arrivals.reshape(self._arrivals.shape[1:])

    def after_step(self, steps: np.ndarray, devices: Devices, actions: np.ndarray) -> None:
        last = (steps - 1, self._envs)
        self._deeds["before"][last] = devices.before
        self._deeds["left"][last] = devices.left
        self._deeds["sent"][last] = devices.sent
        self._actions[last] = actions

    def log(self, env: int, steps: int) -> TaskLog:
        config = self._config
        count = config.num_devices
        slots = config.slots_per_block
        rates = rates_per_cpu(config)
        arrivals = self._arrivals[:steps, env].transpose(1, 0, 2).reshape(count, steps * slots)
        device, slot = np.nonzero(arrivals)
        tasks = arrivals[device, slot]
        device = np.repeat(device, tasks)
        slot = np.repeat(slot, tasks)
        device_share, _, server_share = split_shares(config, self._actions[:steps, env])
        end, finished, share = _follow(
            np.searchsorted(device, np.arange(count + 1)),
            slots,
            np.ascontiguousarray(self._deeds[:steps, env]),
            device_share * (hardware_of(config).max_tasks[:, None] / rates),
            server_share * (shared_of(config)["server_max_tasks"] / rates),
            config.dynamics == "printed",
        )
        seconds = config.slot_seconds
        return TaskLog(device, slot * seconds, (end - slot) * seconds, finished, share)

"""Follows each task through its device's queue, the radio and the server's queue.

The tracker records what each block did and works out the tasks' times on request. On the paper's
timeline, the devices' block t starts at slot t*n and the server's block t at slot t*n + n + 1.
"""

import numpy as np

from mec_gym.core.simulator import TaskLog
from mec_gym.queues import physics, spaces
from mec_gym.queues.config import MecConfig, rates_per_cpu
from mec_gym.util.copies import OwnsArrays
from mec_gym.util.jit import jit


@jit
def _time_for(work: float, served: np.ndarray) -> float:
    """The share of a block that a CPU needs for `work`, if it does `served` in each part."""
    parts = len(served)
    work = min(work, served.sum())  # The snap to whole tasks can finish a hair more than was done.
    for part in range(parts):
        if served[part] > 0 and work <= served[part] + physics.SNAP:
            return (part + min(work / served[part], 1.0)) / parts
        work -= served[part]
    return 1.0


@jit
def _follow(
    first_task: np.ndarray,
    slots: int,
    queues: np.ndarray,
    device_work: np.ndarray,
    server_work: np.ndarray,
    printed: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each task's end in slots (or the time so far), whether it finished, and its share sent."""
    blocks, total = len(queues), first_task[-1]
    end = np.full(total, float(blocks * slots))
    finished, share = np.zeros(total, np.bool_), np.zeros(total)
    at_head = first_task[:-1].copy()
    waiting = np.empty(total, np.int64)  # the server's queue, from `front` to `back`
    front = back = 0
    done_of_front = 0.0
    for block in range(blocks):
        capacity, used = server_work[block].sum(), -done_of_front
        while front < back and capacity > 0:
            task = waiting[front]
            if used + share[task] > capacity + physics.SNAP:
                break
            used += share[task]
            end[task] = (block + 1 + _time_for(used, server_work[block])) * slots + 1
            finished[task] = True
            front += 1
        done_of_front = capacity - used if front < back else 0.0

        for k in range(len(at_head)):
            before, left, sent = queues[block, :, k]
            for j in range(int(np.ceil(before) - np.ceil(left))):
                work = physics.head_share(before) + j
                end[at_head[k]] = (block + _time_for(work, device_work[block, k])) * slots
                finished[at_head[k]] = True
                at_head[k] += 1
            if sent > 0 and not printed:  # As printed, the device keeps the task and finishes it.
                waiting[back], share[at_head[k]] = at_head[k], sent
                end[at_head[k]] = (blocks + 1) * slots + 1
                at_head[k] += 1
                back += 1
    return end, finished, share


class Tracker(OwnsArrays):
    """The record of the current episode of each environment in a batch."""

    def __init__(self, config: MecConfig, num_envs: int) -> None:
        self._config, self._envs = config, np.arange(num_envs)
        self._arrivals = np.zeros((0, num_envs, config.num_devices, config.slots_per_block), "u1")
        self._queues = np.zeros((0, num_envs, 3, config.num_devices))
        self._actions = np.zeros((0, num_envs, spaces.describe(config).action.size))

    @staticmethod
    def bytes_per_episode(config: MecConfig) -> int:
        per_device = config.slots_per_block + 8 * (4 + rates_per_cpu(config))
        return 2 * config.horizon * config.num_devices * per_device

    def before_step(self, blocks: np.ndarray, arrivals: np.ndarray) -> None:
        if blocks.max() >= len(self._queues):
            extra = min(len(self._queues) + 64, self._config.horizon + 1 - len(self._queues))
            self._arrivals, self._queues, self._actions = (
                np.concatenate([old, np.zeros((extra, *old.shape[1:]), old.dtype)])
                for old in (self._arrivals, self._queues, self._actions)
            )
        self._arrivals[blocks, self._envs] = arrivals.reshape(self._arrivals.shape[1:])

    def after_step(self, blocks: np.ndarray, queues: list[np.ndarray], actions: np.ndarray) -> None:
        """`queues` are each device's before the block, after computing, and what it sent."""
        self._queues[blocks - 1, self._envs] = np.stack(queues, axis=1)
        self._actions[blocks - 1, self._envs] = actions

    def log(self, env: int, blocks: int) -> TaskLog:
        config, rates = self._config, rates_per_cpu(self._config)
        count, slots = config.num_devices, config.slots_per_block
        arrivals = self._arrivals[:blocks, env].transpose(1, 0, 2).reshape(count, blocks * slots)
        device, slot = np.nonzero(arrivals)
        device, slot = (np.repeat(column, arrivals[device, slot]) for column in (device, slot))
        model, hardware = physics.constants(config)
        device_share, _, server_share = spaces.split_shares(config, self._actions[:blocks, env])
        end, finished, share = _follow(
            np.searchsorted(device, np.arange(count + 1)),
            slots,
            np.ascontiguousarray(self._queues[:blocks, env]),
            device_share * (hardware[:, physics.MAX_TASKS, None] / rates),
            server_share * (model[physics.SERVER_TASKS] / rates),
            config.dynamics == "printed",
        )
        tau = config.slot_seconds
        return TaskLog(device, slot * tau, (end - slot) * tau, finished, share)

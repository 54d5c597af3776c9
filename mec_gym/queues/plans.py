"""Turns plans, and their discrete levels, into the rates and powers that the physics takes.

A device's plan is how many tasks to be rid of, and how much of the last of them to send, as a share
of what its channel carries. The server's is the share of its queue to serve.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.core.config import block_seconds
from mec_gym.queues.arrays import Devices, Hardware, Shared, Tile, tile_of, unsigned
from mec_gym.queues.config import MecConfig
from mec_gym.queues.physics import share
from mec_gym.queues.rows import PADDING, named_rows
from mec_gym.util.jit import bare, jit, part
from mec_gym.util.simd import log

FORMS = ("rates", "plan", "discrete")
RATES, PLAN, DISCRETE = range(3)
SEND_LEVELS = 3
SERVER_LEVELS = 5
_MOST_COUNT_LEVELS = 9
_EDGE = 1e-4  # Any nearer to nothing or to a whole task, the physics' snap would decide instead.


class _Plans(NamedTuple):
    """Each device's plan, and the action that it comes to."""

    shed: np.ndarray  # the tasks to be rid of, as a share of the highest plan's
    send: np.ndarray  # as a share of what the channel carries
    send_tasks: np.ndarray  # the same, in tasks
    cpu_action: np.ndarray
    power_action: np.ndarray


_SCRATCH_ROWS = len(_Plans._fields)


def most_tasks(config: MecConfig) -> float:
    """The count of the highest plan: what the fastest device can compute, and one more to send."""
    fastest_hz = config.per_device("device_max_hz").max()
    return float(math.ceil(fastest_hz * block_seconds(config) / config.task_cycles - 1e-9) + 1)


def count_levels(config: MecConfig) -> int:
    return int(min(most_tasks(config) + 1, _MOST_COUNT_LEVELS))


def level_tasks(config: MecConfig) -> np.ndarray:
    """The count of tasks that each of the discrete form's levels stands for."""
    return np.rint(np.linspace(0, most_tasks(config), count_levels(config)))


def form_constants(config: MecConfig, form: str) -> tuple[int, float, int]:
    """The first arguments of `to_rates`."""
    return FORMS.index(form), most_tasks(config), count_levels(config)


@bare
def _follow(queue: float, count: float, send: float, max_tasks: float) -> tuple[float, bool]:
    """The tasks that a device computes under a plan, and whether it sends. `send` is in tasks."""
    if send < _EDGE:
        send = 0.0
    elif send < 1:
        send = min(send, 1 - _EDGE)
    # It ends on a whole task: as low as the plan asks and the CPU allows.
    asked = np.ceil(queue) - count
    reachable = np.ceil(queue - send - max_tasks - 1e-9)
    end = max(max(asked, reachable), 0.0)
    finishes = end < queue
    # If not one task can be finished, any count but 0 means working flat out.
    flat_out = queue if count > 0 else 0.0
    work = max(queue - end - send, 0.0) if finishes else flat_out
    return min(work, max_tasks), finishes & (send > 0)


@part
def _read_plans(tile: Tile, form: int, levels: int, actions: np.ndarray, plans: _Plans) -> None:
    """Set each device's `shed` and `send`. Copying first lets the arithmetic become SIMD code."""
    i = unsigned(0)
    for env in range(unsigned(tile.low), unsigned(tile.high)):
        k = unsigned(0)
        while k < unsigned(tile.num_devices):  # Mostly too short to gain from a range's SIMD.
            if form == PLAN:
                plans.shed[i] = actions[env, k + k]
                plans.send[i] = actions[env, k + k + unsigned(1)]
            else:
                plans.shed[i] = actions[env, k]
            k += unsigned(1)
            i += unsigned(1)
    for j in range(tile.size):
        if form == PLAN:
            plans.shed[j] = share(plans.shed[j])
            plans.send[j] = share(plans.send[j])
        else:
            index = plans.shed[j]
            count_level = np.floor((index + 0.5) * (1 / SEND_LEVELS))
            plans.shed[j] = count_level / (levels - 1)
            plans.send[j] = (index - SEND_LEVELS * count_level) / (SEND_LEVELS - 1)


@part
def _choose_actions(
    tile: Tile, most: float, snr_gap: float, hardware: Hardware, devices: Devices, plans: _Plans
) -> None:
    """Set each device's `cpu_action` and `power_action`."""
    for i in range(tile.size):
        nats = log(1 + devices.gain[i] * hardware.max_power[i] * (1 / snr_gap))
        carried = min(nats / hardware.nats_per_task[i], 1.0)
        plans.send_tasks[i] = plans.send[i] * carried
    for i in range(tile.size):
        max_tasks = hardware.max_tasks[i]
        count = np.rint(plans.shed[i] * most)
        work, sends = _follow(devices.queue[i], count, plans.send_tasks[i], max_tasks)
        plans.cpu_action[i] = 2 * work / max_tasks - 1
        plans.power_action[i] = 1.0 if sends else -1.0


@part
def _write_actions(tile: Tile, rates: int, plans: _Plans, result: np.ndarray) -> None:
    """Lay them out as central actions, in which a CPU has `rates` entries."""
    i = unsigned(0)
    for env in range(unsigned(tile.low), unsigned(tile.high)):
        first = unsigned(0)
        while first < unsigned(tile.num_devices * (rates + 1)):
            result[env, first] = plans.cpu_action[i]
            if rates > 1:
                for slot in range(1, rates):
                    result[env, first + unsigned(slot)] = plans.cpu_action[i]
            result[env, first + unsigned(rates)] = plans.power_action[i]
            first += unsigned(rates + 1)
            i += unsigned(1)


@part
def _serve(
    form: int, shared: Shared, servers: np.ndarray, actions: np.ndarray, result: np.ndarray
) -> None:
    """Write the servers' rates. Without an entry in `actions`, a server serves all that it can."""
    rates = shared.rates
    max_tasks = shared.server_max_tasks
    first = shared.num_devices * (rates + 1)
    entries_per_device = rates + 1 if form == RATES else 2 if form == PLAN else 1
    entry = shared.num_devices * entries_per_device
    num_envs, entries = actions.shape
    for slot in range(rates):
        for env in range(num_envs):
            part = 1.0
            if entry < entries:
                action = actions[env, unsigned(entry)]
                part = share(action) if form == PLAN else action / (SERVER_LEVELS - 1)
            speed = min(part * servers[env] / max_tasks, 1.0)
            result[env, unsigned(first + slot)] = 2 * speed - 1


@jit
def to_rates(
    form: int,
    most: float,
    levels: int,
    shared: np.ndarray,
    hardware_rows: np.ndarray,
    device_rows: np.ndarray,
    servers: np.ndarray,
    actions: np.ndarray,
    result: np.ndarray,
) -> None:
    """Fill in `result` (N, A) for good `actions` in a form. It reads only queues and gains."""
    constants = shared[0]
    num_envs, entries = actions.shape
    _serve(form, constants, servers, actions, result)
    if form == RATES:  # These are the devices' rates already.
        for env in range(num_envs):
            for entry in range(entries):
                result[env, entry] = actions[env, entry]
        return
    hardware = named_rows(Hardware, hardware_rows, 0)
    _, width = hardware_rows.shape
    scratch = np.empty((_SCRATCH_ROWS, width + PADDING))
    envs_per_tile = width // constants.num_devices
    for low in range(0, num_envs, envs_per_tile):
        tile = tile_of(low, min(low + envs_per_tile, num_envs), constants.num_devices)
        devices = named_rows(Devices, device_rows, tile.first)
        plans = named_rows(_Plans, scratch, 0)
        _read_plans(tile, form, levels, actions, plans)
        _choose_actions(tile, most, constants.snr_gap, hardware, devices, plans)
        _write_actions(tile, constants.rates, plans, result)

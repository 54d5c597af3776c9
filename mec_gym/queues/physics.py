"""The physics of one step: computing, the radio, the queues and the costs. docs/model.md has it.

Each function works on one tile of environments. Entry i of `hardware`, `devices` and `effort` is
the tile's device i. The loops are kept apart and free of branches, so that each becomes SIMD code.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.queues.arrays import Devices, Hardware, Shared, Tile, Totals, unsigned
from mec_gym.util.jit import bare, part
from mec_gym.util.simd import expm1

SNAP = 1e-5  # tasks: this close to a whole number counts as that number
POWER_SLACK = 1 + 1e-4
POWER_RANGE = 1e6  # the power action spans 60 dB
MAX_NATS = 400 * math.log(2)  # 400 bit/s/Hz; a higher rate is charged as this, to stay finite


class Effort(NamedTuple):
    """What each device does, while its step is worked out."""

    work: np.ndarray  # its CPU's, as a share of that at full speed
    energy: np.ndarray  # likewise
    power: np.ndarray  # its power action, from 0 to 1
    head: np.ndarray  # the share of a task that it offers to its radio
    snr_needed: np.ndarray  # to send that, before the SNR gap
    budget: np.ndarray  # watts


@bare
def share(action: float) -> float:
    """An entry of an action, from 0 to 1."""
    return 0.5 * (min(max(np.float64(action), -1.0), 1.0) + 1.0)


@bare
def snapped(queue: float) -> float:
    whole = np.rint(queue)
    return whole if abs(queue - whole) <= SNAP else queue


@bare
def head_share(queue: float) -> float:
    """The unfinished share of the first task: 1 if it is untouched, 0 if there is none."""
    return queue - max(np.ceil(queue) - 1.0, 0.0)


@bare
def _cpu(action: np.ndarray, first: int, rates: int) -> tuple[float, float]:
    """A CPU's work and energy, as shares of those at full speed. Its entries start at `first`."""
    work = share(action[unsigned(first)])
    energy = work * work * work
    if rates == 1:
        return work, energy
    for slot in range(1, rates):
        rate = share(action[unsigned(first + slot)])
        work += rate
        energy += rate * rate * rate
    return work / rates, energy / rates


@part
def read_actions(tile: Tile, rates: int, actions: np.ndarray, effort: Effort) -> None:
    """Set each device's work, energy and power."""
    if rates > 1:
        for env in range(tile.low, tile.high):
            action = actions[unsigned(env)]
            for k in range(tile.num_devices):
                i = unsigned((env - tile.low) * tile.num_devices + k)
                first = k * (rates + 1)
                effort.work[i], effort.energy[i] = _cpu(action, first, rates)
                effort.power[i] = share(action[unsigned(first + rates)])
        return
    # The same for one rate a step. Copying first lets the arithmetic become SIMD code.
    for env in range(tile.low, tile.high):
        for k in range(tile.num_devices):
            i = unsigned((env - tile.low) * tile.num_devices + k)
            effort.work[i] = actions[unsigned(env), unsigned(2 * k)]
            effort.power[i] = actions[unsigned(env), unsigned(2 * k + 1)]
    for i in range(tile.size):
        work = share(effort.work[i])
        effort.work[i] = work
        effort.energy[i] = work * work * work
        effort.power[i] = share(effort.power[i])


@part
def run_devices(
    tile: Tile, shared: Shared, hardware: Hardware, effort: Effort, devices: Devices
) -> None:
    printed = shared.printed
    snr_gap = shared.snr_gap
    slot_seconds = shared.slot_seconds

    # Compute. What remains of the first task is offered to the radio.
    for i in range(tile.size):
        left = snapped(max(devices.queue[i] - effort.work[i] * hardware.max_tasks[i], 0.0))
        devices.left[i] = left
        effort.head[i] = left - np.floor(left) if printed else head_share(left)

    # Send it, if the power that this takes is within the budget.
    for i in range(tile.size):
        effort.snr_needed[i] = expm1(min(effort.head[i] * hardware.nats_per_task[i], MAX_NATS))
    for i in range(tile.size):
        level = expm1(effort.power[i] * math.log(POWER_RANGE))
        effort.budget[i] = hardware.max_power[i] * level * (1 / (POWER_RANGE - 1))
    for i in range(tile.size):
        watts = snr_gap * effort.snr_needed[i] / devices.gain[i]
        sends = np.float64(printed | (watts <= effort.budget[i] * POWER_SLACK))
        devices.sent[i] = sends * effort.head[i]
        devices.radio_joules[i] = sends * slot_seconds * watts

    # Pay for the queue and the energy.
    for i in range(tile.size):
        cpu_joules = effort.energy[i] * hardware.max_joules[i]
        queue_cost = hardware.queue_weight[i] * devices.queue[i]
        energy_cost = hardware.energy_weight[i] * (cpu_joules + devices.radio_joules[i])
        devices.cpu_joules[i] = cpu_joules
        devices.cost[i] = queue_cost + energy_cost

    # Form the next queue. As printed, what is sent also stays.
    leaves = 0.0 if printed else 1.0
    for i in range(tile.size):
        devices.before[i] = devices.queue[i]
        devices.queue[i] = devices.left[i] - leaves * devices.sent[i] + devices.arriving[i]


@part
def run_servers(
    tile: Tile,
    shared: Shared,
    actions: np.ndarray,
    devices: Devices,
    servers: np.ndarray,
    totals: Totals,
) -> None:
    """The servers' new queues, and the step's totals."""
    rates = shared.rates
    cycles = shared.task_cycles
    max_tasks = shared.server_max_tasks
    max_joules = shared.server_max_joules
    queue_weight = shared.server_queue_weight
    energy_weight = shared.server_energy_weight

    i = unsigned(0)
    for env in range(unsigned(tile.low), unsigned(tile.high)):
        device_cost = queued = cpu_joules = radio_joules = load = 0.0
        end = i + unsigned(tile.num_devices)
        while i < end:  # Not a range: the compiler's preparations for a long one would cost more.
            device_cost += devices.cost[i]
            queued += devices.before[i]
            cpu_joules += devices.cpu_joules[i]
            radio_joules += devices.radio_joules[i]
            load += devices.sent[i]
            i += unsigned(1)

        work, energy = _cpu(actions[env], tile.num_devices * (rates + 1), rates)
        backlog = servers[env]
        server_joules = energy * max_joules
        server_cost = queue_weight * backlog + energy_weight * server_joules
        servers[env] = max(backlog - work * max_tasks, 0.0) + load

        totals.reward[env] = -(device_cost + server_cost)
        totals.cost[env] = device_cost + server_cost
        totals.device_queue_cycles[env] = queued * cycles
        totals.device_cpu_joules[env] = cpu_joules
        totals.radio_joules[env] = radio_joules
        totals.offloaded_cycles[env] = load * cycles
        totals.server_queue_cycles[env] = backlog * cycles
        totals.server_joules[env] = server_joules
        totals.server_cost[env] = server_cost

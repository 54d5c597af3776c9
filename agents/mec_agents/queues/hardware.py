"""What a learner may know: its hardware and cost weights, and no statistics. Work is in tasks."""

from typing import Any, NamedTuple

import numpy as np

from mec_gym import MecConfig
from mec_gym.queues.arrays import Hardware, hardware_of, shared_of
from mec_gym.queues.config import rates_per_cpu
from mec_gym.util.jit import inline


class Device(NamedTuple):
    slots: int
    rates: int  # action entries for the CPU
    max_tasks: float  # in a step
    cube: float  # processing x tasks in a step costs cube * x**3
    queue_weight: float
    discount: float
    radio: float  # the cost of a slot at full power
    nats: float  # sending a share s takes snr_gap * expm1(nats * s) / snr of full power
    snr_gap: float
    printed: bool


class Server(NamedTuple):
    devices: int
    rates: int
    max_tasks: float
    cube: float
    queue_weight: float
    discount: float


_DEVICE_RECORD = np.dtype(list(Device.__annotations__.items()), align=True)


def devices(config: MecConfig) -> list[Device]:
    by_device = [Hardware(*column) for column in np.transpose(hardware_of(config)).tolist()]
    return [_device(config, own) for own in by_device]


def _device(config: MecConfig, own: Any) -> Device:
    """`own` is a `Hardware` of single numbers."""
    return Device(
        slots=config.slots_per_block,
        rates=rates_per_cpu(config),
        max_tasks=own.max_tasks,
        cube=own.energy_weight * own.max_joules / own.max_tasks**3,
        queue_weight=own.queue_weight,
        discount=config.discount,
        radio=own.energy_weight * config.slot_seconds * own.max_power,
        nats=own.nats_per_task,
        snr_gap=config.snr_gap,
        printed=config.dynamics == "printed",
    )


def server(config: MecConfig) -> Server:
    shared = shared_of(config)
    max_tasks = shared["server_max_tasks"].item()
    max_joules = shared["server_max_joules"].item()
    return Server(
        devices=config.num_devices,
        rates=rates_per_cpu(config),
        max_tasks=max_tasks,
        cube=config.server_energy_weight * max_joules / max_tasks**3,
        queue_weight=config.server_queue_weight,
        discount=config.discount,
    )


def records(devices: list[Device]) -> np.ndarray:
    """The devices as one array, which compiled code can take."""
    return np.array(devices, _DEVICE_RECORD)


@inline
def device_at(records: np.ndarray, k: int) -> Device:
    record = records[k]
    return Device(
        record.slots,
        record.rates,
        record.max_tasks,
        record.cube,
        record.queue_weight,
        record.discount,
        record.radio,
        record.nats,
        record.snr_gap,
        record.printed,
    )


@inline
def cpu_action(tasks: float, max_tasks: float) -> np.float32:
    """The action that processes `tasks`, rounded up so that no sliver of a task is left behind."""
    exact = min(max(2 * tasks / max_tasks - 1, -1.0), 1.0)
    action = np.float32(exact)
    return action if action >= exact else np.nextafter(action, np.float32(1))


@inline
def largest_share(device: Device, snr: float) -> float:
    """The most of a task that a channel carries, at a power that gives this SNR."""
    return min(np.log1p(snr / device.snr_gap) / device.nats, 1.0)

"""What a learner may know: its hardware and cost weights, and no statistics. Work is in tasks."""

from typing import NamedTuple

import numpy as np

from mec_gym import MecConfig
from mec_gym.queues import physics
from mec_gym.queues.config import rates_per_cpu
from mec_gym.util.jit import inline


class Device(NamedTuple):
    slots: int
    rates: int  # action entries for the CPU
    max_tasks: float  # a block
    cube: float  # processing x tasks in a block costs cube * x**3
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


def devices(config: MecConfig) -> list[Device]:
    return [
        Device(
            slots=config.slots_per_block,
            rates=rates_per_cpu(config),
            max_tasks=own[physics.MAX_TASKS],
            cube=own[physics.ENERGY_WEIGHT] * own[physics.MAX_JOULES] / own[physics.MAX_TASKS] ** 3,
            queue_weight=own[physics.QUEUE_WEIGHT],
            discount=config.discount,
            radio=own[physics.ENERGY_WEIGHT] * config.slot_seconds * own[physics.MAX_POWER],
            nats=own[physics.NATS_PER_TASK],
            snr_gap=config.snr_gap,
            printed=config.dynamics == "printed",
        )
        for own in physics.constants(config)[1].tolist()
    ]


def server(config: MecConfig) -> Server:
    model = physics.constants(config)[0].tolist()
    tasks = model[physics.SERVER_TASKS]
    return Server(
        devices=config.num_devices,
        rates=rates_per_cpu(config),
        max_tasks=tasks,
        cube=config.server_energy_weight * model[physics.SERVER_JOULES] / tasks**3,
        queue_weight=config.server_queue_weight,
        discount=config.discount,
    )


@inline
def device_at(hardware: np.ndarray, k: int) -> Device:
    """Device k of ``np.array(devices, float)``."""
    slots, rates, most, cube, queue_weight, discount, radio, nats, gap, printed = hardware[k]
    return Device(
        int(slots), int(rates), most, cube, queue_weight, discount, radio, nats, gap, printed > 0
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

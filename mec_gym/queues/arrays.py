"""The arrays of a batch of N environments of K devices each. Work is counted in tasks.

    shared    (1,)              a `SHARED` record
    hardware  (rows, T*K)       the rows of `Hardware`, repeated for a tile of T environments
    devices   (rows, >= N*K)    the rows of `Devices`; device k of environment e is column e*K + k
    servers   (N,)              each server's queue
    arrivals  (n, >= N*K)       the tasks that arrive in each slot of the current step
    clocks    (N, 2)            each environment's `STEP` number and its episode's random `KEY`
    totals    (rows, N)         the rows of `Totals`

The kernels take a small tile of environments, which stays in the cache, through plain loops over
its devices, which become SIMD code. An environment's numbers never depend on its neighbours.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mec_gym.core.config import block_seconds
from mec_gym.queues.config import MecConfig, rates_per_cpu, server_max_hz
from mec_gym.util.jit import bare

STEP, KEY = range(2)
_TILE = 256  # devices

unsigned: Any = np.uint64  # Numba checks a signed index for wrap-around, which slows inner loops.

# The constants that all devices share.
SHARED = np.dtype(
    [
        ("num_devices", np.int64),
        ("rates", np.int64),  # the action's entries for one CPU
        ("printed", np.bool_),  # whether the dynamics are the paper's, as printed
        ("slot_seconds", np.float64),
        ("task_cycles", np.float64),
        ("snr_gap", np.float64),
        ("server_max_tasks", np.float64),  # in a step at full speed
        ("server_max_joules", np.float64),  # likewise
        ("server_queue_weight", np.float64),
        ("server_energy_weight", np.float64),
    ],
    align=True,
)
Shared = Any  # one such record


class Hardware(NamedTuple):
    """The constants of each device."""

    max_tasks: np.ndarray  # in a step at full speed
    max_joules: np.ndarray  # likewise
    nats_per_task: np.ndarray  # the nats per second and hertz that send a whole task in one slot
    max_power: np.ndarray
    mean_gain: np.ndarray
    arrival_prob: np.ndarray  # to the 32 bits with which arrivals are drawn
    queue_weight: np.ndarray
    energy_weight: np.ndarray


class Devices(NamedTuple):
    """Each device's state, and then what it did in the last step."""

    queue: np.ndarray
    gain: np.ndarray
    arriving: np.ndarray  # the tasks of all slots of this step
    before: np.ndarray  # the queue at the last step's start,
    left: np.ndarray  # and what computing left of it
    sent: np.ndarray
    cpu_joules: np.ndarray
    radio_joules: np.ndarray
    cost: np.ndarray


class Totals(NamedTuple):
    """Each environment's reward, and then its info."""

    reward: np.ndarray
    cost: np.ndarray
    device_queue_cycles: np.ndarray
    device_cpu_joules: np.ndarray
    radio_joules: np.ndarray
    offloaded_cycles: np.ndarray
    server_queue_cycles: np.ndarray
    server_joules: np.ndarray
    server_cost: np.ndarray


class Tile(NamedTuple):
    """Environments `low` to ``high - 1``. Their devices are `size` columns from `first` on."""

    low: int
    high: int
    num_devices: int  # in each
    first: int
    size: int


@bare
def tile_of(low: int, high: int, num_devices: int) -> Tile:
    return Tile(low, high, num_devices, low * num_devices, (high - low) * num_devices)


def shared_of(config: MecConfig) -> np.ndarray:
    seconds = block_seconds(config)
    server_hz = server_max_hz(config)
    shared = np.zeros(1, SHARED)
    shared["num_devices"] = config.num_devices
    shared["rates"] = rates_per_cpu(config)
    shared["printed"] = config.dynamics == "printed"
    shared["slot_seconds"] = config.slot_seconds
    shared["task_cycles"] = config.task_cycles
    shared["snr_gap"] = config.snr_gap
    shared["server_max_tasks"] = server_hz * seconds / config.task_cycles
    shared["server_max_joules"] = config.server_capacitance * seconds * server_hz**3
    shared["server_queue_weight"] = config.server_queue_weight
    shared["server_energy_weight"] = config.server_energy_weight
    return shared


def hardware_of(config: MecConfig) -> Hardware:
    seconds = block_seconds(config)
    device_hz = config.per_device("device_max_hz")
    symbols = config.slot_seconds * config.per_device("bandwidth_hz")
    return Hardware(
        max_tasks=device_hz * seconds / config.task_cycles,
        max_joules=config.per_device("device_capacitance") * seconds * device_hz**3,
        nats_per_task=math.log(2) * config.task_bits / symbols,
        max_power=config.per_device("max_power_w"),
        mean_gain=config.mean_gain(),
        arrival_prob=np.round(config.per_device("arrival_prob") * 2.0**32) / 2.0**32,
        queue_weight=config.per_device("device_queue_weight"),
        energy_weight=config.per_device("device_energy_weight"),
    )


def tiled_hardware(config: MecConfig, num_envs: int) -> np.ndarray:
    """The array `hardware`. Its width decides how many environments make a tile."""
    envs_per_tile = min(max(_TILE // config.num_devices, 1), num_envs)
    return np.tile(np.array(hardware_of(config)), envs_per_tile)

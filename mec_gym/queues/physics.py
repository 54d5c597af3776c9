"""The physics: one compiled step over a batch of N environments of K devices each.

Work is counted in tasks. Device k of environment e is column ``e * K + k`` of `devices`. The step
runs in passes over small tiles of environments, so that `exp` and `log` can run as SIMD code on
buffers that stay in the cache. An environment's numbers never depend on its neighbours.

    model    (rows,)          constants that all devices share
    hardware (K, rows)        constants of each device
    devices  (rows, >= N*K)   each device's state, and what it did in the last block
    servers  (N,)             each server's queue
    arrivals (N*K, n)         the tasks that arrive in each slot of the current block
    clocks   (N, 2)           each environment's block number and its episode's random key
    gains_ahead (N, C, K), arrivals_ahead (N, C, K*n)   a source's next C blocks; C is 0 without one
"""

import math

import numpy as np

from mec_gym.core.config import MAX_DEVICES, block_seconds
from mec_gym.queues.config import MecConfig, rates_per_cpu, server_max_hz
from mec_gym.util.hashing import GOLDEN, mix, uniform
from mec_gym.util.jit import inline, jit
from mec_gym.util.simd import expm1_in_place, log_in_place

SNAP = 1e-5  # tasks: this close to a whole number counts as that number
POWER_SLACK = 1 + 1e-4
POWER_RANGE = 1e6  # the power action spans 60 dB
MAX_NATS = 400 * math.log(2)  # 400 bit/s/Hz; a higher rate is charged as this, to stay finite
DB_PER_UNIT = 50.0  # of the channel observation
CHANNEL_BOUND = 4.0  # of the channel observation: 200 dB
TILE = 256  # devices

# Entries of `model`.
(PRINTED, TAU, CYCLES, RATES) = range(4)  # RATES: the action's entries for one CPU
(SERVER_TASKS, SERVER_JOULES, SERVER_QUEUE_WEIGHT, SERVER_ENERGY_WEIGHT, SNR_GAP) = range(4, 9)
# Columns of `hardware`. MAX_TASKS and MAX_JOULES are for a block at full speed.
(MAX_TASKS, MAX_JOULES, NATS_PER_TASK, MAX_POWER, MEAN_GAIN, ARRIVAL_CUTOFF) = range(6)
(QUEUE_WEIGHT, ENERGY_WEIGHT) = range(6, 8)
# Rows of `devices`: the state, then the last block.
(QUEUE, GAIN, ARRIVING, BEFORE, LEFT, SENT, CPU_JOULES, RADIO_JOULES, COST) = range(9)
DEVICE_ROWS = 9
# Entries of a device's observation; its n arrival flags start at OBS_ARRIVALS.
(OBS_QUEUE, OBS_HEAD, OBS_CHANNEL, OBS_ARRIVALS) = range(4)
# Rows of the step's `totals`: the reward, then these.
INFO_KEYS = (
    "cost",
    "device_queue_cycles",
    "device_cpu_joules",
    "radio_joules",
    "offloaded_cycles",
    "server_queue_cycles",
    "server_joules",
    "server_cost",
)

_DEVICE_STRIDE = np.uint64(MAX_DEVICES + 3)
_index = np.uint64  # Numba checks signed indices for wrap-around, which slows the inner loops.


def constants(config: MecConfig) -> tuple[np.ndarray, np.ndarray]:
    """The `model` and `hardware` arrays of a configuration."""
    seconds = block_seconds(config)
    device_hz, server_hz = config.per_device("device_max_hz"), server_max_hz(config)
    model = np.empty(9)
    model[PRINTED] = config.dynamics == "printed"
    model[TAU] = config.slot_seconds
    model[CYCLES] = config.task_cycles
    model[SERVER_TASKS] = server_hz * seconds / config.task_cycles
    model[SERVER_JOULES] = config.server_capacitance * seconds * server_hz**3
    model[SERVER_QUEUE_WEIGHT] = config.server_queue_weight
    model[SERVER_ENERGY_WEIGHT] = config.server_energy_weight
    model[SNR_GAP] = config.snr_gap
    model[RATES] = rates_per_cpu(config)
    hardware = np.empty((config.num_devices, 8))
    hardware[:, QUEUE_WEIGHT] = config.per_device("device_queue_weight")
    hardware[:, ENERGY_WEIGHT] = config.per_device("device_energy_weight")
    hardware[:, MAX_TASKS] = device_hz * seconds / config.task_cycles
    hardware[:, MAX_JOULES] = config.per_device("device_capacitance") * seconds * device_hz**3
    symbols = config.slot_seconds * config.per_device("bandwidth_hz")
    hardware[:, NATS_PER_TASK] = math.log(2) * config.task_bits / symbols
    hardware[:, MAX_POWER] = config.per_device("max_power_w")
    hardware[:, MEAN_GAIN] = config.mean_gain()
    hardware[:, ARRIVAL_CUTOFF] = np.round(config.per_device("arrival_prob") * 2.0**32)
    return model, hardware


@inline
def head_share(queue: float) -> float:
    """The unfinished share of the first task: 1 if it is untouched, 0 if there is none."""
    return queue - max(np.ceil(queue) - 1.0, 0.0)


@inline
def share(action: float) -> float:
    return 0.5 * (min(max(action, -1.0), 1.0) + 1.0)


@inline
def _cpu(actions: np.ndarray, env: int, first: int, count: int) -> tuple[float, float]:
    """A CPU's work and energy in the block, as shares of those at full speed."""
    work = share(actions[_index(env), _index(first)])
    energy = work * work * work
    if count == 1:
        return work, energy
    for slot in range(1, count):
        rate = share(actions[_index(env), _index(first + slot)])
        work += rate
        energy += rate * rate * rate
    return work / count, energy / count


@jit
def _transition(
    low: int,
    high: int,
    model: np.ndarray,
    hardware: np.ndarray,
    devices: np.ndarray,
    servers: np.ndarray,
    actions: np.ndarray,
    totals: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Apply the actions to environments `low` to `high`: the new queues and the block's cost."""
    count = len(hardware)
    rates = int(model[RATES])
    printed = model[PRINTED] > 0
    gap, tau, cycles = model[SNR_GAP], model[TAU], model[CYCLES]

    # Local computing, and the exponents of the power needed and the power allowed.
    for env in range(low, high):
        for k in range(count):
            j, i, own = _index(env * count + k), 2 * ((env - low) * count + k), _index(k)
            work, energy = _cpu(actions, env, k * (rates + 1), rates)
            left = max(devices[QUEUE, j] - work * hardware[own, MAX_TASKS], 0.0)
            left = np.rint(left) if abs(left - np.rint(left)) <= SNAP else left
            head = left - np.floor(left) if printed else head_share(left)
            devices[LEFT, j] = left
            devices[SENT, j] = head
            devices[CPU_JOULES, j] = energy * hardware[own, MAX_JOULES]
            power = share(actions[_index(env), _index(k * (rates + 1) + rates)])
            scratch[_index(i)] = min(head * hardware[own, NATS_PER_TASK], MAX_NATS)
            scratch[_index(i + 1)] = power * math.log(POWER_RANGE)
    expm1_in_place(scratch[: 2 * (high - low) * count])

    # The radio, the queues and the cost.
    for env in range(low, high):
        cost = queued = cpu_joules = radio_joules = load = 0.0
        for k in range(count):
            j, i, own = _index(env * count + k), 2 * ((env - low) * count + k), _index(k)
            need = gap * scratch[_index(i)] / devices[GAIN, j]
            budget = hardware[own, MAX_POWER] * scratch[_index(i + 1)] * (1 / (POWER_RANGE - 1))
            sends = np.float64(printed | (need <= budget * POWER_SLACK))
            sent, radio = sends * devices[SENT, j], sends * tau * need
            queue, cpu = devices[QUEUE, j], devices[CPU_JOULES, j]
            own_cost = hardware[own, QUEUE_WEIGHT] * queue + hardware[own, ENERGY_WEIGHT] * (
                cpu + radio
            )
            kept = devices[LEFT, j] - (0.0 if printed else sent)
            devices[QUEUE, j] = kept + devices[ARRIVING, j]
            devices[BEFORE, j] = queue
            devices[SENT, j] = sent
            devices[RADIO_JOULES, j] = radio
            devices[COST, j] = own_cost
            cost += own_cost
            queued += queue
            cpu_joules += cpu
            radio_joules += radio
            load += sent
        e = _index(env)
        work, energy = _cpu(actions, env, count * (rates + 1), rates)
        backlog, joules = servers[e], energy * model[SERVER_JOULES]
        server_cost = model[SERVER_QUEUE_WEIGHT] * backlog + model[SERVER_ENERGY_WEIGHT] * joules
        servers[e] = max(backlog - work * model[SERVER_TASKS], 0.0) + load
        totals[0, e] = -(cost + server_cost)
        totals[1, e] = cost + server_cost
        totals[2, e] = queued * cycles
        totals[3, e] = cpu_joules
        totals[4, e] = radio_joules
        totals[5, e] = load * cycles
        totals[6, e] = backlog * cycles
        totals[7, e] = joules
        totals[8, e] = server_cost


@jit
def _draw(
    low: int,
    high: int,
    hardware: np.ndarray,
    devices: np.ndarray,
    arrivals: np.ndarray,
    clocks: np.ndarray,
    gains_ahead: np.ndarray,
    arrivals_ahead: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Set the current block's gains and arrivals: a function of key, block and device alone."""
    count, slots = len(hardware), arrivals.shape[1]
    for env in range(low, high):
        block, key = np.uint64(clocks[env, 0]), np.uint64(clocks[env, 1])
        for k in range(count):
            j = _index(env * count + k)
            stream = mix(key + GOLDEN * (block * _DEVICE_STRIDE + np.uint64(k)))
            scratch[_index((env - low) * count + k)] = uniform(stream)
            cutoff = np.uint64(np.int64(hardware[_index(k), ARRIVAL_CUTOFF]))
            bits = stream
            for slot in range(slots):  # 32 random bits for each
                if slot & 1:
                    bits <<= np.uint64(32)
                else:
                    stream += GOLDEN
                    bits = mix(stream)
                arrivals[j, _index(slot)] = (bits >> np.uint64(32)) < cutoff
    log_in_place(scratch[: (high - low) * count])
    for env in range(low, high):
        for k in range(count):
            fade = -scratch[_index((env - low) * count + k)]
            devices[GAIN, _index(env * count + k)] = fade * hardware[_index(k), MEAN_GAIN]

    if gains_ahead.shape[1]:
        for env in range(low, high):
            row = clocks[env, 0] % gains_ahead.shape[1]
            for k in range(count):
                devices[GAIN, env * count + k] = gains_ahead[env, row, k]
    if arrivals_ahead.shape[1]:
        for env in range(low, high):
            row = clocks[env, 0] % arrivals_ahead.shape[1]
            for k in range(count):
                for slot in range(slots):
                    arrivals[env * count + k, slot] = arrivals_ahead[env, row, k * slots + slot]


@jit
def observe(
    low: int,
    high: int,
    hardware: np.ndarray,
    devices: np.ndarray,
    servers: np.ndarray,
    arrivals: np.ndarray,
    observations: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Write the central observations, and count the arrivals that the next step will add."""
    count, slots = len(hardware), arrivals.shape[1]
    for env in range(low, high):
        for k in range(count):
            snr = devices[GAIN, _index(env * count + k)] * hardware[_index(k), MAX_POWER]
            scratch[_index((env - low) * count + k)] = snr
    log_in_place(scratch[: (high - low) * count])
    for env in range(low, high):
        e = _index(env)
        for k in range(count):
            j, first = _index(env * count + k), k * (OBS_ARRIVALS + slots)
            queue = devices[QUEUE, j]
            channel = scratch[_index((env - low) * count + k)] * (10 / math.log(10) / DB_PER_UNIT)
            observations[e, _index(first + OBS_QUEUE)] = (queue - slots) / (queue + slots)
            observations[e, _index(first + OBS_HEAD)] = head_share(queue)
            channel = min(max(channel, -CHANNEL_BOUND), CHANNEL_BOUND)
            observations[e, _index(first + OBS_CHANNEL)] = channel
            arriving = 0
            for slot in range(slots):
                tasks = np.int32(arrivals[j, _index(slot)])
                observations[e, _index(first + OBS_ARRIVALS + slot)] = tasks
                arriving += int(tasks)
            devices[ARRIVING, j] = arriving
        observations[e, -1] = (servers[e] - count) / (servers[e] + count)


@jit
def step(
    low: int,
    high: int,
    model: np.ndarray,
    hardware: np.ndarray,
    devices: np.ndarray,
    servers: np.ndarray,
    arrivals: np.ndarray,
    clocks: np.ndarray,
    gains_ahead: np.ndarray,
    arrivals_ahead: np.ndarray,
    actions: np.ndarray,
    observations: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Advance environments `low` to `high` by a block. The actions must be finite."""
    tile = max(TILE // len(hardware), 1)
    scratch = np.empty(2 * min(tile, high - low) * len(hardware))
    for first in range(low, high, tile):
        last = min(first + tile, high)
        _transition(first, last, model, hardware, devices, servers, actions, totals, scratch)
        for env in range(first, last):
            clocks[env, 0] += 1
        _draw(
            first, last, hardware, devices, arrivals, clocks, gains_ahead, arrivals_ahead, scratch
        )
        observe(first, last, hardware, devices, servers, arrivals, observations, scratch)


@jit
def restart(
    envs: np.ndarray,
    hardware: np.ndarray,
    devices: np.ndarray,
    servers: np.ndarray,
    arrivals: np.ndarray,
    clocks: np.ndarray,
    gains_ahead: np.ndarray,
    arrivals_ahead: np.ndarray,
) -> None:
    """Empty the given environments and draw their first block."""
    count = len(hardware)
    scratch = np.empty(count)
    for env in envs:
        devices[:, env * count : (env + 1) * count] = 0.0
        servers[env] = 0.0
        _draw(
            env, env + 1, hardware, devices, arrivals, clocks, gains_ahead, arrivals_ahead, scratch
        )

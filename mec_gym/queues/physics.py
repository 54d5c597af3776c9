"""The physics: one compiled step over a batch of N environments of K devices each.

Work is counted in tasks. Device k of environment e is column ``e * K + k`` of `devices`. The step
takes small tiles of environments, which stay in the cache, through plain loops over columns, which
become SIMD code. An environment's numbers never depend on its neighbours.

    model    (rows,)          constants that all devices share
    hardware (K, rows)        constants of each device
    spread   (rows, T*K)      the same, repeated for a tile of T environments
    devices  (rows, >= N*K)   each device's state, and what it did in the last block
    servers  (N,)             each server's queue
    arrivals (n, >= N*K)      the tasks that arrive in each slot of the current block
    clocks   (N, 2)           each environment's block number and its episode's random key
    gains_ahead (N, C, K), arrivals_ahead (N, C, K*n)   a source's next C blocks; C is 0 without one
"""

import math
from typing import Any

import numpy as np

from mec_gym.core.config import MAX_DEVICES, USUAL_SLOTS, block_seconds
from mec_gym.core.feed import PADDING
from mec_gym.core.simulator import all_finite
from mec_gym.queues.config import MecConfig, rates_per_cpu, server_max_hz
from mec_gym.util.hashing import GOLDEN, mix, uniform
from mec_gym.util.jit import bare, jit
from mec_gym.util.simd import copy_run, expm1, log, prefetch

SNAP = 1e-5  # tasks: this close to a whole number counts as that number
POWER_SLACK = 1 + 1e-4
POWER_RANGE = 1e6  # the power action spans 60 dB
MAX_NATS = 400 * math.log(2)  # 400 bit/s/Hz; a higher rate is charged as this, to stay finite
DB_PER_UNIT = 50.0  # of the channel observation
CHANNEL_BOUND = 4.0  # of the channel observation: 200 dB
TILE = 256  # devices

# Entries of `model`.
(PRINTED, TAU, CYCLES, COUNT, RATES) = range(5)  # RATES: the action's entries for one CPU
(SERVER_TASKS, SERVER_JOULES, SERVER_QUEUE_WEIGHT, SERVER_ENERGY_WEIGHT, SNR_GAP) = range(5, 10)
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
_index: Any = np.uint64  # Numba checks signed indices for wrap-around, which slows inner loops.


def constants(config: MecConfig) -> tuple[np.ndarray, np.ndarray]:
    """The `model` and `hardware` arrays of a configuration."""
    seconds = block_seconds(config)
    device_hz, server_hz = config.per_device("device_max_hz"), server_max_hz(config)
    model = np.empty(10)
    model[PRINTED] = config.dynamics == "printed"
    model[TAU] = config.slot_seconds
    model[CYCLES] = config.task_cycles
    model[SERVER_TASKS] = server_hz * seconds / config.task_cycles
    model[SERVER_JOULES] = config.server_capacitance * seconds * server_hz**3
    model[SERVER_QUEUE_WEIGHT] = config.server_queue_weight
    model[SERVER_ENERGY_WEIGHT] = config.server_energy_weight
    model[SNR_GAP] = config.snr_gap
    model[COUNT] = config.num_devices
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


def spread_over(hardware: np.ndarray, num_envs: int) -> np.ndarray:
    """The array `spread`."""
    return np.ascontiguousarray(np.tile(hardware.T, min(max(TILE // len(hardware), 1), num_envs)))


@bare
def head_share(queue: float) -> float:
    """The unfinished share of the first task: 1 if it is untouched, 0 if there is none."""
    return queue - max(np.ceil(queue) - 1.0, 0.0)


@bare
def share(action: float) -> float:
    return 0.5 * (min(max(np.float64(action), -1.0), 1.0) + 1.0)


@bare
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


@bare
def _read_actions(
    low: int, high: int, model: np.ndarray, actions: np.ndarray, scratch: np.ndarray
) -> None:
    """Each device's work, energy and power, as shares of their limits, into `scratch`'s rows."""
    count, rates = int(model[COUNT]), int(model[RATES])
    if rates > 1:
        for env in range(low, high):
            for k in range(count):
                i = _index((env - low) * count + k)
                scratch[0, i], scratch[1, i] = _cpu(actions, env, k * (rates + 1), rates)
                scratch[2, i] = share(actions[_index(env), _index(k * (rates + 1) + rates)])
        return
    for env in range(low, high):
        for k in range(count):
            e, i = _index(env), _index((env - low) * count + k)
            scratch[0, i], scratch[2, i] = actions[e, _index(2 * k)], actions[e, _index(2 * k + 1)]
    for i in range((high - low) * count):
        work = share(scratch[0, i])
        scratch[0, i], scratch[1, i], scratch[2, i] = work, work * work * work, share(scratch[2, i])


@bare
def _run_devices(
    first: int,
    size: int,
    model: np.ndarray,
    spread: np.ndarray,
    devices: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Computing, the radio, the new queues and the costs of `size` columns from `first` on."""
    printed, gap, tau = model[PRINTED] > 0, model[SNR_GAP], model[TAU]
    for i in range(size):
        j = _index(first + i)
        left = max(devices[QUEUE, j] - scratch[0, i] * spread[MAX_TASKS, i], 0.0)
        left = np.rint(left) if abs(left - np.rint(left)) <= SNAP else left
        devices[LEFT, j], scratch[0, i] = (
            left,
            left - np.floor(left) if printed else head_share(left),
        )
    for i in range(size):
        scratch[3, i] = expm1(min(scratch[0, i] * spread[NATS_PER_TASK, i], MAX_NATS))
    for i in range(size):
        budget = expm1(scratch[2, i] * math.log(POWER_RANGE))
        scratch[2, i] = spread[MAX_POWER, i] * budget * (1 / (POWER_RANGE - 1))
    for i in range(size):
        j = _index(first + i)
        need = gap * scratch[3, i] / devices[GAIN, j]
        sends = np.float64(printed | (need <= scratch[2, i] * POWER_SLACK))
        devices[SENT, j], devices[RADIO_JOULES, j] = sends * scratch[0, i], sends * tau * need
    for i in range(size):
        j = _index(first + i)
        queue, cpu = devices[QUEUE, j], scratch[1, i] * spread[MAX_JOULES, i]
        joules, devices[CPU_JOULES, j] = cpu + devices[RADIO_JOULES, j], cpu
        devices[COST, j] = spread[QUEUE_WEIGHT, i] * queue + spread[ENERGY_WEIGHT, i] * joules
    kept = 0.0 if printed else 1.0
    for i in range(size):
        j = _index(first + i)
        devices[BEFORE, j] = devices[QUEUE, j]
        devices[QUEUE, j] = devices[LEFT, j] - kept * devices[SENT, j] + devices[ARRIVING, j]


@bare
def _run_servers(
    low: int,
    high: int,
    model: np.ndarray,
    devices: np.ndarray,
    servers: np.ndarray,
    actions: np.ndarray,
    totals: np.ndarray,
) -> None:
    """The servers' new queues, and the block's totals."""
    count, rates, cycles = int(model[COUNT]), int(model[RATES]), model[CYCLES]
    most, joules_at_most = model[SERVER_TASKS], model[SERVER_JOULES]
    queue_weight, energy_weight = model[SERVER_QUEUE_WEIGHT], model[SERVER_ENERGY_WEIGHT]
    for env in range(low, high):
        cost = queued = cpu_joules = radio_joules = load = 0.0
        j, end = _index(env * count), _index((env + 1) * count)
        while j < end:  # Not a range: the compiler's preparations for a long one would cost more.
            cost += devices[COST, j]
            queued += devices[BEFORE, j]
            cpu_joules += devices[CPU_JOULES, j]
            radio_joules += devices[RADIO_JOULES, j]
            load += devices[SENT, j]
            j += _index(1)
        e = _index(env)
        work, energy = _cpu(actions, env, count * (rates + 1), rates)
        backlog, joules = servers[e], energy * joules_at_most
        server_cost = queue_weight * backlog + energy_weight * joules
        servers[e] = max(backlog - work * most, 0.0) + load
        totals[0, e] = -(cost + server_cost)
        totals[1, e] = cost + server_cost
        totals[2, e] = queued * cycles
        totals[3, e] = cpu_joules
        totals[4, e] = radio_joules
        totals[5, e] = load * cycles
        totals[6, e] = backlog * cycles
        totals[7, e] = joules
        totals[8, e] = server_cost


@bare
def _row_start(ahead: np.ndarray, env: int, block: int) -> int:
    """The flat place of an environment's row for a block."""
    _, depth, width = ahead.shape
    return (env * depth + np.int64(_index(block) % _index(depth - PADDING))) * width


@bare
def _announce(low: int, high: int, clocks: np.ndarray, ahead: np.ndarray) -> None:
    _, depth, width = ahead.shape
    for env in range(low, high if depth else low):
        prefetch(ahead, _row_start(ahead, env, clocks[_index(env), 0] + 1) + width - 1)


@bare
def _take(
    low: int, high: int, clocks: np.ndarray, ahead: np.ndarray, target: np.ndarray, place: int
) -> None:
    """Copy each environment's current row of `ahead`, end to end, to a flat place in `target`."""
    width = ahead.shape[2]
    for env in range(low, high):
        start = _row_start(ahead, env, clocks[_index(env), 0])
        copy_run(ahead, start, target, place + (env - low) * width, width)


@bare
def _by_slot(first: int, size: int, slots: int, staged: np.ndarray, arrivals: np.ndarray) -> None:
    """From the devices' arrivals, end to end, to a row for each slot."""
    for slot in range(slots):
        for i in range(size):
            arrivals[slot, _index(first + i)] = staged[_index(i * slots + slot)]


@bare
def _draw(
    low: int,
    high: int,
    count: int,
    spread: np.ndarray,
    devices: np.ndarray,
    arrivals: np.ndarray,
    clocks: np.ndarray,
    gains_ahead: np.ndarray,
    arrivals_ahead: np.ndarray,
    streams: np.ndarray,
    staged: np.ndarray,
) -> None:
    """Set the current block's gains and arrivals: a function of key, block and device alone."""
    slots, first, size = len(arrivals), low * count, (high - low) * count
    for env in range(low, high):
        block, key = np.uint64(clocks[_index(env), 0]), np.uint64(clocks[_index(env), 1])
        for k in range(count):
            streams[_index((env - low) * count + k)] = key + GOLDEN * (
                block * _DEVICE_STRIDE + _index(k)
            )
    for i in range(size):
        streams[i] = mix(streams[i])

    if gains_ahead.shape[1]:
        _take(low, high, clocks, gains_ahead, devices, GAIN * devices.shape[1] + first)
    else:
        for i in range(size):
            devices[GAIN, _index(first + i)] = -log(uniform(streams[i])) * spread[MEAN_GAIN, i]

    if arrivals_ahead.shape[1]:
        _take(low, high, clocks, arrivals_ahead, staged, 0)
        if slots == USUAL_SLOTS:  # With a constant, this becomes SIMD code.
            _by_slot(first, size, USUAL_SLOTS, staged, arrivals)
        else:
            _by_slot(first, size, slots, staged, arrivals)
        return
    for slot in range(0, slots, 2):  # 32 random bits for each
        leap = GOLDEN * np.uint64(slot // 2 + 1)
        for i in range(size):
            bits, j, cutoff = mix(streams[i] + leap), _index(first + i), spread[ARRIVAL_CUTOFF, i]
            arrivals[slot, j] = np.int64(bits >> np.uint64(32)) < cutoff
            if slot + 1 < slots:
                arrivals[slot + 1, j] = np.int64(bits & np.uint64(2**32 - 1)) < cutoff


@bare
def _interleave(
    first: int, size: int, slots: int, scratch: np.ndarray, arrivals: np.ndarray, rows: np.ndarray
) -> None:
    """From a row for each entry to the devices' observations, end to end."""
    for i in range(size):
        at = _index(i * (OBS_ARRIVALS + slots))
        for entry in range(OBS_ARRIVALS):
            rows[at + _index(entry)] = scratch[entry, i]
        for slot in range(slots):
            rows[at + _index(OBS_ARRIVALS + slot)] = np.int32(arrivals[slot, _index(first + i)])


@bare
def _observe(
    low: int,
    high: int,
    count: int,
    spread: np.ndarray,
    devices: np.ndarray,
    servers: np.ndarray,
    arrivals: np.ndarray,
    observations: np.ndarray,
    scratch: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Write the central observations, and count the arrivals that the next step will add."""
    slots, first, size = len(arrivals), low * count, (high - low) * count
    for i in range(size):
        j = _index(first + i)
        queue = devices[QUEUE, j]
        scratch[OBS_QUEUE, i], scratch[OBS_HEAD, i] = (
            (queue - slots) / (queue + slots),
            head_share(queue),
        )
        devices[ARRIVING, j] = 0.0
    for i in range(size):
        channel = log(devices[GAIN, _index(first + i)] * spread[MAX_POWER, i])
        channel *= 10 / math.log(10) / DB_PER_UNIT
        scratch[OBS_CHANNEL, i] = min(max(channel, -CHANNEL_BOUND), CHANNEL_BOUND)
    for slot in range(slots):
        for i in range(size):
            devices[ARRIVING, _index(first + i)] += np.int32(arrivals[slot, _index(first + i)])
    if slots == USUAL_SLOTS:  # With a constant, this too becomes SIMD code.
        _interleave(first, size, USUAL_SLOTS, scratch, arrivals, rows)
    else:
        _interleave(first, size, slots, scratch, arrivals, rows)
    width = count * (OBS_ARRIVALS + slots)
    for env in range(low, high):
        e = _index(env)
        copy_run(rows, (env - low) * width, observations, env * (width + 1), width)
        observations[e, _index(width)] = (servers[e] - count) / (servers[e] + count)


@jit
def observe(
    model: np.ndarray,
    spread: np.ndarray,
    devices: np.ndarray,
    servers: np.ndarray,
    arrivals: np.ndarray,
    observations: np.ndarray,
) -> None:
    count, scratch = int(model[COUNT]), np.empty((OBS_ARRIVALS, spread.shape[1]))
    rows = np.empty(spread.shape[1] * (OBS_ARRIVALS + len(arrivals)), np.float32)
    for low in range(0, len(servers), spread.shape[1] // count):
        high = min(low + spread.shape[1] // count, len(servers))
        _observe(low, high, count, spread, devices, servers, arrivals, observations, scratch, rows)


@jit
def step(
    start: int,
    stop: int,
    model: np.ndarray,
    spread: np.ndarray,
    devices: np.ndarray,
    servers: np.ndarray,
    arrivals: np.ndarray,
    clocks: np.ndarray,
    gains_ahead: np.ndarray,
    arrivals_ahead: np.ndarray,
    actions: np.ndarray,
    observations: np.ndarray,
    totals: np.ndarray,
) -> bool:
    """Advance environments `start` to `stop` by a block; False, and no change, on a bad action."""
    if not all_finite(actions[start:stop]):
        return False
    count, scratch = int(model[COUNT]), np.empty((5, spread.shape[1] + 8))
    tile, streams = spread.shape[1] // count, scratch[4].view(np.uint64)
    rows = np.empty(spread.shape[1] * (OBS_ARRIVALS + len(arrivals)), np.float32)
    staged = rows.view(np.uint8)
    for low in range(start, stop, tile):
        high = min(low + tile, stop)
        _announce(low, high, clocks, gains_ahead)
        _announce(low, high, clocks, arrivals_ahead)
        _read_actions(low, high, model, actions, scratch)
        _run_devices(low * count, (high - low) * count, model, spread, devices, scratch)
        _run_servers(low, high, model, devices, servers, actions, totals)
        for env in range(low, high):
            clocks[_index(env), 0] += 1
        _draw(
            low,
            high,
            count,
            spread,
            devices,
            arrivals,
            clocks,
            gains_ahead,
            arrivals_ahead,
            streams,
            staged,
        )
        _observe(low, high, count, spread, devices, servers, arrivals, observations, scratch, rows)
    return True


@jit
def restart(
    envs: np.ndarray,
    model: np.ndarray,
    spread: np.ndarray,
    devices: np.ndarray,
    servers: np.ndarray,
    arrivals: np.ndarray,
    clocks: np.ndarray,
    gains_ahead: np.ndarray,
    arrivals_ahead: np.ndarray,
) -> None:
    """Empty the given environments and draw their first block."""
    count = int(model[COUNT])
    streams, staged = np.empty(count, np.uint64), np.empty(count * len(arrivals), np.uint8)
    for env in envs:
        devices[:, env * count : (env + 1) * count] = 0.0
        servers[env] = 0.0
        _draw(
            env,
            env + 1,
            count,
            spread,
            devices,
            arrivals,
            clocks,
            gains_ahead,
            arrivals_ahead,
            streams,
            staged,
        )

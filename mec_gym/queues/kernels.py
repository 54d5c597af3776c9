"""What the simulator calls: each takes a batch through its stages, tile by tile.

`arrays` describes the arguments.
"""

import numpy as np

from mec_gym.core.simulator import all_finite
from mec_gym.queues.arrays import STEP, Devices, Hardware, Totals, tile_of, unsigned
from mec_gym.queues.draws import (
    count_arrivals,
    draw_arrivals,
    draw_gains,
    hash_devices,
    prefetch_next,
)
from mec_gym.queues.observations import OBS_ARRIVALS, Seen, write_observations
from mec_gym.queues.physics import Effort, read_actions, run_devices, run_servers
from mec_gym.queues.rows import PADDING, named_rows
from mec_gym.util.jit import jit

# The stages come one after another, so they use the same scratch, and it stays in the cache.
_SCRATCH_ROWS = max(len(Effort._fields), len(Seen._fields))


@jit
def step(
    start: int,
    stop: int,
    shared: np.ndarray,
    hardware_rows: np.ndarray,
    device_rows: np.ndarray,
    servers: np.ndarray,
    arrivals: np.ndarray,
    clocks: np.ndarray,
    gains_ahead: np.ndarray,
    arrivals_ahead: np.ndarray,
    actions: np.ndarray,
    observations: np.ndarray,
    total_rows: np.ndarray,
) -> bool:
    """Advance environments `start` to `stop` by a step; False, and no change, on a bad action."""
    if not all_finite(actions[start:stop]):
        return False
    constants = shared[0]
    hardware = named_rows(Hardware, hardware_rows, 0)
    totals = named_rows(Totals, total_rows, 0)
    _, width = hardware_rows.shape
    scratch = np.empty((_SCRATCH_ROWS, width + PADDING))
    bits = scratch[0].view(np.uint64)
    rows = np.empty(width * (OBS_ARRIVALS + len(arrivals)), np.float32)
    staged = rows.view(np.uint8)

    envs_per_tile = width // constants.num_devices
    for low in range(start, stop, envs_per_tile):
        tile = tile_of(low, min(low + envs_per_tile, stop), constants.num_devices)
        devices = named_rows(Devices, device_rows, tile.first)
        prefetch_next(tile, clocks, gains_ahead)
        prefetch_next(tile, clocks, arrivals_ahead)

        effort = named_rows(Effort, scratch, 0)
        read_actions(tile, constants.rates, actions, effort)
        run_devices(tile, constants, hardware, effort, devices)
        run_servers(tile, constants, actions, devices, servers, totals)

        for env in range(tile.low, tile.high):
            clocks[unsigned(env), STEP] += 1
        hash_devices(tile, clocks, bits)
        draw_gains(tile, clocks, gains_ahead, bits, hardware.mean_gain, devices.gain)
        draw_arrivals(tile, clocks, arrivals_ahead, bits, hardware.arrival_prob, staged, arrivals)
        count_arrivals(tile, arrivals, devices.arriving)

        seen = named_rows(Seen, scratch, 0)
        write_observations(
            tile,
            devices.queue,
            devices.gain,
            hardware.max_power,
            arrivals,
            servers,
            seen,
            rows,
            observations,
        )
    return True


@jit
def restart(
    envs: np.ndarray,
    shared: np.ndarray,
    hardware_rows: np.ndarray,
    device_rows: np.ndarray,
    servers: np.ndarray,
    arrivals: np.ndarray,
    clocks: np.ndarray,
    gains_ahead: np.ndarray,
    arrivals_ahead: np.ndarray,
) -> None:
    """Empty the given environments and draw their first step."""
    num_devices = shared[0].num_devices
    hardware = named_rows(Hardware, hardware_rows, 0)
    bits = np.empty(num_devices, np.uint64)
    staged = np.empty(num_devices * len(arrivals), np.uint8)
    for env in envs:
        tile = tile_of(env, env + 1, num_devices)
        servers[env] = 0.0
        for row in range(len(device_rows)):
            for i in range(tile.size):
                device_rows[row, unsigned(tile.first + i)] = 0.0
        devices = named_rows(Devices, device_rows, tile.first)
        hash_devices(tile, clocks, bits)
        draw_gains(tile, clocks, gains_ahead, bits, hardware.mean_gain, devices.gain)
        draw_arrivals(tile, clocks, arrivals_ahead, bits, hardware.arrival_prob, staged, arrivals)
        count_arrivals(tile, arrivals, devices.arriving)


@jit
def observe(
    shared: np.ndarray,
    hardware_rows: np.ndarray,
    device_rows: np.ndarray,
    servers: np.ndarray,
    arrivals: np.ndarray,
    observations: np.ndarray,
) -> None:
    num_devices = shared[0].num_devices
    max_power = named_rows(Hardware, hardware_rows, 0).max_power
    _, width = hardware_rows.shape
    scratch = np.empty((_SCRATCH_ROWS, width + PADDING))
    rows = np.empty(width * (OBS_ARRIVALS + len(arrivals)), np.float32)
    envs_per_tile = width // num_devices
    for low in range(0, len(servers), envs_per_tile):
        tile = tile_of(low, min(low + envs_per_tile, len(servers)), num_devices)
        devices = named_rows(Devices, device_rows, tile.first)
        seen = named_rows(Seen, scratch, 0)
        write_observations(
            tile,
            devices.queue,
            devices.gain,
            max_power,
            arrivals,
            servers,
            seen,
            rows,
            observations,
        )

"""Turns plans, and their discrete levels, into the rates and powers that the physics takes.

A device's plan is how many tasks to be rid of, and how much of the last of them to send, as a share
of what its channel carries. The server's is the share of its queue to serve.
"""

import math

import numpy as np

from mec_gym.queues import physics
from mec_gym.queues.config import MecConfig
from mec_gym.util.jit import inline, jit
from mec_gym.util.simd import log_in_place

FORMS = ("rates", "plan", "discrete")
RATES, PLAN, DISCRETE = range(3)
SEND_LEVELS, SERVER_LEVELS = 3, 5
_MOST_COUNT_LEVELS = 9
_EDGE = 1e-4  # Any nearer to nothing or to a whole task, the physics' snap would decide instead.


def most_tasks(config: MecConfig) -> float:
    """The count of the highest plan: what the fastest device can compute, and one more to send."""
    block = config.slots_per_block * config.slot_seconds
    return float(
        math.ceil(config.per_device("device_max_hz").max() * block / config.task_cycles - 1e-9) + 1
    )


def count_levels(config: MecConfig) -> int:
    return int(min(most_tasks(config) + 1, _MOST_COUNT_LEVELS))


def form_constants(config: MecConfig, form: str) -> tuple[int, float, int]:
    """The first arguments of `to_rates`."""
    return FORMS.index(form), most_tasks(config), count_levels(config)


@inline
def _device(queue: float, count: float, send: float, max_tasks: float) -> tuple[float, bool]:
    """The tasks to compute, and whether to send. `send` is in tasks."""
    send = 0.0 if send < _EDGE else send if send >= 1 else min(send, 1 - _EDGE)
    # It ends on a whole task: as low as the plan asks and the CPU allows.
    end = max(np.ceil(queue) - count, np.ceil(queue - send - max_tasks - 1e-9), 0.0)
    if end >= queue:  # Not one task can be finished, so any count but 0 means working flat out.
        return (min(max_tasks, queue) if count > 0 else 0.0), False
    return min(max(queue - end - send, 0.0), max_tasks), send > 0


@jit
def to_rates(
    form: int,
    most: float,
    levels: int,
    model: np.ndarray,
    hardware: np.ndarray,
    queues: np.ndarray,
    gains: np.ndarray,
    servers: np.ndarray,
    actions: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Fill in `rates` (N, A) for good `actions` in a form.

    `queues` and `gains` are flat, (N * K,). Without an entry for the server, it serves all it can.
    """
    count, slots = len(hardware), int(model[physics.RATES])
    used = count * (slots + 1 if form == RATES else 2 if form == PLAN else 1)
    tile = max(physics.TILE // count, 1)
    nats = np.empty(min(tile, len(actions)) * count)  # what each channel carries at full power
    for low in range(0, len(actions), tile):
        high = min(low + tile, len(actions))
        if form == RATES:
            rates[low:high, :used] = actions[low:high, :used]
            continue
        for env in range(low, high):
            for k in range(count):
                snr = gains[np.uint64(env * count + k)] * hardware[np.uint64(k), physics.MAX_POWER]
                nats[np.uint64((env - low) * count + k)] = 1 + snr / model[physics.SNR_GAP]
        log_in_place(nats[: (high - low) * count])
        for env in range(low, high):
            e = np.uint64(env)
            for k in range(count):
                own, first = np.uint64(k), np.uint64(k * (slots + 1))
                if form == PLAN:
                    tasks = physics.share(actions[e, np.uint64(2 * k)])
                    send = physics.share(actions[e, np.uint64(2 * k + 1)])
                else:
                    level = np.uint32(actions[e, own])
                    tasks = level // np.uint32(SEND_LEVELS) / (levels - 1)
                    send = level % np.uint32(SEND_LEVELS) / (SEND_LEVELS - 1)
                carried = (
                    nats[np.uint64((env - low) * count + k)] / hardware[own, physics.NATS_PER_TASK]
                )
                limit = hardware[own, physics.MAX_TASKS]
                queue = queues[np.uint64(env * count + k)]
                work, sends = _device(queue, np.rint(tasks * most), send * min(carried, 1.0), limit)
                for slot in range(slots):
                    rates[e, first + np.uint64(slot)] = 2 * work / limit - 1
                rates[e, first + np.uint64(slots)] = 1.0 if sends else -1.0
    for env in range(len(actions)):
        for slot in range(slots):
            part = 1.0
            if actions.shape[1] > used:
                part = (
                    physics.share(actions[env, used])
                    if form == PLAN
                    else actions[env, used] / (SERVER_LEVELS - 1)
                )
            rate = 2 * min(part * servers[env] / model[physics.SERVER_TASKS], 1.0) - 1
            rates[env, count * (slots + 1) + slot] = rate


@inline
def _clearing_cost(model: np.ndarray, backlog: float) -> float:
    """What the server pays to clear a backlog as fast as it can, if no more comes."""
    most = model[physics.SERVER_TASKS]
    full = np.floor(backlog / most)
    waiting = (full + 1) * (backlog - most * full / 2)
    joules = model[physics.SERVER_JOULES] * (full + (backlog / most - full) ** 3)
    return (
        model[physics.SERVER_QUEUE_WEIGHT] * waiting + model[physics.SERVER_ENERGY_WEIGHT] * joules
    )


@jit
def server_charges(model: np.ndarray, servers: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """What each device's transfer (N, K) adds to the cost of clearing the server's new queue."""
    charges = np.empty(sent.shape)
    for env in range(len(sent)):
        whole = _clearing_cost(model, servers[env])
        for k in range(sent.shape[1]):
            charges[env, k] = whole - _clearing_cost(model, max(servers[env] - sent[env, k], 0.0))
    return charges

"""Turns plans, and their discrete levels, into the rates and powers that the physics takes.

A device's plan is how many tasks to be rid of, and how much of the last of them to send, as a share
of what its channel carries. The server's is the share of its queue to serve.
"""

import math
from typing import Any

import numpy as np

from mec_gym.queues import physics
from mec_gym.queues.config import MecConfig
from mec_gym.util.jit import bare, inline, jit
from mec_gym.util.simd import log

FORMS = ("rates", "plan", "discrete")
RATES, PLAN, DISCRETE = range(3)
_index: Any = np.uint64  # as in `physics`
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


def level_tasks(config: MecConfig) -> np.ndarray:
    """The count of tasks that each of the discrete form's levels stands for."""
    return np.rint(np.linspace(0, most_tasks(config), count_levels(config)))


def form_constants(config: MecConfig, form: str) -> tuple[int, float, int]:
    """The first arguments of `to_rates`."""
    return FORMS.index(form), most_tasks(config), count_levels(config)


@bare
def _device(queue: float, count: float, send: float, max_tasks: float) -> tuple[float, bool]:
    """The tasks to compute, and whether to send. `send` is in tasks."""
    send = (send >= _EDGE) * max(min(send, 1 - _EDGE), np.floor(send))
    # It ends on a whole task: as low as the plan asks and the CPU allows.
    end = max(max(np.ceil(queue) - count, np.ceil(queue - send - max_tasks - 1e-9)), 0.0)
    # If not one task can be finished, any count but 0 means working flat out.
    work = max(queue - end - send, 0.0) if end < queue else queue * (count > 0)
    return min(work, max_tasks), (end < queue) & (send > 0)


@bare
def _read_plans(
    low: int,
    high: int,
    count: int,
    form: int,
    levels: int,
    actions: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Each device's two shares, into the first rows of `scratch`."""
    for env in range(low, high):
        e, i, k = _index(env), _index((env - low) * count), _index(0)
        while k < _index(count):
            if form == PLAN:
                scratch[0, i + k], scratch[1, i + k] = (
                    actions[e, k + k],
                    actions[e, k + k + _index(1)],
                )
            else:
                scratch[0, i + k] = actions[e, k]
            k += _index(1)
    for i in range((high - low) * count):
        if form == PLAN:
            scratch[0, i], scratch[1, i] = (
                physics.share(scratch[0, i]),
                physics.share(scratch[1, i]),
            )
        else:
            tasks = np.floor((scratch[0, i] + 0.5) * (1 / SEND_LEVELS))
            scratch[0, i], scratch[1, i] = (
                tasks / (levels - 1),
                (scratch[0, i] - SEND_LEVELS * tasks) / (SEND_LEVELS - 1),
            )


@jit
def to_rates(
    form: int,
    most: float,
    levels: int,
    model: np.ndarray,
    spread: np.ndarray,
    queues: np.ndarray,
    gains: np.ndarray,
    servers: np.ndarray,
    actions: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Fill in `rates` (N, A) for good `actions` in a form.

    `queues` and `gains` are flat, (N * K,). Without an entry for the server, it serves all it can.
    """
    count, slots, gap = int(model[physics.COUNT]), int(model[physics.RATES]), model[physics.SNR_GAP]
    used = count * (slots + 1 if form == RATES else 2 if form == PLAN else 1)
    tile, scratch = spread.shape[1] // count, np.empty((2, spread.shape[1] + 8))
    if form == RATES:
        rates[:, :used] = actions[:, :used]
    for low in range(0, len(actions) * (form != RATES), tile):
        high = min(low + tile, len(actions))
        _read_plans(low, high, count, form, levels, actions, scratch)
        for i in range((high - low) * count):
            nats = log(
                1 + gains[_index(low * count + i)] * spread[physics.MAX_POWER, i] * (1 / gap)
            )
            scratch[1, i] *= min(nats / spread[physics.NATS_PER_TASK, i], 1.0)
        for i in range((high - low) * count):
            limit, tasks = spread[physics.MAX_TASKS, i], np.rint(scratch[0, i] * most)
            work, sends = _device(queues[_index(low * count + i)], tasks, scratch[1, i], limit)
            scratch[0, i], scratch[1, i] = 2 * work / limit - 1, 2.0 * sends - 1
        for env in range(low, high):
            e, i, at = _index(env), _index((env - low) * count), _index(0)
            while at < _index(count * (slots + 1)):
                rates[e, at], rates[e, at + _index(slots)] = scratch[0, i], scratch[1, i]
                if slots > 1:
                    rates[e, at : at + _index(slots)] = scratch[0, i]
                i, at = i + _index(1), at + _index(slots + 1)
    for slot in range(slots):
        for env in range(len(actions)):
            part = 1.0
            if actions.shape[1] > used:
                entry = actions[env, _index(used)]
                part = physics.share(entry) if form == PLAN else entry / (SERVER_LEVELS - 1)
            served = min(part * servers[env] / model[physics.SERVER_TASKS], 1.0)
            rates[env, _index(count * (slots + 1) + slot)] = 2 * served - 1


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

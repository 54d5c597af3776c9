"""The physics: one compiled, event-exact step of every queue.

Tasks only move forward, from a CPU to an uplink to a server. So a step needs no list of events:
each stage is worked through for the whole step, in the order in which tasks became ready for it.
"""

import math
from typing import Any

import numpy as np

from mec_gym.split import arrays as a
from mec_gym.split import radio, spaces
from mec_gym.split.arrays import Batch, Fixed
from mec_gym.util.jit import bare, jit
from mec_gym.util.simd import log

SLACK = 1e-9  # of a step: times this near each other are the same moment
_FEW = 48  # Up to this many tasks are sorted by insertion.
_index: Any = np.uint64  # Numba checks signed indices for wrap-around, which slows inner loops.


@bare
def bit_rate(bandwidth: float, snr: float, gap: float) -> float:
    x = snr / gap
    return bandwidth * (x * (1 - x / 2) if x < 1e-5 else log(1 + x)) * (1 / math.log(2))


@bare
def cpu_watts(hardware: np.ndarray, k: int, speed: float) -> float:
    return hardware[k, a.BASE_WATTS] + hardware[k, a.DYNAMIC_WATTS] * speed * speed * speed


@bare
def radio_watts(model: np.ndarray, hardware: np.ndarray, k: int, power: float) -> float:
    return hardware[k, a.RADIO_WATTS] + power * hardware[k, a.MAX_POWER] / model[a.EFFICIENCY]


@bare
def _work(fixed: Fixed, tasks: np.ndarray, i: int, stage: int) -> float:
    """A task's work at a stage: bits for the uplink, and otherwise seconds."""
    k = _index(tasks[i, a.DEVICE])
    work = fixed.cuts[k, _index(tasks[i, a.CUT]), stage]
    if stage == a.CPU:
        return work / fixed.speeds[_index(tasks[i, a.SPEED])]
    if stage == a.SERVER and not fixed.hardware[k, a.MEASURED]:
        return work * fixed.stations[_index(tasks[i, a.STATION]), a.SLOWNESS]
    return work


@bare
def _enter(fixed: Fixed, tasks: np.ndarray, i: int, stage: int, now: float) -> None:
    """Move a task to the first stage, from `stage` on, that has work for it."""
    work = 0.0
    while stage < a.FINISHED:
        work = _work(fixed, tasks, i, stage)
        if work > 0:
            break
        stage += 1
    tasks[i, a.STAGE], tasks[i, a.LEFT], tasks[i, a.READY] = stage, work, now


@bare
def _set_rate(fixed: Fixed, links: np.ndarray, tasks: np.ndarray, i: int) -> None:
    """For this step's gain. A task whose server has left its device's reach keeps its last rate."""
    link, station = _index(tasks[i, a.LINK]), tasks[i, a.STATION]
    if links[a.SITE, link] == station:
        watts = (
            fixed.powers[_index(tasks[i, a.POWER])]
            * fixed.hardware[_index(tasks[i, a.DEVICE]), a.MAX_POWER]
        )
        bandwidth = fixed.stations[_index(station), a.BANDWIDTH]
        tasks[i, a.RATE] = bit_rate(bandwidth, watts * links[a.GAIN, link], fixed.model[a.SNR_GAP])


@bare
def _admit(fixed: Fixed, batch: Batch, env: int, actions: np.ndarray) -> int:
    """Add the new tasks, in the order in which they win ties. Returns how many are under way."""
    tasks, books, links = batch.tasks[env], batch.books[env], batch.links[env]
    step, live, count = batch.clocks[env, 0], batch.counts[env, a.LIVE], len(books)
    reach, first = links.shape[1] // count, step % count
    for turn in range(count):
        k = first + turn - (count if first + turn >= count else 0)
        for column in range(len(a.INFO_KEYS)):
            books[_index(k), column] = 0.0
        arrivals = np.int64(batch.arrivals[env, _index(k)])
        if arrivals == 0:
            continue
        cut, r, speed, power = spaces.read_plan(fixed, reach, actions, env, k)
        link = k * reach + r
        station = links[a.SITE, link]
        books[k, a.ARRIVED], books[k, a.LAST_CUT], books[k, a.LAST_STATION] = arrivals, cut, station
        for _ in range(arrivals):
            i = _index(live)
            for column in range(a.RATE, a.TASK_COLUMNS):
                tasks[i, column] = 0.0
            tasks[i, a.DEVICE], tasks[i, a.BORN], tasks[i, a.CUT] = k, step, cut
            tasks[i, a.STATION], tasks[i, a.LINK] = station, link
            tasks[i, a.SPEED], tasks[i, a.POWER] = speed, power
            tasks[i, a.DUE] = _due(fixed, k, 0.0)
            _enter(fixed, tasks, i, a.CPU, 0.0)
            if fixed.cuts[k, cut, a.UPLINK] > 0:
                _set_rate(fixed, links, tasks, i)
            live += 1
    return live


@bare
def _due(fixed: Fixed, k: int, age: float) -> float:
    """The time to the deadline of a task that is `age` steps old."""
    step = fixed.model[a.STEP]
    due = fixed.hardware[k, a.DEADLINE] - age * step
    return step if abs(due - step) <= SLACK * step else due


@bare
def _line_up(tasks: np.ndarray, live: int, stage: int, order: np.ndarray) -> int:
    """Put the tasks of a stage into `order`, earliest ready first. Returns how many there are."""
    count = 0
    for i in range(live):
        order[_index(count)] = i
        count += tasks[i, a.STAGE] == stage
    if stage == a.CPU:  # All were ready on arrival.
        return count
    if count > _FEW:
        _sort_many(tasks, order[:count])
        return count
    for j in range(1, count):
        i, place = order[j], j
        while (
            place and tasks[_index(order[_index(place - 1)]), a.READY] > tasks[_index(i), a.READY]
        ):
            order[_index(place)] = order[_index(place - 1)]
            place -= 1
        order[_index(place)] = i
    return count


@jit
def _sort_many(tasks: np.ndarray, order: np.ndarray) -> None:
    order[:] = order[np.argsort(tasks[:, a.READY][order], kind="mergesort")]


@bare
def _serve(
    fixed: Fixed,
    tasks: np.ndarray,
    books: np.ndarray,
    live: int,
    stage: int,
    order: np.ndarray,
    free: np.ndarray,
) -> None:
    """Work through one stage's queues for a step. `free` is for when each next falls idle."""
    step = fixed.model[a.STEP]
    free[: len(books) if stage == a.CPU else len(fixed.stations)] = 0.0
    for j in range(_line_up(tasks, live, stage, order)):
        i = _index(order[j])
        k = _index(tasks[i, a.DEVICE])
        queue = k if stage == a.CPU else _index(tasks[i, a.STATION])
        ready, limit = max(tasks[i, a.READY], 0.0), min(tasks[i, a.DUE], step)
        start = min(max(free[queue], ready), limit)
        tasks[i, a.WAITED + stage] += start - ready
        if start >= limit:
            continue
        rate = tasks[i, a.RATE] if stage == a.UPLINK else 1.0
        end = start + tasks[i, a.LEFT] / rate
        stop = free[queue] = limit if end >= limit - SLACK * step else end
        tasks[i, a.SERVED + stage] += stop - start
        if stage == a.CPU:
            watts = cpu_watts(fixed.hardware, k, fixed.speeds[_index(tasks[i, a.SPEED])])
        elif stage == a.UPLINK:
            watts = radio_watts(
                fixed.model, fixed.hardware, k, fixed.powers[_index(tasks[i, a.POWER])]
            )
        else:
            watts = fixed.stations[queue, a.SERVER_WATTS]
        books[k, a.JOULES + stage] += watts * (stop - start)
        if end <= limit + SLACK * step:
            _enter(fixed, tasks, i, stage + 1, stop)
        else:
            tasks[i, a.LEFT] -= rate * (stop - start)


@bare
def _close(fixed: Fixed, batch: Batch, env: int, live: int, totals: np.ndarray) -> None:
    """Take out the tasks that finished or were dropped, and add up the step's cost."""
    tasks, books, step, kept = batch.tasks[env], batch.books[env], fixed.model[a.STEP], 0
    for i in range(live):
        k = _index(tasks[i, a.DEVICE])
        finished = tasks[i, a.STAGE] == a.FINISHED
        books[k, a.SECONDS] += tasks[i, a.READY] if finished else min(tasks[i, a.DUE], step)
        if finished or tasks[i, a.DUE] <= step:
            books[k, a.DONE if finished else a.LOST] += 1
            if batch.log.shape[1]:
                row = batch.counts[env, a.LOGGED]
                for column in range(a.TASK_COLUMNS):
                    batch.log[env, row, column] = tasks[i, column]
                batch.log[env, row, a.STAGE] = a.FINISHED if finished else a.DROPPED
                batch.counts[env, a.LOGGED] += 1
            continue
        tasks[i, a.READY] -= step
        tasks[i, a.DUE] = _due(fixed, k, batch.clocks[env, 0] + 1 - tasks[i, a.BORN])
        for column in range(a.TASK_COLUMNS):
            tasks[_index(kept), column] = tasks[i, column]
        kept += 1
    batch.counts[env, a.LIVE] = kept
    hardware = fixed.hardware
    for k in range(len(books)):
        books[k, a.COST] = (
            hardware[k, a.LATENCY_WEIGHT] * books[k, a.SECONDS]
            + hardware[k, a.ENERGY_WEIGHT]
            * (books[k, a.JOULES + a.CPU] + books[k, a.JOULES + a.UPLINK])
            + fixed.model[a.SERVER_WEIGHT] * books[k, a.JOULES + a.SERVER]
            + hardware[k, a.DROP_COST] * books[k, a.LOST]
        )
    for column in range(len(a.INFO_KEYS)):
        total = 0.0
        for k in range(len(books)):
            total += books[k, column]
        totals[1 + column, env] = total
    totals[0, env] = -totals[1 + a.COST, env]


@bare
def _behind(backlog: float, seconds: float, due: float) -> float:
    """A backlog with one more task, which holds no queue beyond its deadline."""
    return max(min(backlog + seconds, due), backlog)


@bare
def _survey(fixed: Fixed, batch: Batch, env: int) -> None:
    """Give the tasks this step's rates, and add up the backlogs in the order of arrival."""
    tasks, links, cpus, backlogs = (
        batch.tasks[env],
        batch.links[env],
        batch.cpus[env],
        batch.backlogs[env],
    )
    cpus[:] = 0.0
    backlogs[:] = 0.0
    for i in range(batch.counts[env, a.LIVE]):
        stage, left, due = tasks[i, a.STAGE], tasks[i, a.LEFT], tasks[i, a.DUE]
        station = _index(tasks[i, a.STATION])
        if stage == a.SERVER:
            backlogs[station, a.AT_SERVER] = _behind(backlogs[station, a.AT_SERVER], left, due)
            continue
        if stage == a.CPU:
            k = _index(tasks[i, a.DEVICE])
            cpus[k] = _behind(cpus[k], left, due)
            left = _work(fixed, tasks, i, a.UPLINK)
        if left > 0:
            _set_rate(fixed, links, tasks, i)
            column, seconds = (
                a.TO_UPLINK if stage == a.CPU else a.AT_UPLINK,
                left / tasks[i, a.RATE],
            )
            backlogs[station, column] = _behind(backlogs[station, column], seconds, due)
            seconds = _work(fixed, tasks, i, a.SERVER)
            backlogs[station, a.TO_SERVER] = _behind(backlogs[station, a.TO_SERVER], seconds, due)


@jit
def room_needed(batch: Batch) -> tuple[int, int]:
    """The most tasks that an environment can have under way, and in its log, in the next step."""
    live = logged = 0
    for env in range(len(batch.counts)):
        own = batch.counts[env, a.LIVE]
        for k in range(batch.arrivals.shape[1]):
            own += batch.arrivals[env, k]
        live, logged = max(live, own), max(logged, own + batch.counts[env, a.LOGGED])
    return live, logged


@jit
def step(
    low: int,
    high: int,
    fixed: Fixed,
    batch: Batch,
    constant: np.ndarray,
    gains_ahead: np.ndarray,
    arrivals_ahead: np.ndarray,
    actions: np.ndarray,
    observations: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Advance environments `low` to `high`. The actions must be good, and there must be room."""
    order = np.empty(batch.tasks.shape[1] + 1, np.int64)
    free = np.empty(max(len(fixed.hardware), len(fixed.stations)))
    scratch = spaces.scratch_for(fixed, batch)
    moving = fixed.hardware[:, a.METRES_A_STEP].any()
    for env in range(low, high):
        live, tasks, books = _admit(fixed, batch, env, actions), batch.tasks[env], batch.books[env]
        _serve(fixed, tasks, books, live, a.CPU, order, free)
        _serve(fixed, tasks, books, live, a.UPLINK, order, free)
        _serve(fixed, tasks, books, live, a.SERVER, order, free)
        _close(fixed, batch, env, live, totals)
        batch.clocks[env, 0] += 1
        if moving:
            radio.move(fixed, batch, env)
        radio.draw_step(fixed, batch, env, gains_ahead, arrivals_ahead)
        _survey(fixed, batch, env)
        spaces.write_observation(fixed, batch, env, constant, scratch, observations)


@jit
def restart(
    envs: np.ndarray,
    fixed: Fixed,
    batch: Batch,
    gains_ahead: np.ndarray,
    arrivals_ahead: np.ndarray,
) -> None:
    """Empty the given environments and draw their first step."""
    for env in envs:
        batch.counts[env] = 0
        batch.books[env] = 0.0
        batch.books[env, :, a.LAST_CUT] = -1
        batch.cpus[env] = 0.0
        batch.backlogs[env] = 0.0
        radio.place(fixed, batch, env)
        radio.draw_step(fixed, batch, env, gains_ahead, arrivals_ahead)

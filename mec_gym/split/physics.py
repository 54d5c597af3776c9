"""The physics: one compiled, event-exact step of every queue.

Tasks only move forward through the stages. So a step needs no list of events: each stage is worked
through for the whole step, in the order in which tasks became ready for it.
"""

from typing import Any

import numpy as np

from mec_gym.split import radio, spaces, stages
from mec_gym.split.batch import TALLY_KEYS, Batch
from mec_gym.split.fixed import Fixed
from mec_gym.split.stages import DEVICE_PAYS, NUM_STAGES, SENDS, Plan
from mec_gym.util.jit import ZERO, jit, part
from mec_gym.util.simd import copy_run

SLACK = 1e-9  # of a step: times this near each other are the same moment
_FEW = 48  # Up to this many tasks are sorted by insertion.
_FIRST_JOULES = 1 + len(TALLY_KEYS)  # the row of a step's totals
_index: Any = np.uint64  # Numba checks signed indices for wrap-around, which slows inner loops.

Record = Any  # one element of an array of `batch`


@part
def _move_on(task: Record, stage: int, now: float) -> None:
    """Move a task to the first stage, from `stage` on, that has work for it."""
    while stage < NUM_STAGES and task.left[_index(stage)] <= 0:
        stage += 1
    task.stage = stage
    task.ready = now


@part
def _set_rates(fixed: Fixed, links: np.ndarray, gains: np.ndarray, task: Record) -> None:
    """For this step's gain. A task whose server has left its device's reach keeps its last rate."""
    for stage in range(NUM_STAGES):
        still_to_send = SENDS[stage] and stage >= task.stage and task.left[stage] > 0
        if still_to_send and links[task.link].station == task.station:
            plan = Plan(task.device, task.cut, task.station, task.speed, task.power)
            task.rate[stage] = stages.rate(fixed, stage, plan, gains[task.link])


@part
def _due(fixed: Fixed, device: int, age: int) -> float:
    """The time to the deadline of a task that is `age` steps old."""
    step = fixed.step_seconds
    due = fixed.devices[device].deadline_s - age * step
    return step if abs(due - step) <= SLACK * step else due


@part
def _start(fixed: Fixed, task: Record, plan: Plan, link: int, born: int) -> None:
    """Fill in the record of a new task."""
    task.born = born
    task.device = plan.device
    task.cut = plan.cut
    task.station = plan.station
    task.speed = plan.speed
    task.power = plan.power
    task.link = link
    task.dropped = False
    task.due = _due(fixed, task.device, ZERO)
    for stage, leg in enumerate(stages.route(fixed, plan)):
        task.queue[stage] = stages.queue_of(fixed, stage, plan.device, plan.station)
        task.left[stage] = leg.work
        task.rate[stage] = 1.0
        task.watts[stage] = leg.watts
        task.waited[stage] = 0.0
        task.served[stage] = 0.0
    _move_on(task, ZERO, 0.0)


@part
def _open_book(book: Record, arrivals: int) -> None:
    book.task_seconds = 0.0
    book.arrived = arrivals
    book.finished = 0
    book.dropped = 0
    for stage in range(NUM_STAGES):
        book.joules[stage] = 0.0


@part
def _admit(fixed: Fixed, batch: Batch, env: int, actions: np.ndarray) -> int:
    """Add the new tasks, in the order in which they win ties. Returns how many are under way."""
    links = batch.links[env]
    step = batch.clocks[env].step
    live = batch.counts[env].live
    count = len(fixed.devices)
    first = step % count  # Devices take turns to be first.
    for turn in range(first, first + count):
        device = turn - count if turn >= count else turn
        book = batch.books[env, _index(device)]
        _open_book(book, batch.arrivals[env, _index(device)])
        if book.arrived == 0:
            continue
        cut, own_link, speed, power = spaces.read_action(fixed, actions[env], device)
        link = device * fixed.reach + own_link
        plan = Plan(device, cut, links[link].station, speed, power)
        book.last_cut = plan.cut
        book.last_station = plan.station
        for _ in range(book.arrived):
            task = batch.tasks[env, _index(live)]
            _start(fixed, task, plan, link, step)
            _set_rates(fixed, links, batch.gains[env], task)
            live += 1
    return live


@jit
def _sort_many(tasks: np.ndarray, order: np.ndarray) -> None:
    ready = np.empty(len(order))
    for place in range(len(order)):
        ready[place] = tasks[order[place]].ready
    unsorted = order.copy()
    for place, source in enumerate(np.argsort(ready, kind="mergesort")):
        order[place] = unsorted[source]


@part
def _line_up(tasks: np.ndarray, stage: int, order: np.ndarray) -> int:
    """Put the tasks of a stage into `order`, earliest ready first. Returns how many there are."""
    count = 0
    for i in range(len(tasks)):
        order[_index(count)] = i
        count += tasks[i].stage == stage
    if stage == 0:  # All were ready on arrival.
        return count
    if count > _FEW:
        _sort_many(tasks, order[:count])
        return count
    for unsorted in range(1, count):
        i = order[unsorted]
        place = unsorted
        while place and tasks[order[_index(place - 1)]].ready > tasks[i].ready:
            order[_index(place)] = order[_index(place - 1)]
            place -= 1
        order[_index(place)] = i
    return count


@part
def _serve(task: Record, stage: int, step: float, free_at: np.ndarray, book: Record) -> None:
    """Give a task its turn at a stage. `free_at` has when each queue next falls idle."""
    queue = task.queue[stage]
    ready = max(task.ready, 0.0)
    limit = min(task.due, step)
    start = min(max(free_at[queue], ready), limit)
    task.waited[stage] += start - ready
    if start >= limit:
        return
    end = start + task.left[stage] / task.rate[stage]
    stop = limit if end >= limit - SLACK * step else end
    free_at[queue] = stop
    task.served[stage] += stop - start
    book.joules[stage] += task.watts[stage] * (stop - start)
    if end <= limit + SLACK * step:
        _move_on(task, stage + 1, stop)
    else:
        task.left[stage] -= task.rate[stage] * (stop - start)


@part
def _retire(fixed: Fixed, batch: Batch, env: int, tasks: np.ndarray) -> None:
    """Book each task's time, and take out those that finished or were dropped."""
    counts = batch.counts[env]
    log = batch.log[env]
    step = fixed.step_seconds
    kept = 0
    for i in range(len(tasks)):
        task = tasks[i]
        book = batch.books[env, task.device]
        finished = task.stage == NUM_STAGES
        task.dropped = not finished and task.due <= step
        book.task_seconds += task.ready if finished else min(task.due, step)
        book.finished += finished
        book.dropped += task.dropped
        if not finished and not task.dropped:
            task.ready -= step
            task.due = _due(fixed, task.device, batch.clocks[env].step + 1 - task.born)
            if kept < i:
                copy_run(tasks, i, tasks, kept, 1)
            kept += 1
        elif len(log):
            copy_run(tasks, i, log, counts.logged, 1)
            counts.logged += 1
    counts.live = kept


@part
def _cost(fixed: Fixed, device: Record, book: Record) -> float:
    device_joules = 0.0
    server_joules = 0.0
    for stage in range(NUM_STAGES):
        if DEVICE_PAYS[stage]:
            device_joules += book.joules[stage]
        else:
            server_joules += book.joules[stage]
    return (
        device.latency_weight * book.task_seconds
        + device.device_energy_weight * device_joules
        + fixed.server_energy_weight * server_joules
        + device.drop_cost * book.dropped
    )


@part
def _close_books(fixed: Fixed, books: np.ndarray, totals: np.ndarray) -> None:
    """Work out each device's cost. `totals` gets the reward, and then the info's values."""
    cost = task_seconds = 0.0
    arrived = finished = dropped = 0
    for k in range(len(books)):
        book = books[k]
        book.cost = _cost(fixed, fixed.devices[k], book)
        cost += book.cost
        task_seconds += book.task_seconds
        arrived += book.arrived
        finished += book.finished
        dropped += book.dropped
    tallies = (-cost, cost, task_seconds, float(arrived), float(finished), float(dropped))
    for row, tally in enumerate(tallies):
        totals[row] = tally
    for stage in range(NUM_STAGES):
        joules = 0.0
        for k in range(len(books)):
            joules += books[k].joules[stage]
        totals[_FIRST_JOULES + stage] = joules


@part
def _behind(backlog: float, seconds: float, due: float) -> float:
    """A backlog with one more task, which holds no queue beyond its deadline."""
    return max(min(backlog + seconds, due), backlog)


@part
def _survey(fixed: Fixed, batch: Batch, env: int) -> None:
    """Give the tasks this step's rates, and add up the backlogs in the order of arrival."""
    backlogs = batch.backlogs[env]
    for queue in range(len(backlogs)):
        backlogs[queue].there = 0.0
        backlogs[queue].coming = 0.0
    for i in range(batch.counts[env].live):
        task = batch.tasks[env, i]
        _set_rates(fixed, batch.links[env], batch.gains[env], task)
        for stage in range(NUM_STAGES):
            if stage < task.stage or task.left[stage] <= 0:
                continue
            backlog = backlogs[task.queue[stage]]
            seconds = task.left[stage] / task.rate[stage]
            if stage == task.stage:
                backlog.there = _behind(backlog.there, seconds, task.due)
            else:
                backlog.coming = _behind(backlog.coming, seconds, task.due)


@jit
def room_needed(counts: np.ndarray, arrivals: np.ndarray) -> tuple[int, int]:
    """The most tasks that an environment can have under way, and in its log, in the next step."""
    most_live = most_logged = 0
    for env in range(len(counts)):
        live = counts[env].live
        for k in range(arrivals.shape[1]):
            live += arrivals[env, k]
        most_live = max(most_live, live)
        most_logged = max(most_logged, live + counts[env].logged)
    return most_live, most_logged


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
    order = np.empty(batch.tasks.shape[1] + 1, np.uint64)
    free_at = np.empty(batch.backlogs.shape[1])
    scratch = spaces.scratch_for(batch)
    moving = radio.anyone_moves(fixed)
    for env in range(low, high):
        tasks = batch.tasks[env, : _admit(fixed, batch, env, actions)]
        books = batch.books[env]
        free_at[:] = 0.0
        for stage in range(NUM_STAGES):
            for place in range(_line_up(tasks, stage, order)):
                task = tasks[order[place]]
                _serve(task, stage, fixed.step_seconds, free_at, books[task.device])
        _retire(fixed, batch, env, tasks)
        _close_books(fixed, books, totals[:, env])
        batch.clocks[env].step += 1
        if moving:
            radio.move(fixed, batch, env)
        radio.draw_step(fixed, batch, env, gains_ahead, arrivals_ahead)
        _survey(fixed, batch, env)
        spaces.write_observation(fixed, batch, env, constant, scratch, observations[env])

"""What one task of a known episode costs when no queue has a price."""

from typing import NamedTuple

import numpy as np

from mec_gym.split import stages
from mec_gym.split.fixed import Fixed
from mec_gym.split.physics import SLACK
from mec_gym.split.stages import NUM_STAGES, SENDS, Plan
from mec_gym.util.jit import ZERO, part

SENDER = SENDS.cumsum() - 1  # a stage's place among those that send
NUM_SENDERS = int(SENDS.sum())


class Episode(NamedTuple):
    """All that is known of an episode."""

    born: np.ndarray  # (tasks,) steps, rising
    device: np.ndarray
    gains: np.ndarray  # (steps, K, R)
    sites: np.ndarray  # (steps, K, R)
    slices: int  # to a step


@part
def lifetime(fixed: Fixed, episode: Episode, task: int) -> tuple[float, float]:
    """The seconds until the task's deadline or the horizon, and its cost if unfinished then."""
    device = fixed.devices[episode.device[task]]
    left = (len(episode.gains) - episode.born[task]) * fixed.step_seconds
    seconds = min(device.deadline_s, left)
    cost = device.latency_weight * seconds
    if device.deadline_s <= left + SLACK * fixed.step_seconds:
        cost += device.drop_cost
    return seconds, cost


@part
def plan_of(episode: Episode, task: int, cut: int, link: int, speed: int, power: int) -> Plan:
    device = episode.device[task]
    return Plan(device, cut, episode.sites[episode.born[task], device, link], speed, power)


@part
def fill_rates(fixed: Fixed, episode: Episode, task: int, rates: np.ndarray) -> None:
    """The bit rates from the task's arrival on, as the physics sets them.

    `rates` has shape (R, powers, senders, steps). The last rate of its lifetime fills the rest.
    """
    device = episode.device[task]
    born = episode.born[task]
    steps = int(fixed.devices[device].deadline_s / fixed.step_seconds) + 1
    last = min(born + steps, len(episode.gains)) - 1
    for link in range(fixed.reach):
        gain = 0.0
        for age in range(rates.shape[3]):
            step = min(born + age, last)
            if episode.sites[step, device, link] == episode.sites[born, device, link]:
                gain = episode.gains[step, device, link]
            for power in range(len(fixed.powers)):
                plan = plan_of(episode, task, ZERO, link, ZERO, power)
                for stage in range(NUM_STAGES):
                    if SENDS[stage]:
                        rate = stages.rate(fixed, stage, plan, gain)
                        rates[link, power, SENDER[stage], age] = rate


@part
def _sent_by(rates: np.ndarray, length: float, start: float, bits: float) -> float:
    """When a transfer ends, if each of the `rates` holds for `length`, and the last for ever."""
    last = len(rates) - 1
    for step in range(min(int(start / length), last), last):
        room = rates[step] * ((step + 1) * length - start)
        if bits <= room:
            return start + bits / rates[step]
        start = (step + 1) * length
        bits -= room
    return start + bits / rates[last]


@part
def cost_alone(fixed: Fixed, episode: Episode, task: int, rates: np.ndarray) -> float:
    """The exact cost of the best plan of a task that meets no other, and so never waits."""
    step = fixed.step_seconds
    seconds, unfinished = lifetime(fixed, episode, task)
    latency_weight = fixed.devices[episode.device[task]].latency_weight
    least = np.inf
    levels = (fixed.cuts.shape[1], fixed.reach, len(fixed.speeds), len(fixed.powers))
    for cut, link, speed, power in np.ndindex(levels):
        plan = plan_of(episode, task, cut, link, speed, power)
        cost = 0.0
        end = 0.0
        for stage, leg in enumerate(stages.route(fixed, plan)):
            start = end
            if SENDS[stage]:
                end = _sent_by(rates[link, power, SENDER[stage]], step, start, leg.work)
            else:
                end = start + leg.work
            served = min(end, seconds) - min(start, seconds)
            cost += stages.energy_price(fixed, stage, plan.device, leg) * served
        cost += latency_weight * end if end <= seconds + SLACK * step else unfinished
        least = min(least, cost)
    return least


@part
def fill_free_costs(
    fixed: Fixed, episode: Episode, task: int, rates: np.ndarray, costs: np.ndarray
) -> None:
    """The least that finishing can cost, with no prices and no rounding: (cuts, R, powers)."""
    cuts = fixed.cuts[episode.device[task]]
    seconds, _ = lifetime(fixed, episode, task)
    latency_weight = fixed.devices[episode.device[task]].latency_weight
    for cut, link, power in np.ndindex(costs.shape):
        costs[cut, link, power] = np.inf
        if cuts[cut].bits == 0 and (link or power or cuts[cut - 1].bits == 0):
            continue  # It is the same plan as an earlier one.
        for speed in range(len(fixed.speeds)):
            plan = plan_of(episode, task, cut, link, speed, power)
            cost = 0.0
            end = 0.0
            for stage, leg in enumerate(stages.route(fixed, plan)):
                served = leg.work
                if SENDS[stage]:
                    served /= _highest(rates[link, power, SENDER[stage]])
                energy_price = stages.energy_price(fixed, stage, plan.device, leg)
                cost += (latency_weight + energy_price) * served
                end += served
            if end <= seconds + SLACK * fixed.step_seconds:
                costs[cut, link, power] = min(costs[cut, link, power], cost)


@part
def _highest(values: np.ndarray) -> float:
    """`ndarray.max` takes seconds to compile."""
    highest = values[0]
    for value in values:
        highest = max(highest, value)
    return highest

"""One task's cheapest schedule, when every slice of time of every queue has a price.

Times are in slices from the task's arrival. A real stay from s to e is given the slices from
floor(s) up to floor(e). Stays that do not overlap then share no slice, a stay has at least the
floor of its length, and no task ends later. So every real schedule has one here that costs no more.
"""

from typing import NamedTuple

import numpy as np

from mec_gym.split import arrays as a
from mec_gym.split.arrays import Fixed
from mec_gym.split.physics import SLACK, bit_rate, cpu_watts, radio_watts
from mec_gym.util.jit import inline, jit

_HAIR = 1e-6  # of a slice: what rounding could move across an edge is given to the task
_index = np.uint64


class Episode(NamedTuple):
    """All that is known of an episode."""

    born: np.ndarray  # (tasks,) steps, rising
    device: np.ndarray
    gains: np.ndarray  # (steps, K, R)
    sites: np.ndarray  # (steps, K, R)
    slices: int  # to a step


@inline
def lifetime(fixed: Fixed, episode: Episode, task: int) -> tuple[float, float]:
    """The seconds until the task's deadline or the horizon, and its cost if unfinished then."""
    own, step = fixed.hardware[episode.device[task]], fixed.model[a.STEP]
    left = (len(episode.gains) - episode.born[task]) * step
    seconds = min(own[a.DEADLINE], left)
    return seconds, own[a.LATENCY_WEIGHT] * seconds + own[a.DROP_COST] * (
        own[a.DEADLINE] <= left + SLACK * step
    )


@jit
def rates_of(fixed: Fixed, episode: Episode, task: int) -> np.ndarray:
    """(R, powers, steps): the bit rates in the task's lifetime, as the physics sets them."""
    k, born, (_, _, reach) = episode.device[task], episode.born[task], episode.gains.shape
    steps = min(
        int(fixed.hardware[k, a.DEADLINE] / fixed.model[a.STEP]) + 1, len(episode.gains) - born
    )
    rates = np.empty((reach, len(fixed.powers), steps))
    for r in range(reach):
        site, gain = episode.sites[born, k, r], 0.0
        for t in range(steps):
            gain = episode.gains[born + t, k, r] if episode.sites[born + t, k, r] == site else gain
            for power, share in enumerate(fixed.powers):
                snr = share * fixed.hardware[k, a.MAX_POWER] * gain
                rates[r, power, t] = bit_rate(
                    fixed.stations[site, a.BANDWIDTH], snr, fixed.model[a.SNR_GAP]
                )
    return rates


@inline
def _server_seconds(fixed: Fixed, k: int, cut: int, site: int) -> float:
    return fixed.cuts[k, cut, a.SERVER] * (
        1.0 if fixed.hardware[k, a.MEASURED] else fixed.stations[site, a.SLOWNESS]
    )


@inline
def _prices_of_energy(
    fixed: Fixed, k: int, site: int, speed: int, power: int
) -> tuple[float, float, float]:
    """What a second of each stage costs in energy."""
    weight = fixed.hardware[k, a.ENERGY_WEIGHT]
    return (
        weight * cpu_watts(fixed.hardware, k, fixed.speeds[speed]),
        weight * radio_watts(fixed.model, fixed.hardware, k, fixed.powers[power]),
        fixed.model[a.SERVER_WEIGHT] * fixed.stations[site, a.SERVER_WATTS],
    )


@jit
def _sent_by(rates: np.ndarray, length: float, start: float, bits: float) -> float:
    """When a transfer ends, if each of the `rates` holds for `length`, and the last for ever."""
    for t in range(min(int(start / length), len(rates) - 1), len(rates) - 1):
        room = rates[t] * ((t + 1) * length - start)
        if bits <= room:
            return start + bits / rates[t]
        start, bits = (t + 1) * length, bits - room
    return start + bits / rates[-1]


@jit
def cost_alone(fixed: Fixed, episode: Episode, task: int) -> float:
    """The exact cost of the best plan of a task that meets no other, and so never waits."""
    k, rates, step = episode.device[task], rates_of(fixed, episode, task), fixed.model[a.STEP]
    (seconds, unfinished), best = lifetime(fixed, episode, task), np.inf
    for cut, r, speed, power in np.ndindex(
        (fixed.cuts.shape[1], len(rates), len(fixed.speeds), len(fixed.powers))
    ):
        site, bits = episode.sites[episode.born[task], k, r], fixed.cuts[k, cut, a.UPLINK]
        ready = fixed.cuts[k, cut, a.CPU] / fixed.speeds[speed]
        sent = _sent_by(rates[r, power], step, ready, bits)
        end = sent + _server_seconds(fixed, k, cut, site)
        cost = (
            fixed.hardware[k, a.LATENCY_WEIGHT] * end
            if end <= seconds + SLACK * step
            else unfinished
        )
        cpu, radio, server = _prices_of_energy(fixed, k, site, speed, power)
        ready, sent, end = min(ready, seconds), min(sent, seconds), min(end, seconds)
        best = min(best, cost + cpu * ready + radio * (sent - ready) + server * (end - sent))
    return best


@jit
def free_costs(fixed: Fixed, episode: Episode, task: int, rates: np.ndarray) -> np.ndarray:
    """(cuts, R, powers): the least that finishing can cost, with no prices and no rounding."""
    k, (seconds, _) = episode.device[task], lifetime(fixed, episode, task)
    latency, costs = (
        fixed.hardware[k, a.LATENCY_WEIGHT],
        np.full((fixed.cuts.shape[1], *rates.shape[:2]), np.inf),
    )
    for cut, r, power in np.ndindex(costs.shape):
        bits, site = fixed.cuts[k, cut, a.UPLINK], episode.sites[episode.born[task], k, r]
        if bits == 0 and (r or power or fixed.cuts[k, cut - 1, a.UPLINK] == 0):
            continue  # The same plan as an earlier one
        sending, serving = bits / rates[r, power].max(), _server_seconds(fixed, k, cut, site)
        for speed in range(len(fixed.speeds)):
            computing = fixed.cuts[k, cut, a.CPU] / fixed.speeds[speed]
            if computing + sending + serving <= seconds + SLACK * fixed.model[a.STEP]:
                cpu, radio, server = _prices_of_energy(fixed, k, site, speed, power)
                cost = (
                    (latency + cpu) * computing
                    + (latency + radio) * sending
                    + (latency + server) * serving
                )
                costs[cut, r, power] = min(costs[cut, r, power], cost)
    return costs


@inline
def _whole(slices: float) -> int:
    return int(min(max(slices - _HAIR, 0.0), 1e9))


@inline
def _serve(
    paid: np.ndarray, held: int, last: int, each: float, value: np.ndarray, start: np.ndarray
) -> int:
    """The least price and latency of the last stage, by when it is ready. Returns the latest."""
    least, when = np.inf, 0
    for j in range(last - held, -1, -1):
        cost = paid[_index(j + held)] - paid[_index(j)] + each * (j + held)
        if cost <= least:
            least, when = cost, j
        value[_index(j)], start[_index(j)] = least, when
    return last - held


@inline
def _send(
    paid: np.ndarray,
    rates: np.ndarray,
    slices: int,
    bits: float,
    energy: float,
    first: int,
    latest: int,
    values: np.ndarray,
    marks: np.ndarray,
) -> int:
    """The same for the uplink, into the second rows, with the server's in the first.

    `rates` are in bits a slice. How long a transfer takes depends on when it starts, so each slice
    has the shortest time of any start within it.
    """
    ends, count, t, carried = values[2], first, 0, 0.0  # `carried`: the bits of the steps before t
    own, before = first // slices, 0.0
    for earlier in range(min(own, len(rates) - 1)):
        before += rates[earlier] * slices
    own = min(own, len(rates) - 1)
    while count <= latest + 1:
        if count >= (own + 1) * slices and own < len(rates) - 1:
            before, own = before + rates[own] * slices, own + 1
        wanted = before + rates[own] * (count - own * slices) + bits
        while t < len(rates) - 1 and carried + rates[t] * slices < wanted:
            carried, t = carried + rates[t] * slices, t + 1
        ends[_index(count)], marks[3, _index(count)] = t * slices + (wanted - carried) / rates[t], t
        if ends[_index(count)] - _HAIR >= latest + 1:
            break
        count += 1
    least, when, until, count = np.inf, 0, 0, min(count, latest + 1)
    for j in range(count - 1, first - 1, -1):
        i = _index(j)
        end, time = max(_whole(ends[i]), j), min(ends[i] - j, ends[_index(j + 1)] - j - 1)
        if marks[3, i] != marks[3, _index(j + 1)]:  # The time is not linear in between.
            time = max(ends[i] - j - 1, 0.0)
        cost = paid[_index(end)] - paid[i] + energy * time + values[0, _index(end)]
        if cost <= least:
            least, when, until = cost, j, end
        values[1, i], marks[1, i], marks[2, i] = least, when, until
    return count - 1


@jit
def cheapest(
    fixed: Fixed,
    episode: Episode,
    task: int,
    rates: np.ndarray,
    free: np.ndarray,
    order: np.ndarray,
    paid: np.ndarray,
    values: np.ndarray,
    marks: np.ndarray,
    stays: np.ndarray,
) -> float:
    """The task's least cost, and in `stays` (3, 3) each stage's queue, first slice and end.

    `paid` has each queue's running sum of prices: the CPUs', the uplinks' and the servers'. `order`
    sorts `free`. `values` and `marks` are room to work in.
    """
    k, born, slices = episode.device[task], episode.born[task], episode.slices
    count, servers, offset = len(fixed.hardware), len(fixed.stations), born * slices
    length, (seconds, best) = fixed.model[a.STEP] / slices, lifetime(fixed, episode, task)
    last, each = int(seconds / length + _HAIR), fixed.hardware[k, a.LATENCY_WEIGHT] * length
    own, (_, reach, powers) = paid[k, offset:], free.shape
    stays[:] = 0
    for choice in order:
        cut, r, power = choice // (reach * powers), choice // powers % reach, choice % powers
        if free[cut, r, power] >= best:
            break
        site, bits = episode.sites[born, k, r], fixed.cuts[k, cut, a.UPLINK]
        serving, (_, radio, server) = (
            _server_seconds(fixed, k, cut, site),
            _prices_of_energy(fixed, k, site, 0, power),
        )
        served, first = (
            _whole(serving / length),
            _whole(fixed.cuts[k, cut, a.CPU] / fixed.speeds.max() / length),
        )
        latest, row = (
            _serve(paid[count + servers + site, offset:], served, last, each, values[0], marks[0]),
            0,
        )
        if bits > 0:
            uplink = paid[count + site, offset:]
            latest, row = (
                _send(
                    uplink,
                    rates[r, power],
                    slices,
                    bits / length,
                    radio * length,
                    first,
                    latest,
                    values,
                    marks,
                ),
                1,
            )
        for speed in range(len(fixed.speeds) if fixed.cuts[k, cut, a.CPU] > 0 else 1):
            computing = fixed.cuts[k, cut, a.CPU] / fixed.speeds[speed]
            held, energy = (
                _whole(computing / length),
                _prices_of_energy(fixed, k, site, speed, 0)[0] * computing + server * serving,
            )
            least, when = np.inf, 0
            for j in range(latest - held + 1):
                if energy + values[row, _index(j + held)] >= min(best, least + energy):
                    break  # The value only rises.
                cost = own[_index(j + held)] - own[_index(j)] + values[row, _index(j + held)]
                if cost < least:
                    least, when = cost, j
            cost = max(least + energy, free[cut, r, power])
            if cost < best:
                best, ready = cost, when + held
                sent = marks[2, ready] if row else ready
                stays[0, 0], stays[0, 1], stays[0, 2] = k, when, ready
                stays[1, 0], stays[1, 1], stays[1, 2] = (
                    count + site,
                    marks[1, ready] if row else sent,
                    sent,
                )
                stays[2, 0], stays[2, 1], stays[2, 2] = (
                    count + servers + site,
                    marks[0, sent],
                    marks[0, sent] + served,
                )
    return best

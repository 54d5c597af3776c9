"""A device's problem on a grid, twice: rounded against the device, and rounded in its favour.

In the favourable grid, every action from a real queue and a real channel costs at least a mixture
of actions from the grid points around them, and leads on average to the same place. So the Bellman
residual of a piecewise linear function is nowhere below its least value at the grid points.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exp1, expn, gammaincinv
from scipy.stats import binom

from mec_agents.queues.hardware import Device, largest_share
from mec_agents.queues.offloading import split
from mec_gym.queues.physics import POWER_SLACK, SNAP
from mec_gym.util.jit import inline, jit

# A gain over its mean is minus the log of a 52-bit uniform number, so it is between these.
_LEAST_FADE, _MOST_FADE = 1e-17, 40.0
_RARE = 1e-12  # An arrival count is cut if its chance is below this share of that of any arrival.
_ROUNDING = 1e-9  # grid steps


class Channel(NamedTuple):
    """An exponential SNR in bins.

    What a device gains by sending is convex in the share that the channel carries while that is
    below a whole task, and convex in 1/SNR from there on. Means are taken on those scales.
    """

    edges: np.ndarray
    means: np.ndarray
    chances: np.ndarray
    leans: np.ndarray  # how far along its bin each mean is, from 0 to 1


class Grid(NamedTuple):
    """The costs of a device's actions. Work and drops in the queue are counted in grid steps."""

    points: int  # steps to a task
    queue_weight: float
    pmf: np.ndarray  # of the arrivals
    chances: np.ndarray  # of the channels
    energy: np.ndarray  # [work], convex
    spare: float  # the part of a step that the CPU can do beyond the last of `energy`,
    flat_out: float  # and the energy if it does
    sends: np.ndarray  # [drop, channel]: computing, then sending the rest of a task
    shares: np.ndarray  # [drop, channel]: that rest


def arrival_pmf(slots: int, prob: float) -> np.ndarray:
    """The binomial law, with its rarest counts turned into no arrival, which favours the device."""
    pmf = binom.pmf(np.arange(slots + 1), slots, prob)
    rare = pmf < _RARE * pmf[1:].sum()
    cut, pmf[rare] = pmf[rare].sum(), 0.0
    pmf[0] += cut
    return np.trim_zeros(pmf, "b")


def _scaled_exp1(x: np.ndarray) -> np.ndarray:
    """``exp(x) * exp1(x)``, by its asymptotic series where the factors would overflow."""
    near, far = np.minimum(x, 600.0), 1 / np.maximum(x, 600.0)
    series = far * np.polyval([720, -120, 24, -6, 2, -1, 1], far)
    return np.where(x < 600, np.exp(near) * exp1(near), series)


def channel(device: Device, mean_snr: float, bins: int) -> Channel:
    """About `bins` bins, with exact chances and means."""
    mean_snr *= POWER_SLACK
    unit = device.snr_gap / mean_snr
    whole = unit * math.expm1(min(device.nats, 400.0))  # the fade that carries a whole task
    # A bin's error is its chance times its squared width, which is least at this spacing.
    inner = 3 * gammaincinv(1 / 3, np.append(np.arange(1, bins), bins - 0.25) / bins)
    fades = np.concatenate([[_LEAST_FADE, whole, _MOST_FADE], inner])
    fades = np.unique(fades.clip(_LEAST_FADE, _MOST_FADE))
    above, partial = np.exp(-fades), fades[1:] <= whole
    nats, inverse = np.log1p(fades / unit), 1 / fades
    # The mean over each bin of the chance of a better channel, from its integral on either scale.
    integrals = np.diff([above * _scaled_exp1(fades + unit), expn(2, fades) * inverse])
    widths = np.diff([-nats, inverse])
    better = np.where(partial, *integrals) / np.minimum(np.where(partial, *widths), -1e-300)
    chances = -above[:-1] * np.expm1(-np.diff(fades))
    leans = ((better - above[1:]) / chances).clip(0.0, 1.0)
    means = np.where(
        partial,
        unit * np.expm1(nats[:-1] + leans * np.diff(nats)),
        1 / ((1 - leans) * inverse[:-1] + leans * inverse[1:]),
    )
    return Channel(mean_snr * fades, mean_snr * means, chances / chances.sum(), leans)


def fitting_points(device: Device, most: int) -> int:
    """Nearly `most` steps to a task, such that rounding the CPU's limit up adds the least."""
    points = np.arange(most, most * 3 // 4, -1)
    limits = np.ceil(device.max_tasks * points - _ROUNDING) / points
    return int(points[limits.argmin()])


@jit
def _splits(
    device: Device, price: float, snrs: np.ndarray, points: int, drops: int
) -> tuple[np.ndarray, np.ndarray]:
    """`split` for each drop and SNR. A drop that is out of reach has the largest share."""
    costs, shares = np.empty((drops + 1, len(snrs))), np.empty((drops + 1, len(snrs)))
    for i, snr in enumerate(snrs):
        most = largest_share(device, snr)
        for drop in range(drops + 1):
            cost, share = split(device, drop / points, snr, price, 0.0, most)
            costs[drop, i], shares[drop, i] = cost, share if cost < np.inf else most
    return costs, shares


@inline
def _cpu_cost(device: Device, worth: float, drop: float) -> float:
    """The least cost of `drop` if what is not computed costs `worth` a task. The snap is free."""
    work = device.max_tasks
    if 3 * device.cube * work**2 > worth:
        work = min(np.sqrt(worth / (3 * device.cube)) + SNAP, work)
    return device.cube * max(work - SNAP, 0.0) ** 3 + worth * (drop - work)


@inline
def _radio_profit(device: Device, worth: float, snr: float, most: float) -> float:
    """The most that sending up to `most` gains if a task is worth `worth` after its price."""
    radio = device.radio * device.snr_gap / snr
    if worth <= radio * device.nats:
        return 0.0
    if worth >= radio * device.nats * (1 + snr / device.snr_gap):
        share = most
    else:
        share = min(np.log(worth / (radio * device.nats)) / device.nats, most)
    return worth * share - radio * np.expm1(device.nats * share)


@jit
def _sends_from_below(
    device: Device, price: float, channel: Channel, points: int, shares: np.ndarray
) -> np.ndarray:
    """Costs at the grid's drops and the bins' edges that interpolate to below the true cost.

    Whatever a task is said to be worth, a drop costs at least `_cpu_cost` less `_radio_profit`.
    That is linear in the drop and concave in the channel, so a cell's corners bound its inside.
    `shares` only serves to pick a worth that makes this tight.
    """
    sends = np.full((len(shares), len(channel.edges)), np.inf)
    for i, snr in enumerate(channel.means):
        radio = device.radio * device.snr_gap / snr * device.nats
        limits = (
            largest_share(device, channel.edges[i]),
            largest_share(device, channel.edges[i + 1]),
        )
        # The first step is left out, because the favourable CPU does it for nothing.
        for drop in range(1, len(shares) - 1):
            if drop >= (device.max_tasks + limits[1]) * points - _ROUNDING:
                break
            share = 0.5 * (shares[drop, i] + shares[drop + 1, i])
            work = (drop + 0.5) / points - share
            worth = 3 * device.cube * min(work, device.max_tasks) ** 2
            if work >= device.max_tasks - 0.01 / points:
                worth = max(worth, price + radio * np.exp(device.nats * share))
            base = _cpu_cost(device, worth, drop / points)
            for side in range(2):
                edge = i + side
                cost = base - _radio_profit(
                    device, worth - price, channel.edges[edge], limits[side]
                )
                sends[drop, edge] = min(sends[drop, edge], cost)
                sends[drop + 1, edge] = min(sends[drop + 1, edge], cost + worth / points)
    return sends


def restricted(
    device: Device, pmf: np.ndarray, channel: Channel, price: float, points: int, longest: int
) -> Grid:
    """The device kept to the grid and told only its channel's bin, for up to `longest` tasks."""
    reach = min(device.max_tasks, longest) * points
    steps = int(reach + _ROUNDING)
    drops = min(math.ceil(reach - _ROUNDING) + points, longest * points)
    at_means, shares = _splits(device, price, channel.means, points, drops)
    at_edges, _ = _splits(device, price, channel.edges, points, drops)
    # A bin's mean cost is at most the chord if the cost is convex, and that at the mean if concave.
    leans = channel.leans.clip(1e-12, 1 - 1e-12)  # An infinite cost must not meet a zero.
    chords = (1 - leans) * at_edges[:, :-1] + leans * at_edges[:, 1:]
    return Grid(
        points=points,
        queue_weight=device.queue_weight,
        pmf=pmf,
        chances=channel.chances,
        energy=device.cube * (np.arange(steps + 1) / points) ** 3,
        spare=reach - steps if reach - steps > _ROUNDING else 0.0,
        flat_out=device.cube * (reach / points) ** 3,
        sends=np.maximum(at_means, chords),
        shares=shares,
    )


def favourable(device: Device, channel: Channel, price: float, grid: Grid) -> Grid:
    """The counterpart of the `restricted` grid in which every rounding favours the device."""
    # Each step lies under the cube's tangent at its middle. The first lies under zero.
    steps = np.arange(max(len(grid.energy) + (grid.spare > 0), 2))
    work, middle = steps / grid.points - SNAP, (steps + 0.5) / grid.points
    tangents = device.cube * middle**2 * (3 * work - 2 * middle)
    tangents[0] = 0.0
    # Sharing a bin's chance between its edges keeps its mean.
    upper = channel.chances * channel.leans
    sends = _sends_from_below(device, price, channel, grid.points, grid.shares)
    return grid._replace(
        chances=np.append(channel.chances - upper, 0.0) + np.append(0.0, upper),
        energy=tangents,
        spare=0.0,
        sends=sends,
        shares=np.zeros_like(sends),
    )

"""A device's problem on a grid, twice: rounded against the device, and rounded in its favour.

In the favourable grid, every action from a real queue and a real channel costs at least a mixture
of actions from the grid points around them, and leads on average to the same place. So the Bellman
residual of a piecewise linear function is nowhere below its least value at the grid points.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from mec_agents.queues.bounds.channel_bins import Channel
from mec_agents.queues.hardware import Device, largest_share
from mec_agents.queues.offloading import split
from mec_gym.queues.physics import SNAP
from mec_gym.util.jit import inline, jit

_RARE = 1e-12  # An arrival count is cut if its chance is below this share of that of any arrival.
_ROUNDING = 1e-9  # notches


class Grid(NamedTuple):
    """The costs of a device's actions. Work and drops in the queue count the grid's notches."""

    points: int  # notches to a task
    queue_weight: float
    pmf: np.ndarray  # of the arrivals
    chances: np.ndarray  # of the channels
    energy: np.ndarray  # [work], convex
    spare: float  # the part of a notch that the CPU can do beyond the last of `energy`,
    flat_out: float  # and the energy if it does
    sends: np.ndarray  # [drop, channel]: computing, then sending the rest of a task
    shares: np.ndarray  # [drop, channel]: that rest


def arrival_pmf(slots: int, prob: float) -> np.ndarray:
    """The binomial law, with its rarest counts turned into no arrival, which favours the device."""
    pmf = binom.pmf(np.arange(slots + 1), slots, prob)
    rare = pmf < _RARE * pmf[1:].sum()
    cut = pmf[rare].sum()
    pmf[rare] = 0.0
    pmf[0] += cut
    return np.trim_zeros(pmf, "b")


def fitting_points(device: Device, most: int) -> int:
    """Nearly `most` notches to a task, such that rounding the CPU's limit up adds the least."""
    points = np.arange(most, most * 3 // 4, -1)
    limits = np.ceil(device.max_tasks * points - _ROUNDING) / points
    return int(points[limits.argmin()])


@jit
def _splits(
    device: Device, price: float, snrs: np.ndarray, points: int, drops: int
) -> tuple[np.ndarray, np.ndarray]:
    """`split` for each drop and SNR. A drop that is out of reach has the largest share."""
    costs = np.empty((drops + 1, len(snrs)))
    shares = np.empty((drops + 1, len(snrs)))
    for i, snr in enumerate(snrs):
        most = largest_share(device, snr)
        for drop in range(drops + 1):
            cost, share = split(device, drop / points, snr, price, 0.0, most)
            costs[drop, i] = cost
            shares[drop, i] = share if cost < np.inf else most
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
        at_low_edge = largest_share(device, channel.edges[i])
        at_high_edge = largest_share(device, channel.edges[i + 1])
        # The first notch is left out, because the favourable CPU does it for nothing.
        for drop in range(1, len(shares) - 1):
            if drop >= (device.max_tasks + at_high_edge) * points - _ROUNDING:
                break
            share = 0.5 * (shares[drop, i] + shares[drop + 1, i])
            work = (drop + 0.5) / points - share
            worth = 3 * device.cube * min(work, device.max_tasks) ** 2
            if work >= device.max_tasks - 0.01 / points:
                worth = max(worth, price + radio * np.exp(device.nats * share))
            base = _cpu_cost(device, worth, drop / points)
            for edge, most in ((i, at_low_edge), (i + 1, at_high_edge)):
                cost = base - _radio_profit(device, worth - price, channel.edges[edge], most)
                sends[drop, edge] = min(sends[drop, edge], cost)
                sends[drop + 1, edge] = min(sends[drop + 1, edge], cost + worth / points)
    return sends


def restricted(
    device: Device, pmf: np.ndarray, channel: Channel, price: float, points: int, longest: int
) -> Grid:
    """The device kept to the grid and told only its channel's bin, for up to `longest` tasks."""
    reach = min(device.max_tasks, longest) * points
    notches = int(reach + _ROUNDING)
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
        energy=device.cube * (np.arange(notches + 1) / points) ** 3,
        spare=reach - notches if reach - notches > _ROUNDING else 0.0,
        flat_out=device.cube * (reach / points) ** 3,
        sends=np.maximum(at_means, chords),
        shares=shares,
    )


def favourable(device: Device, channel: Channel, price: float, grid: Grid) -> Grid:
    """The counterpart of the `restricted` grid in which every rounding favours the device."""
    # Each notch lies under the cube's tangent at its middle. The first lies under zero.
    notches = np.arange(max(len(grid.energy) + (grid.spare > 0), 2))
    work = notches / grid.points - SNAP
    middle = (notches + 0.5) / grid.points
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

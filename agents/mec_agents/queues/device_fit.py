"""Fits devices' values to the Bellman targets that their memories give."""

from typing import NamedTuple

import numpy as np

from mec_agents.queues.device_memory import Memories, in_order, persistence
from mec_agents.queues.device_search import backup
from mec_agents.queues.features import Basis, product, typical
from mec_agents.queues.greedy_devices import Policies, Values, values_of
from mec_agents.queues.hardware import Device, device_at
from mec_agents.queues.offloading import send_costs
from mec_gym.util.jit import inline, jit

_CHANNELS = 8  # typical channels in a backup


class Weights(NamedTuple):
    """Each device's weights of the features: for its values, and for their slopes."""

    theta: np.ndarray
    lean_theta: np.ndarray


@jit
def _set_values(table: np.ndarray, fitted: np.ndarray, discount: float, least_rise: float) -> None:
    """Discount the `fitted` values into `table`, and carry them on in a line to its end."""
    top = len(fitted) - 1
    table[0] = discount * fitted[0]
    for j in range(1, top + 1):
        table[j] = max(discount * fitted[j], table[j - 1] + least_rise)
    slope = max(table[top] - table[top - top // 4], 0.0) / (top // 4)
    for j in range(top + 1, len(table)):
        table[j] = table[top] + slope * (j - top)


@jit
def fill_tables(policies: Policies, k: int, features: np.ndarray, weights: Weights) -> None:
    """Set device k's values to discount * theta . phi, and their slopes likewise."""
    device = policies.hardware[k]
    values = values_of(policies, k)
    # A dip in the fit would hold the queue there for ever.
    least_rise = device.discount * device.queue_weight / values.points
    _set_values(values.table, product(features, weights.theta[k]), device.discount, least_rise)
    if weights.lean_theta[k].any():
        slopes = product(features, weights.lean_theta[k])
        _set_values(values.slopes, slopes, device.discount, -np.inf)
    else:
        values.slopes[:] = 0.0


@inline
def _moments(pmf: np.ndarray) -> tuple[float, float]:
    """The mean and the variance of a count."""
    mean = 0.0
    for count in range(len(pmf)):
        mean += pmf[count] * count
    variance = 0.0
    for count in range(len(pmf)):
        variance += pmf[count] * (count - mean) ** 2
    return mean, variance


@jit
def _leaning_targets(
    device: Device,
    scheme: int,
    values: Values,
    anchors: np.ndarray,
    pmf: np.ndarray,
    costs: np.ndarray,
    correlation: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Targets for the values and their slopes, if one step's arrivals foretell the next one's."""
    mean, variance = _moments(pmf)
    targets = np.zeros(len(anchors))
    slope_targets = np.zeros(len(anchors))
    for count, chance in enumerate(pmf):
        if chance == 0:
            continue
        table = values.table + (count - values.usual) * values.slopes
        certain = np.zeros(len(pmf))
        certain[count] = 1.0
        given = backup(device, scheme, table, values.points, anchors, certain, costs)
        lean = chance * (count - mean) / variance * correlation
        for i in range(len(anchors)):
            targets[i] += chance * given[i]
            slope_targets[i] += lean * given[i]
    return targets, slope_targets


@jit
def _move_toward(weights: np.ndarray, targets: np.ndarray, basis: Basis, step_size: float) -> None:
    """The targets count relative to the empty queue's."""
    fitted = product(basis.fit, targets - targets[0])
    for i in range(len(weights)):
        weights[i] += step_size * (fitted[i] - weights[i])


@jit
def refit(
    members: np.ndarray,
    basis: Basis,
    step_size: float,
    follows_arrivals: bool,
    policies: Policies,
    memories: Memories,
    weights: Weights,
) -> np.ndarray:
    """Move the weights of some devices, which share a basis, toward their Bellman targets.

    Returns how far the targets were from each one's values, as a share of those.
    """
    scheme = policies.scheme
    anchors = basis.anchors
    # Short queues decide the cost, and the anchors are dense there.
    short_queues = anchors[: len(anchors) * 2 // 3]
    distances = np.empty(len(members))
    for i, k in enumerate(members):
        device = device_at(policies.hardware, k)
        values = values_of(policies, k)
        pmf = memories.arrival_pmf[k]
        seen = memories.seen[k]
        snrs = np.exp(typical(memories.log_snrs[k, :seen], _CHANNELS))
        price = memories.mean_price[k]
        share = policies.shares[k]
        costs = send_costs(device, scheme, share, price, snrs, values.points, anchors[-1])

        mean, variance = _moments(pmf)
        correlation = 0.0
        if follows_arrivals and variance > 1e-9:
            correlation = persistence(in_order(memories.history[k], seen))
        if correlation == 0:
            targets = backup(device, scheme, values.table, values.points, anchors, pmf, costs)
            weights.lean_theta[k] = 0.0
        else:
            targets, slope_targets = _leaning_targets(
                device, scheme, values, anchors, pmf, costs, correlation
            )
            _move_toward(weights.lean_theta[k], slope_targets, basis, step_size)
        _move_toward(weights.theta[k], targets, basis, step_size)
        policies.usual[k] = mean

        before = values.table[short_queues]
        fill_tables(policies, k, basis.features, weights)
        after = values.table[short_queues]
        distances[i] = np.abs(after - before).sum() / (step_size * after.sum())
    return distances

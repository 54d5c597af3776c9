"""What a device may send under each scheme, and the best split between its CPU and its radio."""

import numpy as np

from mec_agents.queues.hardware import Device, largest_share
from mec_gym.util.jit import bare, jit

# Offloading schemes: what may be sent, and whether it must be.
FREE, BINARY, EVEN, RANDOM, LOCAL = range(5)
FORCED = (EVEN, RANDOM)
_LEAST_SHARE = 1e-4  # Smaller heads are too near the environment's snap to whole tasks.


@bare
def share_limits(device: Device, scheme: int, share: float, snr: float) -> tuple[float, float]:
    """The least and the most that may be sent. `share` is EVEN's share, or RANDOM's draw."""
    most = largest_share(device, snr)
    if scheme == LOCAL or device.printed:  # As printed, sending never shortens a queue.
        return 1.0, 0.0
    if scheme == FREE:
        return _LEAST_SHARE, most
    if scheme == BINARY:
        fixed = 1.0
    elif scheme == EVEN:
        fixed = share
    else:
        fixed = share * most
    return max(fixed, _LEAST_SHARE), min(fixed, most)


@jit
def split(
    device: Device, drop: float, snr: float, price: float, low: float, high: float
) -> tuple[float, float]:
    """The least cost of shedding `drop` tasks by computing some and sending the rest; that rest.

    The share that is sent is from `low` to `high`.
    """
    low = max(low, drop - device.max_tasks)
    high = min(high, drop)
    if low > high + 1e-7:
        return np.inf, 0.0
    cube = device.cube
    nats = device.nats
    radio = device.radio * device.snr_gap / snr
    if cube > 0:  # The radio only adds to the price, so the best share is at most this.
        high = min(high, max(drop - np.sqrt(price / (3 * cube)), low))
    if low < high and 3 * cube * (drop - low) ** 2 <= price + radio * nats * np.exp(nats * low):
        high = low  # Even the least share costs more to send than to compute.
    share = high
    for _ in range(50):  # Newton's method on a convex cost, kept inside a shrinking bracket
        if high - low < 1e-6:
            break
        radio_slope = radio * nats * np.exp(nats * share)
        slope = price + radio_slope - 3 * cube * (drop - share) ** 2
        if slope > 0:
            high = share
        else:
            low = share
        move = slope / (nats * radio_slope + 6 * cube * (drop - share))
        if low >= high or not abs(move) > 1e-5:
            break
        share = share - move if low < share - move < high else 0.5 * (low + high)
    return cube * (drop - share) ** 3 + radio * np.expm1(nats * share) + price * share, share


@jit
def send_costs(
    device: Device, scheme: int, share: float, price: float, snrs: np.ndarray, points: int, top: int
) -> np.ndarray:
    """The cost of `split` for each SNR and each drop up to `top`, with `points` to a task."""
    drops = int(min((device.max_tasks + 1) * points + 1e-9, top)) + 1
    costs = np.full((len(snrs), drops), np.inf)
    for i, snr in enumerate(snrs):
        # RANDOM's draws are stood in for by evenly spread ones, in a scrambled order.
        draw = (3 * i % len(snrs) + 0.5) / len(snrs)
        low, high = share_limits(device, scheme, draw if scheme == RANDOM else share, snr)
        for drop in range(1, drops):
            costs[i, drop], _ = split(device, drop / points, snr, price, low, high)
    return costs

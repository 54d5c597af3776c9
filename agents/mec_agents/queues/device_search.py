"""A device's one-block look-ahead: its greedy action and its Bellman backup.

A device either keeps its head task, and ends the block at any queue length within its CPU's reach,
or sends a share of it, and ends at a whole number. The split point is continuous. `table[j]` is the
value of starting the next block with ``j / points`` tasks, and is linear in between.
"""

import numpy as np

from mec_agents.queues.hardware import Device, cpu_action, largest_share
from mec_gym.util.hashing import mix
from mec_gym.util.jit import bare, jit

# Offloading schemes: what may be sent, and whether it must be.
FREE, BINARY, EVEN, RANDOM, LOCAL = range(5)
_FORCED = (EVEN, RANDOM)
_LEAST_SHARE = 1e-4  # Smaller heads are too near the environment's snap to whole tasks.


@bare
def share_limits(device: Device, scheme: int, share: float, snr: float) -> tuple[float, float]:
    """The least and the most that may be sent. `share` is EVEN's share, or RANDOM's draw."""
    most = largest_share(device, snr)
    if scheme == LOCAL or device.printed:  # As printed, sending never shortens a queue.
        return 1.0, 0.0
    if scheme == FREE:
        return _LEAST_SHARE, most
    fixed = 1.0 if scheme == BINARY else share if scheme == EVEN else share * most
    return max(fixed, _LEAST_SHARE), min(fixed, most)


@jit
def split(
    device: Device, drop: float, snr: float, price: float, low: float, high: float
) -> tuple[float, float]:
    """The least cost of shedding `drop` tasks by computing some and sending the rest; that rest."""
    low, high = max(low, drop - device.max_tasks), min(high, drop)
    if low > high + 1e-7:
        return np.inf, 0.0
    cube, nats, radio = device.cube, device.nats, device.radio * device.snr_gap / snr
    if cube > 0:  # The radio only adds to the price, so the best share is at most this.
        high = min(high, max(drop - np.sqrt(price / (3 * cube)), low))
    share = high
    if low < high and 3 * cube * (drop - low) ** 2 <= price + radio * nats * np.exp(nats * low):
        share = high = low
    for _ in range(50):  # Newton's method on a convex cost, kept inside a shrinking bracket
        if high - low < 1e-6:
            break
        steep = radio * nats * np.exp(nats * share)
        slope = price + steep - 3 * cube * (drop - share) ** 2
        if slope > 0:
            high = share
        else:
            low = share
        move = slope / (nats * steep + 6 * cube * (drop - share))
        if low >= high or not abs(move) > 1e-5:
            break
        share = share - move if low < share - move < high else 0.5 * (low + high)
    return cube * (drop - share) ** 3 + radio * np.expm1(nats * share) + price * share, share


@bare
def _value(table: np.ndarray, position: float) -> float:
    below = min(int(position), len(table) - 2)
    return table[below] + (position - below) * (table[below + 1] - table[below])


@bare
def _keep_stride(device: Device, points: int) -> int:
    # As printed, a part-done task is sent at any power and also kept, so stop at whole tasks.
    return points if device.printed and device.max_tasks >= 1 else 1


@bare
def best_keep(
    device: Device, table: np.ndarray, points: int, start: float, shift: int
) -> tuple[float, float]:
    """The best cost without sending, and the table position that it leaves before arrivals.

    `start` is the queue and `shift` the arrivals, both in table positions.
    """
    cube, stride = device.cube / points**3, _keep_stride(device, points)
    floor = max(start - device.max_tasks * points, 0.0)
    best, end = np.inf, floor
    if stride == 1:
        best = cube * (start - floor) ** 3 + _value(table, floor + shift)
    for j in range(int(np.ceil(floor / stride)) * stride, int(start) + 1, stride):
        value = table[np.uint64(j + shift)] if j + shift < len(table) else _value(table, j + shift)
        cost = cube * (start - j) ** 3 + value
        if cost < best:
            best, end = cost, j
    return best, end


@jit
def send_costs(
    device: Device, scheme: int, share: float, price: float, snrs: np.ndarray, points: int, top: int
) -> tuple[np.ndarray, np.ndarray]:
    """`split` for each SNR and each drop in table positions: the costs and the shares."""
    drops = int(min((device.max_tasks + 1) * points + 1e-9, top)) + 1
    costs, shares = np.full((len(snrs), drops), np.inf), np.zeros((len(snrs), drops))
    for i, snr in enumerate(snrs):
        # RANDOM's draws are stood in for by evenly spread ones, in a scrambled order.
        own = (3 * i % len(snrs) + 0.5) / len(snrs) if scheme == RANDOM else share
        low, high = share_limits(device, scheme, own, snr)
        for drop in range(1, drops):
            costs[i, drop], shares[i, drop] = split(device, drop / points, snr, price, low, high)
    return costs, shares


@jit
def backup(
    device: Device,
    scheme: int,
    table: np.ndarray,
    points: int,
    anchors: np.ndarray,
    arrival_pmf: np.ndarray,
    costs: np.ndarray,
) -> np.ndarray:
    """The Bellman target at each anchor position, for equally likely channels with `costs`."""
    forced = scheme in _FORCED
    targets = device.queue_weight * anchors / points
    # This is the learners' inner loop. It repeats `best_keep` without its choice, for speed.
    cube, stride = device.cube / points**3, _keep_stride(device, points)
    reach = device.max_tasks * points
    energy = cube * np.arange(int(min(reach + 1, anchors[-1])) + 1.0) ** 3
    for arrivals, chance in enumerate(arrival_pmf):
        if chance == 0:
            continue
        shift = arrivals * points
        for i, start in enumerate(anchors):
            floor, keep, total = max(start - reach, 0.0), np.inf, 0.0
            if stride == 1:
                keep = cube * (start - floor) ** 3 + _value(table, floor + shift)
            for j in range(int(np.ceil(floor / stride)) * stride, start + 1, stride):
                cost = energy[np.uint64(start - j)] + table[np.uint64(j + shift)]
                keep = cost if cost < keep else keep
            first, last = (start - 1) % points + 1, min(start + 1, costs.shape[1])
            for channel in range(len(costs)):
                send, drop = np.inf, first
                while drop < last:
                    cost = costs[channel, np.uint64(drop)] + table[np.uint64(start - drop + shift)]
                    send, drop = cost if cost < send else send, drop + points
                total += send if send < (np.inf if forced else keep) else keep
            targets[i] += chance * total / len(costs)
    return targets


@bare
def _polish(
    device: Device, table: np.ndarray, points: int, start: float, shift: int, end: float
) -> tuple[float, float]:
    """The exact best end on the table's segments on either side of `end`, and its cost."""
    cube, floor = device.cube / points**3, max(start - device.max_tasks * points, 0.0)
    best, first = cube * (start - end) ** 3 + _value(table, end + shift), int(end)
    if _keep_stride(device, points) == 1:
        for j in range(max(first - 1, 0), first + 1):
            slope = max(_value(table, j + 1 + shift) - _value(table, j + shift), 0.0)
            reach = np.sqrt(slope / (3 * cube)) if cube > 0 else 0.0
            other = min(max(min(max(start - reach, j), j + 1), floor), start)
            cost = cube * (start - other) ** 3 + _value(table, other + shift)
            if cost < best:
                best, end = cost, other
    return best, end


@bare
def greedy(
    device: Device,
    scheme: int,
    share: float,
    table: np.ndarray,
    points: int,
    queue: float,
    snr: float,
    arrivals: int,
    price: float,
) -> tuple[np.float32, bool]:
    """The CPU's action of least cost plus value, and whether to send what it leaves of a task."""
    # The value is linear beyond the table, so whole tasks beyond it do not change the choice.
    queue -= max(np.ceil(queue - len(table) / points), 0.0)
    shift = arrivals * points
    _, end = best_keep(device, table, points, queue * points, shift)
    best, end = _polish(device, table, points, queue * points, shift, end)
    work, sends = queue - end / points, False

    if scheme == RANDOM:  # The draw hashes the seed, which `share` holds, with the observation.
        bits = np.float64(snr + share).view(np.uint64) ^ mix(np.uint64(share * 2.0**53))
        share = (mix(bits + np.uint64(queue * 2.0**20)) >> np.uint64(11)) * 2.0**-53
    low, high = share_limits(device, scheme, share, snr)
    if scheme in _FORCED:
        best = np.inf
    for whole in range(int(max(queue - device.max_tasks - 1, 0.0)), int(np.ceil(queue))):
        value = _value(table, whole * points + shift)
        if low > high or value + device.cube * max(queue - whole - high, 0.0) ** 3 >= best:
            continue
        cost, sent = split(device, queue - whole, snr, price, low, high)
        if cost + value < best:
            best, work, sends = cost + value, queue - whole - sent, True
    return cpu_action(work, device.max_tasks), sends

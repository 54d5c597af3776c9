"""A device's look-ahead of one step: its greedy action and its Bellman backup.

A device either keeps its head task, and ends the step at any queue length within its CPU's reach,
or sends a share of it, and ends at a whole number. The split point is continuous. `table[j]` is the
value of starting the next step with ``j / points`` tasks, and is linear in between.
"""

import numpy as np

from mec_agents.queues.hardware import Device, cpu_action
from mec_agents.queues.offloading import FORCED, RANDOM, share_limits, split
from mec_gym.util.hashing import mix
from mec_gym.util.jit import bare, jit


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
    cube = device.cube / points**3
    stride = _keep_stride(device, points)
    floor = max(start - device.max_tasks * points, 0.0)
    best = np.inf
    end = floor
    if stride == 1:
        best = cube * (start - floor) ** 3 + _value(table, floor + shift)
    for j in range(int(np.ceil(floor / stride)) * stride, int(start) + 1, stride):
        value = table[np.uint64(j + shift)] if j + shift < len(table) else _value(table, j + shift)
        cost = cube * (start - j) ** 3 + value
        if cost < best:
            best = cost
            end = j
    return best, end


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
    """The Bellman target at each anchor position. `costs` are `send_costs`, all equally likely."""
    forced = scheme in FORCED
    channels, drops = costs.shape
    targets = device.queue_weight * anchors / points
    cube = device.cube / points**3
    stride = _keep_stride(device, points)
    reach = device.max_tasks * points
    energy = cube * np.arange(int(min(reach + 1, anchors[-1])) + 1.0) ** 3
    for arrivals, chance in enumerate(arrival_pmf):
        if chance == 0:
            continue
        shift = arrivals * points
        for i, start in enumerate(anchors):
            # This is the learners' inner loop. It repeats `best_keep` less its choice, for speed.
            floor = max(start - reach, 0.0)
            keep = np.inf
            if stride == 1:
                keep = cube * (start - floor) ** 3 + _value(table, floor + shift)
            for j in range(int(np.ceil(floor / stride)) * stride, start + 1, stride):
                cost = energy[np.uint64(start - j)] + table[np.uint64(j + shift)]
                keep = cost if cost < keep else keep

            # Sending ends on a whole task, so the drops that can be had are a task apart.
            least_drop = (start - 1) % points + 1
            too_far = min(start + 1, drops)
            total = 0.0
            for channel in range(channels):
                send = np.inf
                drop = least_drop
                while drop < too_far:
                    cost = costs[channel, np.uint64(drop)] + table[np.uint64(start - drop + shift)]
                    send = cost if cost < send else send
                    drop += points
                to_beat = np.inf if forced else keep
                total += send if send < to_beat else keep
            targets[i] += chance * total / channels
    return targets


@bare
def _polish(
    device: Device, table: np.ndarray, points: int, start: float, shift: int, end: float
) -> tuple[float, float]:
    """The exact best end on the table's segments on either side of `end`: its cost, and itself."""
    cube = device.cube / points**3
    floor = max(start - device.max_tasks * points, 0.0)
    best = cube * (start - end) ** 3 + _value(table, end + shift)
    segment = int(end)
    if _keep_stride(device, points) == 1:
        for j in range(max(segment - 1, 0), segment + 1):
            slope = max(_value(table, j + 1 + shift) - _value(table, j + shift), 0.0)
            worthwhile = np.sqrt(slope / (3 * cube)) if cube > 0 else 0.0
            on_segment = min(max(start - worthwhile, j), j + 1)
            other = min(max(on_segment, floor), start)
            cost = cube * (start - other) ** 3 + _value(table, other + shift)
            if cost < best:
                best = cost
                end = other
    return best, end


@bare
def _random_share(seed: float, snr: float, queue: float) -> float:
    """A uniform draw that hashes the device's `seed`, from 0 to 1, with what it observes."""
    bits = np.float64(snr + seed).view(np.uint64) ^ mix(np.uint64(seed * 2.0**53))
    return (mix(bits + np.uint64(queue * 2.0**20)) >> np.uint64(11)) * 2.0**-53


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
    """The CPU's action of least cost plus value, and whether to send what it leaves of a task.

    `share` is EVEN's share, or RANDOM's seed.
    """
    # The value is linear beyond the table, so whole tasks beyond it do not change the choice.
    queue -= max(np.ceil(queue - len(table) / points), 0.0)
    shift = arrivals * points
    _, end = best_keep(device, table, points, queue * points, shift)
    best, end = _polish(device, table, points, queue * points, shift, end)
    work = queue - end / points
    sends = False

    if scheme == RANDOM:
        share = _random_share(share, snr, queue)
    low, high = share_limits(device, scheme, share, snr)
    if scheme in FORCED:
        best = np.inf
    for whole in range(int(max(queue - device.max_tasks - 1, 0.0)), int(np.ceil(queue))):
        value = _value(table, whole * points + shift)
        if low > high or value + device.cube * max(queue - whole - high, 0.0) ** 3 >= best:
            continue
        cost, sent = split(device, queue - whole, snr, price, low, high)
        if cost + value < best:
            best = cost + value
            work = queue - whole - sent
            sends = True
    return cpu_action(work, device.max_tasks), sends

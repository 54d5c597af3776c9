"""Devices that act greedily, each on a value table of its own."""

import numpy as np

from mec_agents.queues import device_search as search
from mec_agents.queues.features import queue_range
from mec_agents.queues.hardware import Device, device_at
from mec_agents.queues.members import Devices
from mec_gym.queues.spaces import read_device
from mec_gym.util.jit import bare, jit

PLAIN = (1.0, 1.0, 0.0)  # the blend that changes nothing


def table_shape(device: Device) -> tuple[float, int]:
    """The longest queue in a device's value table, and the table's points to a task."""
    top = queue_range(device.slots, device.cube, device.queue_weight)
    return top, 8 if device.slots <= 12 else 4 if device.slots <= 30 else 2


@bare
def blend_near(
    device: Device,
    table: np.ndarray,
    slope: np.ndarray,
    points: int,
    blend: np.ndarray,
    queue: float,
    arrivals: int,
    usual: float,
    values: np.ndarray,
) -> None:
    """Set the blended `values` that a search from `queue` can reach, and the last two."""
    end = (min(queue, len(table) / points) + arrivals + 2) * points
    start, last = int(max(end - (device.max_tasks + 6) * points, 0.0)), len(table) - 2
    lean, curve = blend[1] * (arrivals - usual), blend[2] / points**2
    for low, high in ((start, min(int(end) + 1, last)), (last, last + 2)):
        for j in range(low, high):
            i = np.uint64(j)
            values[i] = blend[0] * table[i] + lean * slope[i] + curve * j * j


@jit
def _act(
    scheme: int, own: tuple[np.ndarray, ...], first: int, rows: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    hardware, shares, tables, slopes, usual, edges, points, blends = own
    actions = np.empty((*rows.shape[:2], device_at(hardware, first).rates + 1), np.float32)
    room = np.empty(np.diff(edges[first : first + rows.shape[1] + 1]).max())
    for j in range(rows.shape[1]):
        k = first + j
        device, table, slope = (
            device_at(hardware, k),
            tables[edges[k] : edges[k + 1]],
            slopes[edges[k] : edges[k + 1]],
        )
        leans = slope[-1] != 0 or blends[k, 0] != 1 or blends[k, 2] != 0
        values = room[: len(table)] if leans else table
        for i in range(len(rows)):
            queue, snr, arrivals = read_device(rows[i, j], device.slots)
            if leans:
                blend_near(
                    device, table, slope, points[k], blends[k], queue, arrivals, usual[k], values
                )
            cpu, sends = search.greedy(
                device, scheme, shares[k], values, points[k], queue, snr, arrivals, prices[i]
            )
            for rate in range(device.rates):
                actions[i, j, rate] = cpu
            actions[i, j, -1] = 1.0 if sends else -1.0  # Only the power that is needed is spent.
    return actions


class GreedyDevices(Devices):
    """Each minimises this block's cost, plus the price of what it sends, plus the next value.

    Attributes:
        tables: Every device's values, end to end. Device k's run from ``edges[k]``.
        slopes: What each value gains for each of this block's arrivals beyond the `usual` count.
        blends: Each device's weights for its table, its slopes, and the square of its queue.
        points: How many entries of each table make a task.
    """

    def __init__(
        self,
        devices: list[Device],
        tables: list[np.ndarray],
        points: list[int],
        scheme: int = search.FREE,
        shares: np.ndarray | float = 0.0,
    ) -> None:
        super().__init__(len(devices))
        self._hardware, self._scheme = np.array(devices, float), scheme
        self._shares = np.full(len(devices), shares, float)
        self.tables, self.points = np.concatenate(tables), np.array(points, np.int64)
        self.slopes, self.usual = np.zeros(len(self.tables)), np.zeros(len(devices))
        self.blends = np.tile(PLAIN, (len(devices), 1))
        self.edges = np.cumsum([0, *map(len, tables)], dtype=np.int64)

    def _tables(self) -> tuple[np.ndarray, ...]:
        return (
            self._hardware,
            self._shares,
            self.tables,
            self.slopes,
            self.usual,
            self.edges,
            self.points,
            self.blends,
        )

    def act(self, rows: np.ndarray, prices: np.ndarray, first: int = 0) -> np.ndarray:
        return _act(self._scheme, self._tables(), first, rows, prices)

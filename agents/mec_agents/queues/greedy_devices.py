"""Devices that act greedily, each on a value table of its own."""

import numpy as np

from mec_agents.queues import device_search as search
from mec_agents.queues.features import queue_range
from mec_agents.queues.hardware import Device, device_at
from mec_agents.queues.members import Devices
from mec_gym.queues.spaces import read_device
from mec_gym.util.jit import jit


def table_shape(device: Device) -> tuple[float, int]:
    """The longest queue in a device's value table, and the table's points to a task."""
    top = queue_range(device.slots, device.cube, device.queue_weight)
    return top, 8 if device.slots <= 12 else 4 if device.slots <= 30 else 2


@jit
def _act(
    hardware: np.ndarray,
    scheme: int,
    shares: np.ndarray,
    tables: np.ndarray,
    edges: np.ndarray,
    points: np.ndarray,
    first: int,
    rows: np.ndarray,
    prices: np.ndarray,
) -> np.ndarray:
    actions = np.empty((*rows.shape[:2], device_at(hardware, first).rates + 1), np.float32)
    for j in range(rows.shape[1]):
        k = first + j
        device, table = device_at(hardware, k), tables[edges[k] : edges[k + 1]]
        for i in range(len(rows)):
            queue, snr, arrivals = read_device(rows[i, j], device.slots)
            cpu, sends = search.greedy(
                device, scheme, shares[k], table, points[k], queue, snr, arrivals, prices[i]
            )
            actions[i, j, :-1] = cpu
            actions[i, j, -1] = 1.0 if sends else -1.0  # Only the power that is needed is spent.
    return actions


class GreedyDevices(Devices):
    """Each minimises this block's cost, plus the price of what it sends, plus the next value.

    Attributes:
        tables: Every device's values, end to end. Device k's run from ``edges[k]``.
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
        self.edges = np.cumsum([0, *map(len, tables)], dtype=np.int64)

    def act(self, rows: np.ndarray, prices: np.ndarray, first: int = 0) -> np.ndarray:
        rules = self._hardware, self._scheme, self._shares
        return _act(*rules, self.tables, self.edges, self.points, first, rows, prices)

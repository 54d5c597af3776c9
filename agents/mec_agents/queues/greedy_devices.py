"""Devices that act greedily, each on a value table of its own."""

from typing import NamedTuple

import numpy as np

from mec_agents.queues.device_search import greedy
from mec_agents.queues.features import queue_range
from mec_agents.queues.hardware import Device, device_at, records
from mec_agents.queues.members import Devices
from mec_agents.queues.offloading import FREE
from mec_gym.queues.observations import read_device
from mec_gym.util.jit import bare, inline, jit

# A blend is a device's weights for its table, for its slopes, and for the square of its queue.
PLAIN = (1.0, 1.0, 0.0)  # the one that changes nothing


class Policies(NamedTuple):
    """All that decides the devices' actions. Each array but the last two has a row for each."""

    scheme: int  # of offloading
    hardware: np.ndarray  # records of `Device`
    shares: np.ndarray  # the number that the scheme takes, if any
    points: np.ndarray  # how many entries of a table make a task
    usual: np.ndarray  # the mean count of arrivals in a step
    blends: np.ndarray
    edges: np.ndarray  # device k's entries of the next two run from edges[k] to edges[k + 1]
    tables: np.ndarray  # every device's values, end to end
    slopes: np.ndarray  # what each value gains for each of this step's arrivals beyond `usual`


class Values(NamedTuple):
    """One device's part of `Policies`."""

    table: np.ndarray
    slopes: np.ndarray
    points: int
    usual: float


@inline
def values_of(policies: Policies, k: int) -> Values:
    own = slice(policies.edges[k], policies.edges[k + 1])
    return Values(policies.tables[own], policies.slopes[own], policies.points[k], policies.usual[k])


def table_shape(device: Device) -> tuple[float, int]:
    """The longest queue in a device's value table, and the table's points to a task."""
    top = queue_range(device.slots, device.cube, device.queue_weight)
    return top, 8 if device.slots <= 12 else 4 if device.slots <= 30 else 2


@bare
def blend_near(
    device: Device,
    values: Values,
    blend: np.ndarray,
    queue: float,
    arrivals: int,
    blended: np.ndarray,
) -> None:
    """Set the entries of `blended` that a search from `queue` can reach, and the last two."""
    table_weight, slope_weight, square_weight = blend
    points = values.points
    lean = slope_weight * (arrivals - values.usual)
    curve = square_weight / points**2
    end = (min(queue, len(values.table) / points) + arrivals + 2) * points
    start = int(max(end - (device.max_tasks + 6) * points, 0.0))
    last = len(values.table) - 2
    for low, high in ((start, min(int(end) + 1, last)), (last, last + 2)):
        for j in range(low, high):
            i = np.uint64(j)
            blended[i] = table_weight * values.table[i] + lean * values.slopes[i] + curve * j * j


@jit
def _act(policies: Policies, first: int, rows: np.ndarray, prices: np.ndarray) -> np.ndarray:
    batch, count, _ = rows.shape
    rates = policies.hardware[first].rates
    actions = np.empty((batch, count, rates + 1), np.float32)
    for j in range(count):
        k = first + j
        device = device_at(policies.hardware, k)
        values = values_of(policies, k)
        share = policies.shares[k]
        blend = policies.blends[k]
        table_weight, _, square_weight = blend
        blends = values.slopes[-1] != 0 or table_weight != 1 or square_weight != 0
        table = np.empty(len(values.table)) if blends else values.table
        for i in range(batch):
            queue, snr, arrivals = read_device(rows[i, j], device.slots)
            if blends:
                blend_near(device, values, blend, queue, arrivals, table)
            cpu, sends = greedy(
                device,
                policies.scheme,
                share,
                table,
                values.points,
                queue,
                snr,
                arrivals,
                prices[i],
            )
            for rate in range(rates):
                actions[i, j, rate] = cpu
            actions[i, j, rates] = 1.0 if sends else -1.0  # Only the power needed is spent.
    return actions


class GreedyDevices(Devices):
    """Each minimises this step's cost, plus the price of what it sends, plus the next value.

    `Policies` describes the attributes.
    """

    def __init__(
        self,
        devices: list[Device],
        tables: list[np.ndarray],
        points: list[int],
        scheme: int = FREE,
        shares: np.ndarray | float = 0.0,
    ) -> None:
        count = len(devices)
        super().__init__(count)
        self.scheme = scheme
        self.hardware = records(devices)
        self.shares = np.full(count, shares, float)
        self.points = np.array(points, np.int64)
        self.usual = np.zeros(count)
        self.blends = np.tile(PLAIN, (count, 1))
        self.edges = np.cumsum([0] + [len(table) for table in tables], dtype=np.int64)
        self.tables = np.concatenate(tables)
        self.slopes = np.zeros(len(self.tables))

    def _policies(self) -> Policies:
        return Policies(
            self.scheme,
            self.hardware,
            self.shares,
            self.points,
            self.usual,
            self.blends,
            self.edges,
            self.tables,
            self.slopes,
        )

    def act(self, rows: np.ndarray, prices: np.ndarray, first: int = 0) -> np.ndarray:
        return _act(self._policies(), first, rows, prices)

"""Devices that learn their value tables."""

import numpy as np

from mec_agents.core.archive import Archive
from mec_agents.queues import device_search as search
from mec_agents.queues.features import MEMORY, NUM_FEATURES, Basis, device_basis, product, typical
from mec_agents.queues.greedy_devices import GreedyDevices, table_shape
from mec_agents.queues.hardware import Device, device_at
from mec_agents.queues.members import ANY, COUNT, POSITIVE
from mec_gym.queues.spaces import read_device
from mec_gym.util.jit import jit

_CHANNELS = 8  # typical channels in a backup
_ARRIVAL_MEMORY = 2000  # blocks
_PRICE_MEMORY = 20  # blocks


@jit
def _fill_table(
    table: np.ndarray, device: Device, points: int, features: np.ndarray, theta: np.ndarray
) -> None:
    """Set `table` to discount * theta . phi, and carry it on in a line beyond the last feature."""
    top, least_step = len(features) - 1, device.discount * device.queue_weight / points
    table[: top + 1] = device.discount * product(features, theta)
    for j in range(top):  # A dip in the fit would hold the queue there for ever.
        table[j + 1] = max(table[j + 1], table[j] + least_step)
    slope = max(table[top] - table[top - top // 4], 0.0) / (top // 4)
    for j in range(top + 1, len(table)):
        table[j] = table[top] + slope * (j - top)


@jit
def _remember(
    rows: np.ndarray, slots: int, seen: np.ndarray, log_snrs: np.ndarray, pmfs: np.ndarray
) -> None:
    for k in range(len(rows)):
        _, snr, arrivals = read_device(rows[k], slots)
        log_snrs[k, seen[k] % MEMORY] = np.log(snr)
        seen[k] += 1
        weight, pmf = 1 / min(seen[k], _ARRIVAL_MEMORY), pmfs[k]
        pmf *= 1 - weight
        pmf[min(arrivals, len(pmf) - 1)] += weight


@jit
def _refit(
    members: np.ndarray, basis: Basis, step_size: float, scheme: int, own: tuple[np.ndarray, ...]
) -> None:
    """Move the weights of some devices, which share a basis, toward their Bellman targets."""
    hardware, shares, tables, edges, points, theta, seen, log_snrs, pmfs, prices = own
    for k in members:
        device, table = device_at(hardware, k), tables[edges[k] : edges[k + 1]]
        snrs, top = np.exp(typical(log_snrs[k, : seen[k]], _CHANNELS)), basis.anchors[-1]
        costs, _ = search.send_costs(device, scheme, shares[k], prices[k], snrs, points[k], top)
        targets = search.backup(device, scheme, table, points[k], basis.anchors, pmfs[k], costs)
        theta[k] += step_size * (product(basis.fit, targets - targets[0]) - theta[k])
        _fill_table(table, device, points[k], basis.features, theta[k])


class DeviceLearners(GreedyDevices):
    """Each learns ``Q(s, a) = cost(s, a) + price * sent + discount * theta . phi(next queue)``.

    Channels and arrivals do not depend on the queue, so what a device has seen of them is a
    sample for every queue length at once. Each block, it forms Bellman targets at the anchor
    queues from that memory and moves theta toward their least-squares fit. Targets are taken
    relative to the empty queue's, as only differences of value decide an action.
    """

    saved = GreedyDevices.saved | {
        "theta": ANY,
        "_seen": COUNT,
        "_log_snrs": (-50, 50),
        "_arrival_pmf": (0, 1 + 1e-9),
        "_mean_price": POSITIVE,
    }

    def __init__(
        self,
        devices: list[Device],
        step_size: float,
        scheme: int = search.FREE,
        shares: np.ndarray | float = 0.0,
    ) -> None:
        count, self._slots, self._step_size = len(devices), devices[0].slots, step_size
        self.arrival_pmf = np.zeros((count, 4 * self._slots + 17))  # A source can bring over n.
        tops, points = zip(*map(table_shape, devices), strict=True)
        tables = [np.zeros(round(top + self.arrival_pmf.shape[1]) * points[0] + 1) for top in tops]
        super().__init__(devices, tables, list(points), scheme, shares)
        self._groups = [
            (np.flatnonzero(np.equal(tops, top)), device_basis(top, float(self._slots), points[0]))
            for top in set(tops)
        ]
        self.theta = np.zeros((count, NUM_FEATURES))
        self.seen = np.zeros(count, np.int64)
        self.log_snrs = np.zeros((count, MEMORY))
        self.mean_price = np.zeros(count)

    def update(self, rows: np.ndarray, rewards: np.ndarray, following: np.ndarray) -> None:
        _remember(rows, self._slots, self.seen, self.log_snrs, self.arrival_pmf)
        self.mean_price += (self.price - self.mean_price) / np.minimum(self.seen, _PRICE_MEMORY)
        own = (
            *(self._hardware, self._shares, self.tables, self.edges, self.points),
            *(self.theta, self.seen, self.log_snrs, self.arrival_pmf, self.mean_price),
        )
        for members, basis in self._groups:
            _refit(members, basis, self._step_size, self._scheme, own)

    def restore(self, archive: Archive) -> None:
        super().restore(archive)
        for members, basis in self._groups:
            for k in members.tolist():
                table, device = (
                    self.tables[self.edges[k] : self.edges[k + 1]],
                    device_at(self._hardware, k),
                )
                _fill_table(table, device, self.points[k], basis.features, self.theta[k])

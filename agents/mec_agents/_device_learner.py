"""A device that acts greedily on a value table, and one that learns its table."""

import numpy as np

from mec_agents import _device_search as search
from mec_agents import _features
from mec_agents._features import MEMORY, Basis, product, typical
from mec_agents._hardware import Device
from mec_agents._team import Member
from mec_gym._jit import jit
from mec_gym._physics import OBS_ARRIVALS
from mec_gym._spaces import read_device

_CHANNELS = 8  # typical channels in a backup
_ARRIVAL_MEMORY = 2000  # blocks
_PRICE_MEMORY = 20  # blocks


def table_shape(device: Device) -> tuple[float, int]:
    """The longest queue in a device's value table, and the table's points to a task."""
    top = _features.queue_range(device.slots, device.cube, device.queue_weight)
    return top, 8 if device.slots <= 12 else 4 if device.slots <= 30 else 2


class GreedyDevice(Member):
    """Minimises this block's cost, plus the price of what it sends, plus the next queue's value."""

    def __init__(
        self,
        device: Device,
        table: np.ndarray,
        points: int,
        scheme: int = search.FREE,
        share: float = 0.0,
    ) -> None:
        super().__init__(OBS_ARRIVALS + device.slots)
        self._device, self._table, self._points = device, table, points
        self._scheme, self._share = scheme, share

    def _act(self, observations: np.ndarray, prices: np.ndarray) -> np.ndarray:
        rules = self._device, self._scheme, self._share
        return search.greedy(*rules, self._table, self._points, observations, prices)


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
def _remember(observation: np.ndarray, seen: int, log_snrs: np.ndarray, pmf: np.ndarray) -> None:
    _, snr, arrivals = read_device(observation)
    log_snrs[seen % MEMORY] = np.log(snr)
    weight = 1 / min(seen + 1, _ARRIVAL_MEMORY)
    pmf *= 1 - weight
    pmf[min(arrivals, len(pmf) - 1)] += weight


@jit
def _fitted_weights(
    device: Device,
    scheme: int,
    share: float,
    price: float,
    table: np.ndarray,
    points: int,
    anchors: np.ndarray,
    fit: np.ndarray,
    log_snrs: np.ndarray,
    pmf: np.ndarray,
) -> np.ndarray:
    snrs = np.exp(typical(log_snrs, _CHANNELS))
    costs, _ = search.send_costs(device, scheme, share, price, snrs, points, anchors[-1])
    targets = search.backup(device, scheme, table, points, anchors, pmf, costs)
    return product(fit, targets - targets[0])


class DeviceLearner(GreedyDevice):
    """Learns ``Q(s, a) = cost(s, a) + price * sent + discount * theta . phi(next queue)``.

    Channels and arrivals do not depend on the queue, so what the device has seen of them is a
    sample for every queue length at once. Each block, it forms Bellman targets at the anchor
    queues from that memory and moves theta toward their least-squares fit. Targets are taken
    relative to the empty queue's, as only differences of value decide an action.
    """

    _saved = ("theta", "_seen", "_log_snrs", "_arrival_pmf", "_mean_price")
    _ranges = Member._ranges | {
        "_seen": (0, 2**62),
        "_log_snrs": (-50, 50),
        "_arrival_pmf": (0, 1 + 1e-9),
        "_mean_price": (0, 1e100),
    }

    def __init__(
        self, device: Device, step_size: float, scheme: int = search.FREE, share: float = 0.0
    ) -> None:
        top, points = table_shape(device)
        self._basis: Basis = _features.device_basis(top, float(device.slots), points)
        self._arrival_pmf = np.zeros(4 * device.slots + 17)  # A source can bring more than n.
        table = np.zeros(len(self._basis.knots) + len(self._arrival_pmf) * points)
        super().__init__(device, table, points, scheme, share)
        self._step_size = step_size
        self.theta = np.zeros(_features.NUM_FEATURES)
        self._seen = 0
        self._log_snrs = np.zeros(MEMORY)
        self._mean_price = 0.0

    def _learn(
        self, observation: np.ndarray, action: np.ndarray, reward: float, following: np.ndarray
    ) -> None:
        _remember(observation, self._seen, self._log_snrs, self._arrival_pmf)
        self._seen += 1
        self._mean_price += (self.price - self._mean_price) / min(self._seen, _PRICE_MEMORY)
        fitted = _fitted_weights(
            *(self._device, self._scheme, self._share, self._mean_price),
            *(self._table, self._points, self._basis.anchors, self._basis.fit),
            *(self._log_snrs[: self._seen], self._arrival_pmf),
        )
        self.theta = self.theta + self._step_size * (fitted - self.theta)
        _fill_table(self._table, self._device, self._points, self._basis.features, self.theta)

    def _restore(self, arrays: dict[str, np.ndarray]) -> None:
        super()._restore(arrays)
        _fill_table(self._table, self._device, self._points, self._basis.features, self.theta)

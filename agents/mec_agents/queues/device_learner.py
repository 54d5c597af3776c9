"""Devices that learn their value tables."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mec_agents.core.agent import Settings, setting
from mec_agents.core.archive import Archive
from mec_agents.queues import arrival_memory
from mec_agents.queues import device_search as search
from mec_agents.queues.features import MEMORY, Basis, carried_over, device_basis, product, typical
from mec_agents.queues.greedy_devices import PLAIN, GreedyDevices, table_shape
from mec_agents.queues.hardware import Device, device_at
from mec_agents.queues.members import ANY, COUNT, POSITIVE
from mec_gym.queues.spaces import read_device
from mec_gym.util.jit import jit

_CHANNELS = 8  # typical channels in a backup
_PRICE_MEMORY = 20  # blocks
_SETTLED = 0.02  # A device rests for as many blocks as its last change goes into this share.
_REPLAYS = (125, 250, 500)  # It blends anew at these ages, and at each multiple of the last.
_MOST_SWEEPS = 8  # in one block
_YOUTH = 8  # A rest is at most a learner's age over this.


@dataclass(frozen=True)
class LearnerSettings(Settings):
    # How far the weights move toward each fit. The targets average over a memory, so the step need
    # not shrink; below 1, it damps the oscillation that a fit can cause.
    step_size: float = setting(0.5, 1e-6, 1.0)
    long_run: bool = True  # Minimise the mean cost. False: the cost under the config's discount.
    follows_arrivals: bool = True  # Let a value depend on this block's count of arrivals.
    longest_rest: int = setting(32, 1, 10**6)  # blocks between the fits of a settled device


@jit
def _extend(table: np.ndarray, top: int) -> None:
    """Carry a table on in a line beyond the last feature."""
    slope = max(table[top] - table[top - top // 4], 0.0) / (top // 4)
    for j in range(top + 1, len(table)):
        table[j] = table[top] + slope * (j - top)


@jit
def _fill_tables(
    k: int,
    features: np.ndarray,
    own: tuple[np.ndarray, ...],
    theta: np.ndarray,
    lean_theta: np.ndarray,
) -> None:
    """Set device k's values to discount * theta . phi, and their slopes likewise."""
    hardware, _, tables, slopes, _, edges, points, _ = own
    device, table, slope = (
        device_at(hardware, k),
        tables[edges[k] : edges[k + 1]],
        slopes[edges[k] : edges[k + 1]],
    )
    top, least_step = len(features) - 1, device.discount * device.queue_weight / points[k]
    table[: top + 1] = device.discount * product(features, theta[k])
    for j in range(top):  # A dip in the fit would hold the queue there for ever.
        table[j + 1] = max(table[j + 1], table[j] + least_step)
    _extend(table, top)
    slope[:] = 0.0
    if lean_theta[k].any():
        slope[: top + 1] = device.discount * product(features, lean_theta[k])
        _extend(slope, top)


@jit
def _remember(
    rows: np.ndarray,
    slots: int,
    seen: np.ndarray,
    log_snrs: np.ndarray,
    pmfs: np.ndarray,
    history: np.ndarray,
) -> None:
    for k in range(len(rows)):
        _, snr, arrivals = read_device(rows[k], slots)
        log_snrs[k, seen[k] % MEMORY] = np.log(snr)
        seen[k] += 1
        weight, pmf, count = (
            1 / min(seen[k], arrival_memory.LENGTH),
            pmfs[k],
            min(arrivals, pmfs.shape[1] - 1),
        )
        for j in range(len(pmf)):
            pmf[j] *= 1 - weight
        pmf[count] += weight
        history[k, (seen[k] - 1) % history.shape[1]] = min(arrivals, 255)


@jit
def _refit(
    members: np.ndarray,
    basis: Basis,
    step_size: float,
    scheme: int,
    follows: bool,
    own: tuple[np.ndarray, ...],
    learned: tuple[np.ndarray, ...],
) -> np.ndarray:
    """Move the weights of some devices, which share a basis, toward their Bellman targets.

    Returns how far the targets were from each one's values, as a share of those.
    """
    hardware, shares, tables, slopes, usual, edges, points, _ = own
    theta, lean_theta, seen, log_snrs, pmfs, history, prices = learned
    counts, anchors, moved = np.arange(pmfs.shape[1]), basis.anchors, np.empty(len(members))
    for i, k in enumerate(members):
        device, table, pmf = device_at(hardware, k), tables[edges[k] : edges[k + 1]], pmfs[k]
        snrs = np.exp(typical(log_snrs[k, : seen[k]], _CHANNELS))
        costs, _ = search.send_costs(
            device, scheme, shares[k], prices[k], snrs, points[k], anchors[-1]
        )
        mean = (pmf * counts).sum()
        variance = (pmf * (counts - mean) ** 2).sum()
        persistence = 0.0
        if follows and variance > 1e-9:
            persistence = arrival_memory.persistence(arrival_memory.in_order(history[k], seen[k]))
        if persistence == 0:
            targets = search.backup(device, scheme, table, points[k], anchors, pmf, costs)
            lean_theta[k] = 0.0
        else:
            targets, gains = np.zeros(len(anchors)), np.zeros(len(anchors))
            for count in np.flatnonzero(pmf):
                values = table + (count - usual[k]) * slopes[edges[k] : edges[k + 1]]
                given = search.backup(
                    device, scheme, values, points[k], anchors, 1.0 * (counts == count), costs
                )
                targets += pmf[count] * given
                gains += pmf[count] * (count - mean) / variance * persistence * given
            lean_theta[k] += step_size * (product(basis.fit, gains - gains[0]) - lean_theta[k])
        usual[k], before = mean, table[anchors]
        theta[k] += step_size * (product(basis.fit, targets - targets[0]) - theta[k])
        _fill_tables(k, basis.features, own, theta, lean_theta)
        # Short queues decide the cost, and the anchors are dense there.
        near = len(anchors) * 2 // 3
        moved[i] = np.abs(table[anchors[:near]] - before[:near]).sum() / (
            step_size * table[anchors[:near]].sum()
        )
    return moved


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
    saved_since_2 = {
        "lean_theta": ANY,
        "usual": (0, 1e4),
        "history": (0, 255),
        "blends": POSITIVE,
        "rest": (0, 10**6),
    }

    def __init__(
        self,
        devices: list[Device],
        settings: LearnerSettings,
        scheme: int = search.FREE,
        shares: np.ndarray | float = 0.0,
    ) -> None:
        count, self._slots, self._settings = len(devices), devices[0].slots, settings
        self.arrival_pmf = np.zeros((count, 4 * self._slots + 17))  # A source can bring over n.
        tops, points = zip(*map(table_shape, devices), strict=True)
        tables = [np.zeros(round(top + self.arrival_pmf.shape[1]) * points[0] + 1) for top in tops]
        super().__init__(devices, tables, list(points), scheme, shares)
        # With dear energy a queue moves slowly. Its long-run value then takes more sweeps to
        # settle, and adds up the fit's errors over many blocks, so it needs more features.
        patience = np.array([own.cube / max(own.queue_weight, 1e-300) for own in devices])
        self._sweeps = np.ceil(patience * settings.long_run).clip(1, _MOST_SWEEPS).astype(np.int64)
        ripples = bool(self._sweeps.max() > 1)
        self._groups = [
            (
                np.flatnonzero(np.equal(tops, top)),
                device_basis(top, float(self._slots), points[0], ripples),
            )
            for top in set(tops)
        ]
        self.theta = np.zeros((count, len(self._groups[0][1].fit)))
        self.lean_theta = np.zeros_like(self.theta)  # the weights of the slopes
        self.history = np.zeros(
            (count, arrival_memory.LENGTH if settings.follows_arrivals else 1), np.uint8
        )
        self.rest = np.zeros(count, np.int64)
        self.seen = np.zeros(count, np.int64)
        self.log_snrs = np.zeros((count, MEMORY))
        self.mean_price = np.zeros(count)

    def update(self, rows: np.ndarray, rewards: np.ndarray, following: np.ndarray) -> None:
        _remember(rows, self._slots, self.seen, self.log_snrs, self.arrival_pmf, self.history)
        self.mean_price += (self.price - self.mean_price) / np.minimum(self.seen, _PRICE_MEMORY)
        self.rest -= 1
        memory = self.seen, self.log_snrs, self.arrival_pmf, self.history, self.mean_price
        rules = self._settings.step_size, self._scheme, self._settings.follows_arrivals
        for members, basis in self._groups:
            due = members[self.rest[members] <= 0]
            for sweep in range(self._sweeps[due].max(initial=0)):
                own = due[self._sweeps[due] > sweep]
                moved = _refit(
                    own, basis, *rules, self._tables(), (self.theta, self.lean_theta, *memory)
                )
                # The less there was to do, the longer it can wait.
                rest = _SETTLED / np.maximum(moved * self._sweeps[own] ** 2, 1e-30)
                longest = np.minimum(self._settings.longest_rest, self.seen[own] // _YOUTH + 1)
                self.rest[own] = np.fmax(np.fmin(rest, longest), 1)
        if self._settings.follows_arrivals:
            self._blend(
                np.flatnonzero((self.seen % _REPLAYS[-1] == 0) | np.isin(self.seen, _REPLAYS))
            )

    def _blend(self, members: np.ndarray) -> None:
        self.blends[members] = PLAIN
        for k in members[self.lean_theta[members].any(axis=1)].tolist():
            span, seen = slice(*self.edges[k : k + 2]), int(self.seen[k])
            rules = self._scheme, self._shares[k], self.mean_price[k], self.points[k]
            remembered = (
                arrival_memory.in_order(self.history[k], seen),
                np.exp(self.log_snrs[k, :seen]),
            )
            own = self.tables[span], self.slopes[span], *remembered
            self.blends[k] = arrival_memory.best_blend(
                device_at(self._hardware, k), rules, own, self.usual[k]
            )

    def bases(self) -> dict[int, Basis]:
        """By device."""
        return {k: basis for members, basis in self._groups for k in members.tolist()}

    def restore(self, archive: Archive) -> None:
        super().restore(archive)
        for k, basis in self.bases().items():
            _fill_tables(k, basis.features, self._tables(), self.theta, self.lean_theta)

    def take_over(self, old: Self) -> None:
        # The features follow from the hardware, so the same values may take other weights.
        shape = self.theta.shape
        super().take_over(old)
        self.theta = np.zeros(shape)
        self.lean_theta = np.zeros(shape)
        if not old.tables.any():  # It has no values yet.
            return
        old_bases = old.bases()
        for k, basis in self.bases().items():
            self.theta[k] = carried_over(old.theta[k], old_bases[k], basis)
            self.lean_theta[k] = carried_over(old.lean_theta[k], old_bases[k], basis)
            _fill_tables(k, basis.features, self._tables(), self.theta, self.lean_theta)

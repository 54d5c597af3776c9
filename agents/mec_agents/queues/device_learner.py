"""Devices that learn their value tables."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mec_agents.core.agent import Settings, setting
from mec_agents.core.archive import Archive
from mec_agents.queues.blending import Replay, best_blend
from mec_agents.queues.device_fit import Weights, fill_tables, refit
from mec_agents.queues.device_memory import HISTORY, Memories, in_order, remember
from mec_agents.queues.features import MEMORY, Basis, carried_over, device_basis
from mec_agents.queues.greedy_devices import PLAIN, GreedyDevices, table_shape, values_of
from mec_agents.queues.hardware import Device, device_at
from mec_agents.queues.members import ANY, COUNT, POSITIVE
from mec_agents.queues.offloading import FREE

_PRICE_MEMORY = 20  # steps
_SETTLED = 0.02  # A device rests for as many steps as its last change goes into this share.
_REPLAYS = (125, 250, 500)  # It blends anew at these ages, and at each multiple of the last.
_MOST_SWEEPS = 8  # in one step
_YOUTH = 8  # A rest is at most a learner's age over this.


@dataclass(frozen=True)
class LearnerSettings(Settings):
    # How far the weights move toward each fit. The targets average over a memory, so this need not
    # shrink; below 1, it damps the oscillation that a fit can cause.
    step_size: float = setting(0.5, 1e-6, 1.0)
    long_run: bool = True  # Minimise the mean cost. False: the cost under the config's discount.
    follows_arrivals: bool = True  # Let a value depend on this step's count of arrivals.
    longest_rest: int = setting(32, 1, 10**6)  # steps between the fits of a settled device


class DeviceLearners(GreedyDevices):
    """Each learns ``Q(s, a) = cost(s, a) + price * sent + discount * theta . phi(next queue)``.

    Channels and arrivals do not depend on the queue, so what a device has seen of them is a
    sample for every queue length at once. Each step, it forms Bellman targets at the anchor
    queues from that memory and moves theta toward their least-squares fit. Targets are taken
    relative to the empty queue's, as only differences of value decide an action.

    `Memories` and `Weights` describe the attributes, but for `rest`: the steps until a next fit.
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
        scheme: int = FREE,
        shares: np.ndarray | float = 0.0,
    ) -> None:
        count = len(devices)
        self._slots = devices[0].slots
        self._settings = settings
        arrival_counts = 4 * self._slots + 17  # A source can bring more than one a slot.
        shapes = [table_shape(device) for device in devices]
        tops = np.array([top for top, _ in shapes])
        _, points = shapes[0]  # It follows from the slots, which all devices share.
        tables = [np.zeros(round(top + arrival_counts) * points + 1) for top in tops]
        super().__init__(devices, tables, [points] * count, scheme, shares)

        # With dear energy a queue moves slowly. Its long-run value then takes more sweeps to
        # settle, and adds up the fit's errors over many steps, so it needs more features.
        self._sweeps = np.ones(count, np.int64)
        if settings.long_run:
            patience = [own.cube / max(own.queue_weight, 1e-300) for own in devices]
            self._sweeps[:] = np.ceil(patience).clip(1, _MOST_SWEEPS)
        ripples = bool(self._sweeps.max() > 1)
        self._groups: list[tuple[np.ndarray, Basis]] = []  # Devices of one range share a basis.
        for top in np.unique(tops).tolist():
            basis = device_basis(top, float(self._slots), points, ripples)
            self._groups.append((np.flatnonzero(tops == top), basis))

        self.theta = np.zeros((count, len(basis.fit)))
        self.lean_theta = np.zeros_like(self.theta)
        self.seen = np.zeros(count, np.int64)
        self.log_snrs = np.zeros((count, MEMORY))
        self.arrival_pmf = np.zeros((count, arrival_counts))
        self.history = np.zeros((count, HISTORY if settings.follows_arrivals else 1), np.uint8)
        self.mean_price = np.zeros(count)
        self.rest = np.zeros(count, np.int64)

    def _memories(self) -> Memories:
        return Memories(self.seen, self.log_snrs, self.arrival_pmf, self.history, self.mean_price)

    def _weights(self) -> Weights:
        return Weights(self.theta, self.lean_theta)

    def update(self, rows: np.ndarray, rewards: np.ndarray, following: np.ndarray) -> None:
        remember(self._memories(), rows, self._slots)
        self.mean_price += (self.price - self.mean_price) / np.minimum(self.seen, _PRICE_MEMORY)
        self.rest -= 1
        for members, basis in self._groups:
            due = members[self.rest[members] <= 0]
            for sweep in range(self._sweeps[due].max(initial=0)):
                self._sweep(due[self._sweeps[due] > sweep], basis)
        if self._settings.follows_arrivals:
            of_age = (self.seen % _REPLAYS[-1] == 0) | np.isin(self.seen, _REPLAYS)
            self._blend(np.flatnonzero(of_age))

    def _sweep(self, members: np.ndarray, basis: Basis) -> None:
        distances = refit(
            members,
            basis,
            self._settings.step_size,
            self._settings.follows_arrivals,
            self._policies(),
            self._memories(),
            self._weights(),
        )
        # The less there was to do, the longer it can wait.
        rest = _SETTLED / np.maximum(distances * self._sweeps[members] ** 2, 1e-30)
        longest = np.minimum(self._settings.longest_rest, self.seen[members] // _YOUTH + 1)
        self.rest[members] = np.fmax(np.fmin(rest, longest), 1)

    def _blend(self, members: np.ndarray) -> None:
        self.blends[members] = PLAIN
        for k in members[self.lean_theta[members].any(axis=1)].tolist():
            seen = int(self.seen[k])
            replay = Replay(
                arrivals=in_order(self.history[k], seen),
                snrs=np.exp(self.log_snrs[k, :seen]),
                scheme=self.scheme,
                share=self.shares[k],
                price=self.mean_price[k],
            )
            values = values_of(self._policies(), k)
            self.blends[k] = best_blend(device_at(self.hardware, k), values, replay)

    def bases(self) -> dict[int, Basis]:
        """By device."""
        return {k: basis for members, basis in self._groups for k in members.tolist()}

    def restore(self, archive: Archive) -> None:
        super().restore(archive)
        for k, basis in self.bases().items():
            fill_tables(self._policies(), k, basis.features, self._weights())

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
            fill_tables(self._policies(), k, basis.features, self._weights())

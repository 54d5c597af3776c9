"""`ArrivalTrace`: replays a log of tasks."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mec_gym.core.chunks import Chunks, Compiled
from mec_gym.core.config import MAX_ARRIVALS, MAX_DEVICES, Config, block_seconds
from mec_gym.sources.logs.arrival_log import ArrivalLog
from mec_gym.sources.logs.log import MAX_SECONDS, Paths
from mec_gym.sources.traces.replay import (
    HELD_OUT,
    ON_THE_EDGE,
    Trace,
    deal,
    freeze,
    frozen,
    shift_of,
)
from mec_gym.table.column import slices
from mec_gym.util import checks
from mec_gym.util.jit import jit

# A device has next to no tasks below both of these.
_FEW_IN_AN_EPISODE = 5
_FEW_IN_A_STEP = 0.005


class _Plan(NamedTuple):
    keys: np.ndarray  # sorted: each task's series times the log's length, plus its slot
    bases: np.ndarray  # for each device, the key at which its stretch begins
    leads: np.ndarray  # and the share of the stretch at which it starts
    length: int  # of the stretch, in slots
    slots_per_step: int
    wrap: bool


@jit
def _places(count: int, plan: _Plan) -> np.ndarray:
    """Where the first device's slots lie among the values of `count` steps."""
    slots = plan.slots_per_step
    places = np.empty(count * slots, np.uint64)
    for step in range(count):
        for slot in range(slots):
            places[step * slots + slot] = step * len(plan.bases) * slots + slot
    return places


@jit
def _count(shift: float, start: int, plan: _Plan, places: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (steps, K * n) with each slot's tasks."""
    slots = len(out) * plan.slots_per_step
    out.reshape(-1)[:] = 0
    for k, base in enumerate(plan.bases):
        flat = out.reshape(-1)[k * plan.slots_per_step :]
        at = start * plan.slots_per_step + int((plan.leads[k] + shift) * plan.length)
        if plan.wrap:
            at %= plan.length
        done = 0
        while done < slots and at < plan.length:  # once for each lap
            span = min(slots - done, plan.length - at)
            first = base + at
            for key in plan.keys[np.searchsorted(plan.keys, first) :]:
                if key >= first + span:
                    break
                flat[places[np.uint64(done + key - first)]] += 1
            done += span
            at = 0 if plan.wrap else plan.length


@jit
def _fill(chunks: Chunks, random_start: bool, plan: _Plan) -> None:
    places = _places(chunks.ahead.shape[1], plan)
    for i, env in enumerate(chunks.envs):
        out = chunks.ahead[env, : chunks.counts[i]]
        _count(shift_of(chunks, i, random_start), chunks.starts[i], plan, places, out)


@dataclass(frozen=True, eq=False)
class ArrivalTrace(Trace, Compiled):
    """Replays a log of tasks. Each arrives at the start of the slot that its time falls in.

    Args:
        times_s: Each task's time from the episode's start.
        series: Each task's series (its device), from 0. None: all are in one.
        num_series: Needed only if the last series have no task.
        duration_s: The log's length. None: to the end of the last task's step.
        at_end: ``"wrap"`` to the start, ``"stop"`` (no more tasks), or ``"error"``: refuse a
            horizon that outlasts the log.
        reuse, random_start, held_out, stretch, labels: As for `ChannelTrace`.
    """

    times_s: np.ndarray
    series: np.ndarray | None = None
    num_series: int | None = None
    duration_s: float | None = None
    at_end: str = "wrap"
    reuse: bool = True
    random_start: bool = False
    _: KW_ONLY
    held_out: float = 0.0
    stretch: str = "training"
    labels: tuple[str, ...] | None = field(default=None, compare=False)
    config_field: ClassVar[str] = "arrival_source"
    _log = ArrivalLog
    _replay_options = ("duration_s", "at_end", "reuse", "random_start", "held_out")
    _later_fields = ("held_out", "stretch", "labels")

    def __post_init__(self) -> None:
        times = frozen("times_s", self.times_s, 0.0, MAX_SECONDS)
        given = freeze(np.zeros(times.shape, np.int64)) if self.series is None else self.series
        series = frozen("series", given, 0, MAX_DEVICES - 1, np.int64)
        whole = series.dtype == np.int64 or not (series % 1).any()
        if times.ndim != 1 or not times.size or series.shape != times.shape or not whole:
            raise ValueError(
                "times_s must list one or more tasks, and series a whole number for each; "
                f"got {checks.brief(self.times_s)} and {checks.brief(self.series)}"
            )
        series = series.astype(np.int64, copy=False)
        if not _is_sorted(times, series):
            order = np.lexsort((times, series))
            times = times[order]
            series = series[order]
        least = int(series[-1]) + 1
        count = least if self.num_series is None else self.num_series
        count = checks.whole("num_series", count, least, MAX_DEVICES)
        vars(self).update(times_s=freeze(times), series=freeze(series), num_series=count)
        if self.duration_s is not None:
            shortest = float(np.nextafter(times.max(), np.inf))
            duration = checks.number("duration_s", self.duration_s, shortest, MAX_SECONDS)
            vars(self)["duration_s"] = duration
        self._check_options(("wrap", "stop", "error"), count)

    @classmethod
    def from_csv(cls, path: Paths, **options: Any) -> Self:
        """Read a task from each row, in any order, or as many as its `count_column` says.

        `path` is a CSV or JSON Lines file, perhaps gzipped, or a list with one for each device.
        A column is a name or a number from 1. docs/traces.md explains the `options`:

        - time: `time_column`, `time_unit`, `time_format`, `start_s`, `end_s`
        - counts: `count_column`, `interval_s`
        - rows: `device_column`, `devices`, `where`
        - text: `encoding`, `decimal`
        - replay: `duration_s`, `at_end`, `reuse`, `random_start`, `held_out`
        """
        return cls._from_csv({"path": path, **options})

    @property
    def varies(self) -> bool:
        """Whether episodes under different seeds differ."""
        if not self.random_start or not self.held_out:
            return self.random_start
        middle = (1 - self.held_out) * (self.duration_s or self.times_s.max())
        if self.stretch == HELD_OUT:
            return bool(self.times_s.max() >= middle)
        return bool(self.times_s.min() <= middle)

    def _keys(self, config: Config) -> tuple[np.ndarray, int]:
        """Each task's key, and the log's length in slots."""
        seconds = config.slot_seconds
        slots = config.slots_per_block

        def make() -> tuple[np.ndarray, int]:
            if max(self.times_s.max(), self.duration_s or 0) / seconds > 1e13:
                raise ValueError("the ArrivalTrace is over 1e13 slots long; raise slot_seconds")
            last = int(self.times_s.max() / seconds + ON_THE_EDGE)
            length = (last // slots + 1) * slots
            if self.duration_s is not None:
                length = max(int(np.ceil(self.duration_s / seconds - ON_THE_EDGE)), last + 1)
            keys = np.empty(len(self.times_s), np.int64)
            series = np.asarray(self.series)
            for part in slices(len(keys)):
                keys[part] = self.times_s[part] / seconds + ON_THE_EDGE
                keys[part] += series[part] * length
            crowded = keys[MAX_ARRIVALS:] == keys[:-MAX_ARRIVALS]
            if crowded.any():
                raise ValueError(
                    f"the ArrivalTrace has over {MAX_ARRIVALS} tasks for one device in the slot at "
                    f"{self.times_s[crowded.argmax()]:g} s; lower slot_seconds"
                )
            return keys, length

        return self._table((seconds, slots), make)

    def _stretch(self, config: Config) -> tuple[int, int]:
        """Its first slot and its length. The stretches meet at the start of a step."""
        _, length = self._keys(config)
        slots = config.slots_per_block
        if not self.held_out:
            return 0, length
        if length <= slots:
            raise ValueError("held_out needs a log of over one step; remove it, or set duration_s")
        training_steps = round((1 - self.held_out) * length / slots)
        middle = slots * min(max(training_steps, 1), (length - 1) // slots)
        return (middle, length - middle) if self.stretch == HELD_OUT else (0, middle)

    def _seconds(self, config: Config) -> float:
        _, length = self._stretch(config)
        return length * config.slot_seconds

    def check(self, config: Config) -> None:
        self._check_fit(config, self.num_series or 1, config.num_devices, self._seconds(config))

    def _make_plan(self, config: Config) -> _Plan:
        keys, whole = self._keys(config)
        first, length = self._stretch(config)
        own, leads = deal(config.num_devices, self.num_series or 1)
        wrap = self.at_end == "wrap"
        return _Plan(keys, own * whole + first, leads, length, config.slots_per_block, wrap)

    def draw(
        self, config: Config, rng: np.random.Generator, start: int, count: int, memory: Any
    ) -> tuple[np.ndarray, Any]:
        shift = self._start(rng) if memory is None else memory
        tasks = np.empty((count, config.num_devices * config.slots_per_block), np.uint8)
        plan = self._plan(config)
        _count(shift, start, plan, _places(count, plan), tasks)
        return tasks.reshape(count, config.num_devices, -1), shift

    def fill(self, config: Config, chunks: Chunks) -> None:
        _fill(chunks, self.random_start, self._plan(config))

    def _episode_tasks(self, config: Config) -> np.ndarray:
        """Each device's tasks in an episode, of shape (starts, K), for some starts of all kinds."""
        plan = self._make_plan(config)
        starts = min(33, 10**5 // config.num_devices + 1) if self.random_start else 1
        shifts = np.arange(starts, dtype=np.int64)[:, None] / starts
        first = ((plan.leads + shifts) * plan.length).astype(np.int64)
        low, high = np.searchsorted(plan.keys, (plan.bases, plan.bases + plan.length))
        in_a_lap = (high - low).astype(np.float64)

        def before(slot: np.ndarray) -> np.ndarray:
            laps, rest = np.divmod(slot if plan.wrap else slot.clip(max=plan.length), plan.length)
            return laps * in_a_lap + np.searchsorted(plan.keys, plan.bases + rest) - low

        return before(first + config.horizon * plan.slots_per_step) - before(first)

    def _cautions(self, config: Config) -> list[str]:
        tasks = self._episode_tasks(config)
        episode = config.horizon * block_seconds(config)
        usual = float(np.median(tasks.sum(axis=1)))
        if usual < min(_FEW_IN_AN_EPISODE, _FEW_IN_A_STEP * config.horizon) * config.num_devices:
            noun = "task" if round(usual) == 1 else "tasks"
            return [
                f"an episode of {episode:g} s gets {usual:.0f} {noun} "
                f"from {self._name()}; the log's tasks run from {self.times_s.min():g} s to "
                f"{self.times_s.max():g} s, so check start_s, end_s and time_unit"
            ]
        count = self.num_series or 1
        starts = np.searchsorted(np.asarray(self.series), np.arange(count + 1, dtype=np.int64))
        has_tasks = np.diff(starts) > 0
        own, _ = deal(config.num_devices, count)
        idle = np.flatnonzero(has_tasks[own] & ~tasks.any(axis=0))
        if not idle.size or config.horizon * _FEW_IN_A_STEP < 1:
            return []
        labels = self.device_labels(config.num_devices)
        first = checks.brief(labels[idle[0]] if labels else idle[0])
        return [
            f"{idle.size} of {config.num_devices} devices, such as {first}, get no task from "
            f"{self._name()} in an episode of {episode:g} s; check start_s and end_s"
        ]


def _is_sorted(times: np.ndarray, series: np.ndarray) -> bool:
    for part in slices(len(times) - 1):
        turns = series[1:][part] - series[:-1][part]
        if ((turns < 0) | ((turns == 0) & (times[1:][part] < times[:-1][part]))).any():
            return False
    return True

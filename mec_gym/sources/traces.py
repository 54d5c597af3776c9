"""Sources that replay a measured channel or a log of task arrivals."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from mec_gym.core.config import MAX_ARRIVALS, MAX_DEVICES, MAX_GAIN_DB, Config, block_seconds
from mec_gym.sources.table import Table
from mec_gym.util import checks

_UNIX_SECONDS = (1e8, 1e10)  # A log whose first time lies between these is in Unix time.
_MAX_SECONDS = 1e12
_ON_THE_EDGE = 1e-6  # of a slot: a time this near below a slot's start, as 0.3 / 0.1 is, is in it


def _frozen(name: str, value: Any, low: float, high: float) -> np.ndarray:
    values = checks.within(name, checks.array(name, value), low, high)
    values.flags.writeable = False
    return values


class _Trace:
    """What happens at a trace's end, and how its series are dealt to the devices."""

    at_end: str
    reuse: bool
    random_start: bool

    def _check_options(self, ends: tuple[str, ...]) -> None:
        checks.choice("at_end", self.at_end, ends)
        for name in ("reuse", "random_start"):
            vars(self)[name] = checks.flag(name, getattr(self, name))
        if self.random_start and self.at_end != "wrap":
            raise ValueError(f"random_start needs at_end='wrap', got {self.at_end!r}")

    def _check_fit(self, config: Config, series: int, seconds: float) -> None:
        name, count = type(self).__name__, config.num_devices
        if series > count or (series < count and not self.reuse):
            fix = "pick fewer series" if series > count else "set reuse to true"
            raise ValueError(
                f"the {name} has {series} series but num_devices is {count}; "
                f"change num_devices or {fix}"
            )
        if series < count and self.at_end != "wrap":
            raise ValueError(
                f"the {name} has {series} series for {count} devices, and sharing one needs "
                f"at_end='wrap', got {self.at_end!r}; change that or num_devices"
            )
        needed = config.horizon * block_seconds(config)
        if self.at_end == "error" and needed > seconds * (1 + 1e-9):
            raise ValueError(
                f"the {name} lasts {seconds:g} s but an episode lasts {needed:g} s; lower the "
                f"horizon to {int(seconds / block_seconds(config) + 1e-9)} or set at_end='wrap'"
            )

    def _deal(
        self, config: Config, rng: np.random.Generator, series: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each device's series, and the share of the trace at which it starts."""
        turn, own = np.divmod(np.arange(config.num_devices, dtype=np.int64), series)
        return own, turn / np.bincount(own)[own] + (rng.random() if self.random_start else 0.0)

    def _key(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]
        return tuple((v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in values)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True, eq=False)
class ChannelTrace(_Trace):
    """Replays a device's mean SNR at full power. A block takes the value in force at its start.

    Args:
        snr_db: Shape (rows,), or (rows, series).
        times_s: When each row starts, increasing. The first is the episode's start, and the last
            row lasts the median step.
        fading: Multiply by independent Rayleigh fading.
        at_end: ``"wrap"`` to the start, ``"hold"`` the last row, or ``"error"``: refuse a horizon
            that outlasts the trace.
        reuse: With fewer series than devices, device k replays series ``k % series``, and those
            that share one start evenly spaced along it. False refuses instead.
        random_start: Start each episode at a random point, so that episodes differ.
    """

    snr_db: np.ndarray
    times_s: np.ndarray
    fading: bool = False
    at_end: str = "wrap"
    reuse: bool = True
    random_start: bool = False
    config_field: ClassVar[str] = "channel_source"

    def __post_init__(self) -> None:
        snr_db = _frozen("snr_db", self.snr_db, -MAX_GAIN_DB, MAX_GAIN_DB)
        times = _frozen("times_s", self.times_s, -_MAX_SECONDS, _MAX_SECONDS)
        if snr_db.ndim not in (1, 2) or not snr_db.size or times.shape != snr_db.shape[:1]:
            raise ValueError(
                "snr_db must have shape (rows,) or (rows, series) and times_s shape (rows,), "
                f"got {snr_db.shape} and {times.shape}"
            )
        steps = np.diff(times)
        if (steps <= 0).any():
            raise ValueError(
                f"times_s must increase, but entry {(steps <= 0).argmax() + 1} does not"
            )
        last = np.median(steps) if steps.size else _MAX_SECONDS
        vars(self).update(snr_db=snr_db.reshape(len(times), -1), times_s=times)
        vars(self)["fading"] = checks.flag("fading", self.fading)
        vars(self)["_edges"] = np.append(times - times[0], times[-1] - times[0] + last)
        self._check_options(("wrap", "hold", "error"))

    @classmethod
    def from_csv(
        cls,
        path: str | PathLike[str],
        column: str | Sequence[str],
        *,
        offset_db: float = 0.0,
        seconds_per_row: float | None = None,
        time_column: str | None = None,
        time_format: str | None = None,
        missing: str = "hold",
        encoding: str | None = None,
        decimal: str | None = None,
        **options: Any,
    ) -> Self:
        """Read one series from each named `column`, and add `offset_db`.

        Give `seconds_per_row` or a `time_column`. Rows with the same time are averaged in dB. A
        missing value takes the one before it, with a warning; ``missing="error"`` refuses it.
        `options` are those of the class. docs/sources.md lists the forms of file that are read.
        """
        checks.check_names("option", options, ("fading", "at_end", "reuse", "random_start"))
        if (seconds_per_row is None) == (time_column is None):
            raise ValueError(f"give either seconds_per_row or time_column for {path}")
        checks.choice("missing", missing, ("hold", "error"))
        offset_db = checks.number("offset_db", offset_db, -MAX_GAIN_DB, MAX_GAIN_DB)
        names = list(column) if isinstance(column, list | tuple) and column else [column]
        wanted: list[Any] = names if time_column is None else [*names, time_column]
        table = Table(Path(path), wanted, encoding, decimal)
        if time_column is None:
            step = checks.number("seconds_per_row", seconds_per_row, 1e-9, 1e9)
            times = np.arange(len(table.lines)) * step
        else:
            times, _ = table.seconds(time_column, time_format)
            backward = np.diff(times) < 0
            if backward.any():
                cause = "is earlier than the row above; sort the rows by time"
                raise table.error(int(backward.argmax()) + 1, time_column, cause)
            if times[0] > _UNIX_SECONDS[1]:
                raise table.error(0, time_column, "is too large for seconds; convert it to them")
        times, group = np.unique(times - times[0], return_inverse=True)
        series = [
            _snr_series(table, name, group, missing, offset_db) for name in wanted[: len(names)]
        ]
        return cls(np.column_stack(series), times, **options)

    def check(self, config: Config) -> None:
        self._check_fit(config, self.snr_db.shape[1], vars(self)["_edges"][-1])

    def draw(
        self, config: Config, rng: np.random.Generator, start: int, count: int, memory: Any
    ) -> tuple[np.ndarray, Any]:
        own, lead = memory = memory or self._deal(config, rng, self.snr_db.shape[1])
        edges = vars(self)["_edges"]
        slots = (
            np.arange(start, start + count, dtype=np.int64) * config.slots_per_block + _ON_THE_EDGE
        )
        times = slots[:, None] * config.slot_seconds + lead * edges[-1]
        if self.at_end == "wrap":
            times %= edges[-1]
        rows = np.searchsorted(edges[:-1], times, side="right") - 1
        gains = 10 ** (self.snr_db[rows, own] / 10) / config.per_device("max_power_w")
        return gains * rng.standard_exponential(gains.shape) if self.fading else gains, memory


def _snr_series(
    table: Table, name: str, group: np.ndarray, missing: str, offset_db: float
) -> np.ndarray:
    """A column's mean in each `group` of rows, with the gaps filled."""
    values = table.numbers(name) + offset_db
    absent = np.isnan(values)
    if (wild := np.abs(values) > MAX_GAIN_DB).any():
        cause = f"is beyond {MAX_GAIN_DB:g} dB; if it marks a missing value, leave the cell empty"
        raise table.error(int(wild.argmax()), name, cause)
    if absent.all():
        raise table.error(0, name, "is missing, as are all the others; pick another column")
    if absent.any():
        first = int(absent.argmax())
        if missing == "error":
            raise table.error(first, name, "is missing; fill it in or set missing to 'hold'")
        cause = f"is missing ({absent.sum()} in all); the last value before each gap is held"
        warnings.warn(str(table.error(first, name, cause)), stacklevel=4)
    counts = np.bincount(group, ~absent)
    means = np.bincount(group, np.where(absent, 0.0, values)) / np.maximum(counts, 1)
    known = np.flatnonzero(counts)
    latest = np.searchsorted(known, np.arange(len(counts)), side="right") - 1
    return means[known[np.maximum(latest, 0)]]


@dataclass(frozen=True, eq=False)
class ArrivalTrace(_Trace):
    """Replays a log of tasks. Each arrives at the start of the slot that its time falls in.

    Args:
        times_s: Each task's time from the episode's start.
        series: Each task's series (its device), from 0. None: all are in one.
        num_series: Needed only if the last series have no task.
        duration_s: The log's length. None: to the end of the last task's block.
        at_end: ``"wrap"`` to the start, ``"stop"`` (no more tasks), or ``"error"``: refuse a
            horizon that outlasts the log.
        reuse, random_start: As for `ChannelTrace`.
    """

    times_s: np.ndarray
    series: np.ndarray | None = None
    num_series: int | None = None
    duration_s: float | None = None
    at_end: str = "wrap"
    reuse: bool = True
    random_start: bool = False
    config_field: ClassVar[str] = "arrival_source"

    def __post_init__(self) -> None:
        times = _frozen("times_s", self.times_s, 0.0, _MAX_SECONDS)
        given = np.zeros(times.shape) if self.series is None else self.series
        series = _frozen("series", given, 0, MAX_DEVICES - 1)
        if times.ndim != 1 or not times.size or series.shape != times.shape or (series % 1).any():
            raise ValueError(
                "times_s must list one or more tasks, and series a whole number for each; "
                f"got {checks.brief(self.times_s)} and {checks.brief(self.series)}"
            )
        least = int(series.max()) + 1
        count = least if self.num_series is None else self.num_series
        order = np.lexsort((times, series))
        vars(self).update(times_s=times[order], series=series[order].astype(np.int64))
        vars(self)["num_series"] = checks.whole("num_series", count, least, MAX_DEVICES)
        if self.duration_s is not None:
            shortest = float(np.nextafter(times.max(), np.inf))
            duration = checks.number("duration_s", self.duration_s, shortest, _MAX_SECONDS)
            vars(self)["duration_s"] = duration
        self._check_options(("wrap", "stop", "error"))

    @classmethod
    def from_csv(
        cls,
        path: str | PathLike[str],
        *,
        time_column: str = "time",
        device_column: str | None = "device",
        devices: Sequence[str | int] | None = None,
        time_format: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        **options: Any,
    ) -> Self:
        """Read one task from each row, in any order.

        Times are seconds from the episode's start. Dates and Unix times count from the earliest.
        `devices` lists the labels to replay, in device order. Without it, labels that are whole
        numbers from 0, or from 1, keep their place; others are sorted (wd2 before wd10). With no
        `device_column` (None or ""), the log is one series. `options` are those of the class.
        """
        checks.check_names("option", options, ("duration_s", "at_end", "reuse", "random_start"))
        names = [time_column, device_column] if device_column else [time_column]
        table = Table(Path(path), names, encoding, decimal)
        times, dated = table.seconds(time_column, time_format)
        if dated or _UNIX_SECONDS[0] < times.min() <= _UNIX_SECONDS[1]:
            times -= times.min()
        if (bad := (times < 0) | (times > _UNIX_SECONDS[1])).any():
            cause = "is negative or too large; give seconds from the episode's start"
            raise table.error(int(bad.argmax()), time_column, cause)
        if not device_column:
            return cls(times, **options)
        series, count = _device_numbers(table, device_column, devices)
        return cls(times[series >= 0], series[series >= 0], count, **options)

    def _slots(self, config: Config) -> tuple[np.ndarray, int]:
        """Each task's slot, and the log's length in slots."""
        slots = (self.times_s / config.slot_seconds + _ON_THE_EDGE).astype(np.int64)
        last, n = int(slots.max()), config.slots_per_block
        if self.duration_s is None:
            return slots, (last // n + 1) * n
        return slots, max(
            int(np.ceil(self.duration_s / config.slot_seconds - _ON_THE_EDGE)), last + 1
        )

    def check(self, config: Config) -> None:
        if max(self.times_s.max(), self.duration_s or 0) / config.slot_seconds > 1e13:
            raise ValueError("the ArrivalTrace is over 1e13 slots long; raise slot_seconds")
        slots, length = self._slots(config)
        self._check_fit(config, self.num_series or 1, length * config.slot_seconds)
        keys = np.asarray(self.series) * length + slots
        crowded = np.flatnonzero(keys[MAX_ARRIVALS:] == keys[:-MAX_ARRIVALS])
        if crowded.size:
            raise ValueError(
                f"the ArrivalTrace has over {MAX_ARRIVALS} tasks for one device in the slot at "
                f"{self.times_s[crowded[0]]:g} s; lower slot_seconds"
            )

    def draw(
        self, config: Config, rng: np.random.Generator, start: int, count: int, memory: Any
    ) -> tuple[np.ndarray, Any]:
        if memory is None:
            slots, length = self._slots(config)
            keys = np.asarray(self.series) * length + slots  # sorted
            if not np.array_equal(keys, vars(self).get("_keys", ())):
                vars(self)["_keys"] = keys  # One copy serves all the episodes of a batch.
            memory = vars(self)["_keys"], length, *self._deal(config, rng, self.num_series or 1)
        keys, length, own, lead = memory
        n = config.slots_per_block
        slot = np.arange(start * n, (start + count) * n, dtype=np.int64).reshape(count, 1, n)
        slot = slot + (lead * length).astype(np.int64)[:, None]
        wanted = own[:, None] * length + slot % length
        tasks = np.searchsorted(keys, wanted, side="right") - np.searchsorted(keys, wanted)
        return tasks if self.at_end == "wrap" else tasks * (slot < length), memory


def _label(text: object) -> str:
    """A device's label without letter case, odd spaces, or the decimals a spreadsheet adds."""
    label = " ".join(unicodedata.normalize("NFKC", str(text)).split()).casefold()
    match = re.fullmatch(r"0*([0-9]+)([.,]0*)?", label)
    return match[1] if match else label


def _device_numbers(
    table: Table, name: str, devices: Sequence[str | int] | None
) -> tuple[np.ndarray, int]:
    """Each row's series, or -1 if `devices` leaves it out; and the number of series."""
    if (absent := table.is_missing(name)).any():
        raise table.error(int(absent.argmax()), name, "is no device; every row needs one")
    labels = [_label(cell) for cell in table.cells[name]]
    for row, label in enumerate(labels):
        if "\ufffd" in label:
            raise table.error(row, name, "has an unreadable byte; correct it or give the encoding")
    present = set(labels)
    if devices is not None:
        order = [_label(item) for item in devices] if isinstance(devices, list | tuple) else []
        if len(set(order)) != len(order) or not present & set(order):
            raise ValueError(
                f"devices must list distinct labels of {table.path}, such as "
                f"{sorted(present)[:3]}, got {checks.brief(devices)}"
            )
        for label in sorted(set(order) - present):
            warnings.warn(f"{table.path} has no task for device {label!r}", stacklevel=3)
    elif present & {"0", "1"} and all(re.fullmatch("[0-9]{1,5}", label) for label in present):
        order = [str(k) for k in range(min(map(int, present)), max(map(int, present)) + 1)]
    else:
        order = sorted(
            present, key=lambda text: (re.sub(r"\d+", lambda m: m[0].zfill(30), text), text)
        )
        if table.guessed_code_page and len(order) > 1 and not "".join(order).isascii():
            warnings.warn(
                f"{table.path} is read as Windows-1252, which orders its devices as "
                f"{checks.brief(order)}; if those names look wrong, give its encoding",
                stacklevel=3,
            )
    index = {label: k for k, label in enumerate(order)}
    return np.array([index.get(label, -1) for label in labels], np.int64), len(order)

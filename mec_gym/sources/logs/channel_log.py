"""Reads logs of a channel's quality into the fields of a `ChannelTrace`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.core.config import MAX_GAIN_DB
from mec_gym.sources.logs import names
from mec_gym.sources.logs.devices import Devices, file_labels, mixed_row, read_devices
from mec_gym.sources.logs.levels import RATES, UNITS, Scale, read_levels, unit_of
from mec_gym.sources.logs.log import MAX_SUSPECTS, Log, Reading, as_list
from mec_gym.sources.logs.series import Gaps, Series, Timing, join, same_steps, sorted_timings
from mec_gym.sources.logs.times import EvenTimes, read_times, typical_step
from mec_gym.table.column import slices
from mec_gym.table.table import Name, Table, check_name
from mec_gym.util import checks

# The longest time with no row that passes without a warning is the more of these.
_SILENT_SECONDS = 10.0
_SILENT_ROWS = 20
_HELD = "the last value before each gap is held"


@dataclass
class _File:
    """One file's series: a list for each column, with an entry for each device."""

    series: list[list[Series]]
    labels: list[str] | None  # of the devices
    titles: list[str]  # of the columns
    rates: set[bool]  # whether the columns hold rates
    duration: float | None
    matrix: np.ndarray | None = None  # the series side by side, if that is done already


@dataclass
class _Span:
    """One file's times, in seconds."""

    first: float
    last: float
    step: float  # from a device's row to its next, typically; 0 if none has two
    start: float  # of the part that is kept
    duration: float | None  # of that part, unless the rows give it


@dataclass(kw_only=True)
class ChannelLog(Log):
    column: Name | Sequence[Name]
    unit: str | None = None
    offset_db: float = 0.0
    seconds_per_row: float | None = None
    missing: str | float = "hold"
    missing_values: Any = ()
    max_gap_s: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.columns = [check_name(name) for name in as_list(self.column) or [self.column]]
        if (self.seconds_per_row is None) == (self.time_column is None):
            raise ValueError(f"give either seconds_per_row or time_column for {self.paths[0]}")
        if self.seconds_per_row is not None:
            self.seconds_per_row = checks.number("seconds_per_row", self.seconds_per_row, 1e-9, 1e9)
            for name in ("time_unit", "max_gap_s"):
                if getattr(self, name) is not None:
                    raise ValueError(f"{name} needs a time_column; remove it, or give one")
        if self.devices and not self.device:
            raise ValueError("devices needs a device_column; give one")
        if isinstance(self.unit, str):
            self.unit = self.unit.lower()
        if self.unit is not None:
            checks.choice("unit", self.unit, UNITS)
        self.offset_db = checks.number("offset_db", self.offset_db, -MAX_GAIN_DB, MAX_GAIN_DB)
        if not isinstance(self.missing, str):
            self.missing = checks.number("missing", self.missing, -1e300, 1e300)
        elif self.missing not in ("hold", "error"):
            raise ValueError(
                f"missing must be 'hold', 'error' or a number, got {checks.brief(self.missing)}"
            )
        self.markers = [_marker(item) for item in as_list(self.missing_values)]
        if self.max_gap_s is not None:
            self.max_gap_s = checks.number("max_gap_s", self.max_gap_s, 1e-6, math.inf)

    def read(self) -> Reading:
        reading = Reading()
        files = [self._read_file(path, reading) for path in self.paths]
        rates = set.union(*(file.rates for file in files))
        if len(rates) > 1:
            raise ValueError("some columns hold rates and some an SNR; pick columns of one kind")
        # Column by column, which is the order of the links if each column is a server's.
        series = [s for c in range(len(self.columns)) for file in files for s in file.series[c]]
        labels = file_labels(self.paths) if len(files) > 1 else files[0].labels
        if labels:
            reading.fields["labels"] = labels * len(self.columns)
        elif len(series) > 1:
            reading.fields["labels"] = files[0].titles
        if len({file.duration for file in files}) == 1:  # Otherwise each keeps its own length.
            reading.fields["duration_s"] = files[0].duration
        matrix = files[0].matrix
        del files
        times, values, sizes = join(series, matrix)
        if sizes:
            reading.fields["rows_per_series"] = sizes
        reading.fields |= {"snr_db": None, "times_s": times}
        reading.fields["rate_mbps" if True in rates else "snr_db"] = values
        return reading

    def _read_file(self, path: Path, reading: Reading) -> _File:
        needed = [*self.columns, self.time_column, self.device]
        table = self._open(path, needed, ())
        suspects = [
            number
            for number, name in self._unused(table, needed).items()
            if names.is_direction(name) or (self.device_column is ... and names.is_device(name))
        ][:MAX_SUSPECTS]
        scales = [self._scale(table, name, reading) for name in self.columns]
        self._load(table, [*needed, *suspects], reading)
        devices = self._read_devices(table, reading)
        timings = self._read_timings(table, devices, suspects, reading)
        table.release(but=self.columns)

        span = self._span(path, timings, reading)
        titles = [table.heading(name) or f"column {name}" for name in self.columns]
        labels = devices.labels if devices else None
        file = _File([], labels, titles, {scale.unit in RATES for scale in scales}, span.duration)
        for name, scale in zip(self.columns, scales, strict=True):
            values = read_levels(table, name, scale, self.markers, reading.doubts)
            absent, first_absent = _absent(values)
            parts = devices.split(values) if devices else [values]
            del values
            column = [timing.series(part) for timing, part in zip(timings, parts, strict=True)]
            del parts
            for series in column:
                if self.max_gap_s is not None:
                    series.expire(self.max_gap_s)
                if self.time_column is not None:
                    series.cover(span.first, span.last, span.step)
                series.crop(span.start, self.end)
            gaps = self._fill(table, name, scale, column, labels, span, reading)
            self._report_gaps(table, name, gaps, absent, first_absent, reading)
            if len(self.columns) > 1 and len(column) == len(self.paths) == 1:
                # Joining many columns only at the end would take twice their memory.
                if file.matrix is None:
                    file.matrix = np.empty((len(column[0].values), len(self.columns)))
                file.matrix[:, len(file.series)] = column[0].values
                column[0].values = file.matrix[:, len(file.series)]
            file.series.append(column)
        return file

    def _scale(self, table: Table, name: Name, reading: Reading) -> Scale:
        unit = self.unit or unit_of(table, name)
        why = ", by its name" if unit and not self.unit else ""
        scale = Scale(unit or "db", self.offset_db)
        if scale.unit in RATES and self.offset_db:
            raise ValueError(
                f"offset_db would change the rates in column {table.title(name)}; remove it"
            )
        if not isinstance(self.missing, str) and scale.is_beyond(np.array(self.missing)):
            raise ValueError(f"missing={self.missing:g} {scale.beyond}; give a level of the column")
        offset = f", with {self.offset_db:g} dB added" if self.offset_db else ""
        reading.note("values", f"column {table.title(name)}, unit {scale.unit}{why}{offset}")
        return scale

    def _read_devices(self, table: Table, reading: Reading) -> Devices | None:
        if self.device is None:
            return None
        devices = read_devices(table, self.device, self.devices, reading.doubts)
        sizes = devices.sizes()
        if not sizes.all():
            absent = checks.brief(devices.labels[int(sizes.argmin())])
            raise ValueError(f"{table.path} has no row for device {absent}; remove it from devices")
        chosen = devices.series < len(devices.labels)
        table.keep(chosen)
        reading.note("devices", f"column {table.title(self.device)}")
        return Devices(devices.series[chosen], devices.labels)

    def _read_timings(
        self, table: Table, devices: Devices | None, suspects: list[int], reading: Reading
    ) -> list[Timing]:
        times = None
        if self.time_column is not None:
            series = devices.series if devices else None
            read = read_times(
                table, self.time_column, self.time_format, self.time_unit, series, reading.doubts
            )
            reading.note("time", f"column {table.title(self.time_column)}, {read.told}")
            times = read.seconds
            del read
        for number in suspects:
            if (row := mixed_row(table, number, times)) is not None:
                fix = "keep one value with where"
                if names.is_device(table.heading(number)) and not devices and len(self.paths) == 1:
                    fix = f"give it as device_column, or {fix}"
                cause = f"differs from the row above, yet both go into one series; {fix}"
                reading.doubts.append(table.warning(row, number, cause))
        if times is None:
            reading.note("time", f"{self.seconds_per_row:g} s a row")
            sizes = devices.sizes().tolist() if devices else [table.rows]
            return [Timing(EvenTimes(self.seconds_per_row or 0.0, size)) for size in sizes]
        parts = devices.split(times) if devices else [times]
        del times
        return sorted_timings(table, self.time_column or "", parts, devices, reading.doubts)

    def _span(self, path: Path, timings: list[Timing], reading: Reading) -> _Span:
        times = [timing.times for timing in timings]
        step = self.seconds_per_row or _typical_step(times)
        first = min(own[0] for own in times)
        last = max(own[-1] for own in times)
        # Devices that have a time column share its clock. Without one, each has its own length.
        one_clock = self.time_column is not None
        end = (last if one_clock else min(own[-1] for own in times)) + (step or math.inf)
        start = first if self.start_s is None else max(self.start_s, first)
        if start >= min(end, self.end):
            raise ValueError(
                f"{path} runs from {first:.10g} s to {end:.10g} s, so start_s and end_s leave "
                "nothing of it; give times between those"
            )
        if self.start_s and self.start_s < first:
            reading.doubts.append(
                f"start_s={self.start_s:g} skips nothing: {path} starts at {first:.10g} s"
            )
        alike = all(same_steps(own, times[0]) and own[0] == first for own in times[1:])
        rows_change = start > first or self.max_gap_s is not None
        # Where the rows as they are do not give the length, it is set.
        fixed = self.end < end or (rows_change if alike else one_clock)
        end = min(end, self.end)
        duration = end - start if fixed and math.isfinite(end) else None
        return _Span(first, last, step, start, duration)

    def _fill(
        self,
        table: Table,
        name: Name,
        scale: Scale,
        column: list[Series],
        labels: list[str] | None,
        span: _Span,
        reading: Reading,
    ) -> Gaps:
        level = None
        if not isinstance(self.missing, str):
            level = float(scale.apply(np.array(self.missing)))
        gaps = Gaps()
        silences = Gaps()
        for number, series in enumerate(column):
            if level is None and series.is_empty():
                whose = f" of device {checks.brief(labels[number])}" if labels else ""
                raise ValueError(
                    f"{table.path}: every value{whose} in column {table.title(name)} is missing; "
                    "pick another, or set missing to a level"
                )
            if self.max_gap_s is None:
                series.silences(max(_SILENT_SECONDS, _SILENT_ROWS * span.step), silences)
            last = series.times[-1] if self.time_column is None else span.last
            series.fill(level, min(last + (span.step or 1.0), self.end), gaps)
        if silences.total:
            silences.span = gaps.span
            reading.note("gaps", f"no rows for {silences}")
            reading.doubts.append(
                f"{table.path} has no rows for {silences}; {_HELD}, unless you set max_gap_s, "
                "and missing to a level"
            )
        return gaps

    def _report_gaps(
        self, table: Table, name: Name, gaps: Gaps, absent: int, first_absent: int, reading: Reading
    ) -> None:
        """`absent` is the number of missing cells, and `first_absent` the first one's row."""
        if not gaps.total and not (absent and self.missing == "error"):
            return
        problem = f"column {table.title(name)} has no value for {gaps}"
        reading.note("gaps", problem)
        problem = f"{table.path}: {problem}"
        if absent:
            cause = f"is missing ({absent:,} in all)"
            if gaps.total:
                cause += f": there is no value for {gaps}"
            problem = table.warning(first_absent, name, cause)
        if self.missing == "error":
            raise ValueError(f"{problem}; fill it in, or set missing to 'hold' or a level")
        if self.missing == "hold":
            reading.doubts.append(f"{problem}; {_HELD}, unless you set missing to a level")


def _marker(item: Any) -> float | str:
    if not isinstance(item, str):
        return checks.number("missing_values", item, -math.inf, math.inf)
    try:
        return float(item) if math.isfinite(float(item)) else item.strip()
    except ValueError:
        return item.strip()


def _typical_step(all_times: list[Any]) -> float:
    steps = [step for times in all_times[:1000] if (step := typical_step(times))]
    return float(np.median(steps)) if steps else 0.0


def _absent(values: np.ndarray) -> tuple[int, int]:
    count = first = 0
    for rows in slices(len(values)):
        absent = np.isnan(values[rows])
        first = first if count else rows.start + int(absent.argmax())
        count += int(np.count_nonzero(absent))
    return count, first

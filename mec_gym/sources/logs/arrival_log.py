"""Reads logs of tasks, or of their counts, into the fields of an `ArrivalTrace`."""

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.sources.logs import names
from mec_gym.sources.logs.devices import Devices, examples, file_labels, read_devices, seats
from mec_gym.sources.logs.log import MAX_SECONDS, MAX_SUSPECTS, Log, Reading
from mec_gym.sources.logs.times import CLOCK_TIMES, DAY, Times, in_order, read_times
from mec_gym.table.column import slices
from mec_gym.table.table import Name, Table, check_name
from mec_gym.util import checks

MAX_TASKS = 2**25  # as many as the largest file has room for at a row each
_SAMPLE = 10_000  # steps from each part of a long log


@dataclass
class _Rows:
    """Times, and counts if the log has them, series after series."""

    times: np.ndarray
    counts: np.ndarray | None
    sizes: np.ndarray
    labels: list[str] | None

    def parts(self) -> list[slice]:
        edges = [0, *self.sizes.cumsum().tolist()]
        return [slice(start, end) for start, end in pairwise(edges)]

    def sort(self) -> None:
        for part in self.parts():
            times = self.times[part]
            if in_order(times):
                continue
            if self.counts is not None:
                self.counts[part] = self.counts[part][np.argsort(times, kind="stable")]
            times.sort()

    def crop(self, start: float, end: float) -> None:
        """In place. The rows must be sorted."""
        kept = 0
        for series, part in enumerate(self.parts()):
            low, high = part.start + np.searchsorted(self.times[part], (start, end))
            for values in (self.times, self.counts):
                if values is not None and low > kept:
                    values[kept : kept + high - low] = values[low:high]
            self.sizes[series] = high - low
            kept += high - low
        shrunk = 2 * kept < len(self.times)
        self.times = self.times[:kept].copy() if shrunk else self.times[:kept]
        self.counts = None if self.counts is None else self.counts[:kept]


@dataclass(kw_only=True)
class ArrivalLog(Log):
    count_column: Name | None = None
    interval_s: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.count = None if self.count_column in (None, "") else check_name(self.count_column)
        if self.interval_s is not None:
            self.interval_s = checks.number("interval_s", self.interval_s, 1e-9, MAX_SECONDS)
            if self.count is None:
                raise ValueError("interval_s needs a count_column; give one, or remove it")
        if self.devices and self.device_column is ...:
            self.device = "device"
        if self.devices and self.device is None:
            raise ValueError("devices needs a device_column; give one")

    def read(self) -> Reading:
        reading = Reading()
        rows = self._on_one_clock([self._read_file(path, reading) for path in self.paths])
        rows.sort()
        start = self.start_s or 0.0
        end = self.end
        span = f"{rows.times.min():.10g} s to {rows.times.max():.10g} s"
        if rows.counts is not None:
            interval = self.interval_s or self._interval(rows)
            reading.note("counts", f"each row's tasks are spread over {interval:g} s")
            end = end if math.isfinite(end) else rows.times.max() + interval
            rows.crop(start - interval, end)
            rows = self._spread(rows, interval)
            rows.sort()
        if self.start_s is not None or math.isfinite(end):
            rows.crop(start, end)
            rows.times -= start
        if not rows.times.size:
            windowed = self.start_s is not None or self.end_s is not None
            raise ValueError(
                f"{self.paths[0]} has no task between start_s and end_s; its rows run from {span}"
                if windowed
                else f"{self.paths[0]} has no task: every count is 0; pick another count_column"
            )
        if math.isfinite(end):
            reading.fields["duration_s"] = max(end - start, np.nextafter(rows.times.max(), np.inf))
        reading.fields |= {"times_s": rows.times} | self._series(rows, reading)
        return reading

    def _series(self, rows: _Rows, reading: Reading) -> dict[str, Any]:
        if rows.labels is None:
            return {}
        numbered = self.devices is None and len(self.paths) == 1
        places = seats(rows.labels) if numbered else list(range(len(rows.labels)))
        labels = dict(zip(places, rows.labels, strict=True))
        if len(labels) <= places[-1]:  # A number that has no row is still a device.
            lowest = int(float(rows.labels[0].replace(",", ".")))
            labels = {place: str(lowest + place) for place in range(places[-1])} | labels
        for label, size in zip(rows.labels, rows.sizes, strict=True):
            if self.devices and not size:
                reading.doubts.append(f"{self.paths[0]} has no task for device {label!r}")
        series = np.repeat(np.array(places, np.int64), rows.sizes) if places[-1] else None
        return {"series": series, "num_series": len(labels), "labels": list(labels.values())}

    def _columns(self, table: Table) -> tuple[Name, Name | None]:
        """The time and device columns, with the defaults worked out."""
        time = self.time_column
        device = self.device
        if time is None:
            found = [name for name in table.header if names.is_time(name)]
            time = "time" if table.find("time") or len(found) != 1 else found[0]
            if table.width == 1 and not table.header:
                time = 1
        if self.device_column is ... and len(self.paths) == 1 and table.find("device"):
            device = "device"
        return time, device

    def _read_file(self, path: Path, reading: Reading) -> tuple[_Rows, Times]:
        optional = ["time"] if self.time_column is None else []
        if self.device_column is ...:
            optional.append("device")
        table = self._open(path, [self.time_column, self.device, self.count], optional)
        time, device = self._columns(table)
        spare = self._unused(table, [time, device, self.count])
        unsure = device is None and self.device_column is ...
        suspects = [number for number, name in spare.items() if unsure and names.is_device(name)]
        del suspects[MAX_SUSPECTS:]
        self._load(table, [time, device, self.count, *suspects], reading)
        for number in suspects:
            if table.heading(number).lower() != "id" and not table.is_constant(number):
                reading.doubts.append(
                    f"{path} is read as one series, though its column {table.title(number)} has "
                    f"{examples(table, number)}; give that as device_column, or '' for one series"
                )
        for name in spare.values():
            if self.count_column is None and names.is_count(name):
                reading.doubts.append(
                    f"{path} is read as one task a row, though it has a column {name!r}; "
                    "give that as count_column, or '' for one task a row"
                )

        devices = None
        if device is not None:
            devices = read_devices(table, device, self.devices, reading.doubts)
            reading.note("devices", f"column {table.title(device)}")
        series = devices.series if devices else None
        times = read_times(table, time, self.time_format, self.time_unit, series, reading.doubts)
        reading.note("time", f"column {table.title(time)}, {times.told}")
        if self.start_s is None and times.seconds.min() < 0:
            cause = "is negative; give times from the episode's start, or set start_s"
            raise table.error(int(times.seconds.argmin()), time, cause)
        table.release(but=[self.count] if self.count else [])
        rows = _Rows(times.seconds, None, np.array([table.rows], np.int64), None)
        times.seconds = np.zeros(0)  # Only its origin is still needed.
        if devices:
            rows = _Rows(devices.grouped(rows.times), None, devices.sizes(), devices.labels)
        if self.count:
            rows.counts = _counts(table, self.count, devices)
            reading.note("counts", f"column {table.title(self.count)}")
        return rows, times

    def _on_one_clock(self, files: list[tuple[_Rows, Times]]) -> _Rows:
        first_rows, first_times = files[0]
        if len(files) == 1:
            return first_rows
        earliest = min(times.origin_us for _, times in files)
        for path, (rows, times) in zip(self.paths, files, strict=True):
            if times.form != first_times.form:
                raise ValueError(
                    f"{path} has {times.form} but {self.paths[0]} has {first_times.form}; "
                    "give all the files' times in one form"
                )
            delay = (times.origin_us - earliest) / 1e6
            if times.form == CLOCK_TIMES and delay > DAY / 2:
                raise ValueError(
                    f"{path} starts over 12 hours after another file, or else before midnight; "
                    "add the dates"
                )
            rows.times += delay
        counts = [rows.counts for rows, _ in files if rows.counts is not None]
        return _Rows(
            np.concatenate([rows.times for rows, _ in files]),
            np.concatenate(counts) if counts else None,
            np.concatenate([rows.sizes for rows, _ in files]),
            file_labels(self.paths),
        )

    def _interval(self, rows: _Rows) -> float:
        """The shortest step if all are multiples of it, as where empty intervals have no row."""
        found = [np.zeros(0)]
        for times in (rows.times[part] for part in rows.parts()):
            for part in slices(len(times) - 1):
                steps = times[1:][part] - times[:-1][part]
                found.append(steps[steps > 0][:_SAMPLE])
        steps = np.concatenate(found)
        if not steps.size:
            raise ValueError(
                f"{self.paths[0]} has one time for each device, which does not show how long an "
                "interval is; set interval_s"
            )
        shortest = steps.min()
        median = np.median(steps)
        regular = np.abs(steps / shortest - np.rint(steps / shortest)).max() < 1e-3
        # Times that jitter by their last digit are multiples of that digit too.
        often = np.mean(steps < 1.5 * shortest) >= 0.01
        return float(f"{shortest if regular and often else median:.9g}")

    def _spread(self, rows: _Rows, interval: float) -> _Rows:
        """Each task goes in the middle of its equal share of the interval."""
        counts = np.zeros(0) if rows.counts is None else rows.counts
        if (total := counts.sum(dtype=np.float64)) > MAX_TASKS:
            raise ValueError(
                f"{self.paths[0]} counts {total:,.0f} tasks, and a trace can hold "
                f"{MAX_TASKS:,}; pick a part with start_s and end_s"
            )
        sizes = np.array([counts[part].sum() for part in rows.parts()], np.int64)
        times = np.empty(sizes.sum())
        done = 0
        for part in slices(len(counts)):
            ends = counts[part].cumsum(dtype=np.float64)
            own = times[done : done + int(ends[-1])]
            for tasks in slices(len(own)):
                index = tasks.start + np.arange(len(own[tasks]), dtype=np.float64)
                row = np.searchsorted(ends, index, side="right")
                share = 1 - (ends[row] - index - 0.5) / counts[part][row]
                own[tasks] = rows.times[part][row] + interval * share
            done += len(own)
        return _Rows(times, None, sizes, rows.labels)


def _counts(table: Table, name: Name, devices: Devices | None) -> np.ndarray:
    counts = table.numbers(name)
    for rows in slices(len(counts)):
        bad = ~(counts[rows] >= 0) | (counts[rows] != np.rint(counts[rows]))
        if bad.any():
            cause = "is no count; give a whole number of tasks, or 0"
            raise table.error(rows.start + int(bad.argmax()), name, cause)
    table.release(but=[])
    if counts.max() < 2**16:  # In a log of very short rows, these would be the peak of memory.
        counts = counts.astype(np.uint16)
    return devices.grouped(counts) if devices else counts

"""A channel's series in time: their order, rows of equal times, a window, and the gaps."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mec_gym.sources.logs.devices import Devices
from mec_gym.sources.logs.times import EvenTimes, for_kernel, in_order, typical_step
from mec_gym.table.column import slices
from mec_gym.table.table import Name, Table
from mec_gym.util.jit import jit

# The longest step back in time that is sorted away is the more of these.
_BACK_SECONDS = 5.0
_BACK_ROWS = 3


@jit
def _average(values: np.ndarray, is_first: np.ndarray) -> int:
    """Move the mean of each run of rows to the front. Returns the number of runs."""
    runs = count = 0
    total = 0.0
    for row in range(len(values)):
        if not np.isnan(values[row]):
            total += values[row]
            count += 1
        if row + 1 == len(values) or is_first[row + 1]:
            values[runs] = total / count if count else np.nan
            runs += 1
            total = 0.0
            count = 0
    return runs


@jit
def _fill(
    values: np.ndarray, times: np.ndarray, step: float, end: float, level: float, hold: bool
) -> tuple[float, float, float]:
    """Returns the seconds in all gaps, and the longest one's length and start."""
    total = longest = longest_from = since = 0.0
    in_gap = False
    for row in range(len(values) + 1):
        now = end
        if row < len(values):
            now = row * step if step else times[row]
            if np.isnan(values[row]):
                if not in_gap:
                    since = now
                in_gap = True
                values[row] = level
                continue
            if hold:
                level = values[row]
        if in_gap:
            in_gap = False
            total = total + now - since
            if now - since > longest:
                longest = now - since
                longest_from = since
    return total, longest, longest_from


@dataclass
class Gaps:
    """Adds up the gaps of several series."""

    span: float = 0.0
    total: float = 0.0
    longest: float = 0.0
    longest_from: float = 0.0

    def add(self, total: float, longest: float, longest_from: float) -> None:
        self.total += total
        if longest > self.longest:
            self.longest = longest
            self.longest_from = longest_from

    def __str__(self) -> str:
        return (
            f"{100 * self.total / self.span:.3g}% of the time, and the longest gap lasts "
            f"{self.longest:g} s from {self.longest_from:g} s"
        )


class Timing:
    """How one series' rows are put in order and joined. It serves each of a file's columns."""

    def __init__(self, times: np.ndarray | EvenTimes, order: np.ndarray | None = None) -> None:
        self.times = times
        self._order = order
        self._is_first = None
        if isinstance(times, np.ndarray):
            ordered = times if order is None else times[order]
            self.times = ordered
            is_first = np.ones(len(ordered), np.bool_)
            np.not_equal(ordered[1:], ordered[:-1], out=is_first[1:])
            if not is_first.all():
                self.times = ordered[is_first]
                self._is_first = is_first

    def series(self, values: np.ndarray) -> "Series":
        if self._order is not None:
            values = values[self._order]
        if self._is_first is not None:
            values = values[: _average(values, self._is_first)].copy()
        return Series(self.times, values)


def sorted_timings(
    table: Table, name: Name, parts: list[np.ndarray], devices: Devices | None, doubts: list[str]
) -> list[Timing]:
    """For the times of each series, from the column `name`. They may step back only a little."""

    def file_row(series: int, row: int) -> int:
        return int(np.flatnonzero(devices.series == series)[row]) if devices else row

    timings = []
    count = first_late = 0  # of the rows that are out of order
    worst = 0.0
    for series, times in enumerate(parts):
        if in_order(times):
            timings.append(Timing(times))
            continue
        behind = np.maximum.accumulate(times)
        behind -= times
        limit = max(_BACK_SECONDS, _BACK_ROWS * typical_step(times))
        if behind.max() > limit:
            row = int((behind > limit).argmax())
            fix = "" if devices else ", or give a device_column if each device starts anew"
            cause = f"is {behind[row]:g} s earlier than a row above; sort the rows by time{fix}"
            raise table.error(file_row(series, row), name, cause)
        if not count:
            first_late = file_row(series, int((behind > 0).argmax()))
        count += int(np.count_nonzero(behind))
        worst = max(worst, behind.max())
        del behind
        timings.append(Timing(times, np.argsort(times, kind="stable")))
    if count:
        cause = (
            f"is earlier than the row above ({count:,} in all, by up to {worst:g} s); "
            "the rows are sorted by time"
        )
        doubts.append(table.warning(first_late, name, cause))
    return timings


class Series:
    """Values with NaN in the gaps. `times` may be shared, so it is never written to."""

    def __init__(self, times: np.ndarray | EvenTimes, values: np.ndarray) -> None:
        self.times = times
        self.values = values
        self._before = math.nan  # the last value before the window

    def _add_gaps(self, rows: np.ndarray | int, times: np.ndarray | float) -> None:
        self.times = np.insert(np.asarray(self.times), rows, times)
        self.values = np.insert(self.values, rows, np.nan)

    def cover(self, first: float, last: float, step: float) -> None:
        """Reach over the whole log. A device's time before and after its own rows is a gap."""
        slack = 3 * step or math.inf  # Devices take turns to report, and a lone row is constant.
        if self.times[-1] < last - slack:
            self._add_gaps(len(self.values), self.times[-1] + step)
        if self.times[0] > first + slack:
            self._add_gaps(0, first)
        elif self.times[0] > first:
            self.times = np.append(first, np.asarray(self.times)[1:])

    def expire(self, seconds: float) -> None:
        """Start a gap wherever no row comes for so long."""
        times = np.asarray(self.times)
        rows = np.flatnonzero(np.diff(times) > seconds * (1 + 1e-9) + 1e-9)
        if rows.size:
            self._add_gaps(rows + 1, times[rows] + seconds)

    def crop(self, start: float, end: float) -> None:
        """Keep what is in force from `start`, which is not before the first row, to `end`."""
        if start == self.times[0] and end > self.times[-1]:
            return
        times = np.asarray(self.times)
        edge = 1e-9 * min(end - start, 1.0)  # 3 * 0.1 is a little over 0.3
        low = int(np.searchsorted(times, start + edge, "right")) - 1
        high = int(np.searchsorted(times, end - edge))
        known = ~np.isnan(self.values[:low])
        if known.any():
            self._before = self.values[low - 1 - known[::-1].argmax()]
        self.times = times[low:high].copy()
        self.values = self.values[low:high].copy()
        self.times[0] = start

    def is_empty(self) -> bool:
        return math.isnan(self._before) and math.isnan(np.fmax.reduce(self.values))

    def fill(self, level: float | None, end: float, gaps: Gaps) -> None:
        """With `level`, or else with the value before each gap, or the first one at the start."""
        gaps.span += end - self.times[0]
        if not math.isnan(self.values.min()):
            return
        first = self._before if level is None else level
        for rows in slices(len(self.values)):
            if math.isnan(first):
                part = self.values[rows]
                first = part[np.isnan(part).argmin()]
        times, step = for_kernel(self.times)
        total, longest, longest_from = _fill(self.values, times, step, end, first, level is None)
        gaps.add(total, longest, longest_from)

    def silences(self, least: float, gaps: Gaps) -> None:
        """Count the steps of over `least` seconds from a row to the next."""
        if isinstance(self.times, np.ndarray) and len(self.times) > 1:
            steps = np.diff(self.times)
            row = steps.argmax()
            if steps[row] > least:
                gaps.add(steps[steps > least].sum(), steps[row], self.times[row])


def join(series: list[Series], matrix: np.ndarray | None) -> tuple[Any, np.ndarray, list[int]]:
    """The times and values: side by side where the series share their times, as in `matrix`.

    Otherwise they lie end to end, and the last result has the number of rows in each.
    """
    first = series[0].times
    if all(one.times is first or same_steps(one.times, first) for one in series):
        times = first if first[0] == 0 else np.asarray(first) - first[0]
        if matrix is None and len(series) > 1:
            matrix = np.column_stack([one.values for one in series])
        return times, series[0].values if matrix is None else matrix, []
    sizes = [len(one.values) for one in series]
    end = sum(sizes)
    times = np.empty(end)
    values = np.empty(end)
    while series:
        one = series.pop()  # Each is freed once it is copied.
        start = end - len(one.values)
        times[start:end] = np.asarray(one.times) - one.times[0]
        values[start:end] = one.values
        end = start
    return times, values, sizes


def same_steps(times: Any, others: Any) -> bool:
    if len(times) != len(others) or times[-1] - times[0] != others[-1] - others[0]:
        return False
    return np.array_equal(np.asarray(times) - times[0], np.asarray(others) - others[0])

"""One channel series in time: rows of equal times, a window of it, and its gaps."""

import math
from dataclasses import dataclass

import numpy as np

from mec_gym.sources.logs.times import EvenTimes, for_kernel
from mec_gym.util.jit import jit


@jit
def _average(values: np.ndarray, is_first: np.ndarray) -> int:
    """Move the mean of each run of rows to the front. Returns the number of runs."""
    runs, total, count = 0, 0.0, 0
    for row in range(len(values)):
        if not np.isnan(values[row]):
            total, count = total + values[row], count + 1
        if row + 1 == len(values) or is_first[row + 1]:
            values[runs] = total / count if count else np.nan
            runs, total, count = runs + 1, 0.0, 0
    return runs


@jit
def _fill(
    values: np.ndarray, times: np.ndarray, step: float, end: float, level: float, hold: bool
) -> tuple[float, float, float]:
    """Returns the seconds in all gaps, and the longest one's length and start."""
    total, longest, longest_from, since, inside = 0.0, 0.0, 0.0, 0.0, False
    for row in range(len(values) + 1):
        now = end if row == len(values) else row * step if step else times[row]
        if row < len(values) and np.isnan(values[row]):
            since, inside = since if inside else now, True
            values[row] = level
            continue
        if inside:
            total, inside = total + now - since, False
            if now - since > longest:
                longest, longest_from = now - since, since
        if hold and row < len(values):
            level = values[row]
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
            self.longest, self.longest_from = longest, longest_from

    def __str__(self) -> str:
        return (
            f"{100 * self.total / self.span:.3g}% of the time, and the longest gap lasts "
            f"{self.longest:g} s from {self.longest_from:g} s"
        )


class Timing:
    """How one series' rows are put in order and joined. It serves each of a file's columns."""

    def __init__(self, times: np.ndarray | EvenTimes, order: np.ndarray | None = None) -> None:
        self.times, self._order, self._is_first = times, order, None
        if isinstance(times, np.ndarray):
            self.times = times = times if order is None else times[order]
            is_first = np.ones(len(times), np.bool_)
            np.not_equal(times[1:], times[:-1], out=is_first[1:])
            if not is_first.all():
                self.times, self._is_first = times[is_first], is_first

    def series(self, values: np.ndarray) -> "Series":
        if self._order is not None:
            values = values[self._order]
        if self._is_first is not None:
            values = values[: _average(values, self._is_first)].copy()
        return Series(self.times, values)


class Series:
    """Values with NaN in the gaps. `times` may be shared, so it is never written to."""

    def __init__(self, times: np.ndarray | EvenTimes, values: np.ndarray) -> None:
        self.times, self.values = times, values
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
        self.times, self.values = times[low:high].copy(), self.values[low:high].copy()
        self.times[0] = start

    def is_empty(self) -> bool:
        return math.isnan(self._before) and math.isnan(np.fmax.reduce(self.values))

    def fill(self, level: float | None, end: float, gaps: Gaps) -> None:
        """With `level`, or else with the value before each gap, or the first one at the start."""
        gaps.span += end - self.times[0]
        if not math.isnan(self.values.min()):
            return
        first = self._before if level is None else level
        for row in range(0, len(self.values), 2**16):
            if math.isnan(first):
                part = self.values[row : row + 2**16]
                first = part[np.isnan(part).argmin()]
        gaps.add(*_fill(self.values, *for_kernel(self.times), end, first, level is None))

    def silences(self, least: float, gaps: Gaps) -> None:
        """Count the steps of over `least` seconds from a row to the next."""
        if isinstance(self.times, np.ndarray) and len(self.times) > 1:
            steps = np.diff(self.times)
            if steps[row := steps.argmax()] > least:
                gaps.add(steps[steps > least].sum(), steps[row], self.times[row])

"""A log's time column as seconds: its unit, its origin, and clock times that pass midnight."""

from dataclasses import dataclass

import numpy as np

from mec_gym.sources.logs import names
from mec_gym.table.column import slices
from mec_gym.table.dates import CLOCK, LOCAL, ZONED
from mec_gym.table.numerals import NUMBER
from mec_gym.table.table import Name, Table

UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}  # in a second
PLAIN = "numbers"
UNIX = "Unix times"
CLOCK_TIMES = "clock times"
_FORMS = {CLOCK: CLOCK_TIMES, LOCAL: "dates", ZONED: "dates with a time zone"}
_LEAST_UNIX_SECONDS = 1e8  # A log whose first time is later is in Unix time.
_MOST_SECONDS = 1e10
# The starts of two years, in Unix time and as a spreadsheet counts days.
_UNIX_2000 = 946_684_800
_UNIX_2100 = 4_102_444_800
_DAY_2000 = 36526
_DAY_2100 = 73051
HOUR = 3600.0
DAY = 86400.0
_JITTER = 60.0  # Clock times that step back by no more than this still count as in order.


@dataclass
class Times:
    """Plain numbers keep their origin. The other forms count from the earliest row."""

    seconds: np.ndarray
    form: str
    origin_us: int  # what 0 stands for
    told: str  # the form and the unit, in words


def read_times(
    table: Table,
    name: Name,
    time_format: str | None,
    unit: str | None,
    series: np.ndarray | None,
    doubts: list[str],
) -> Times:
    """`series` has each row's device, if there are several."""
    if time_format is None and NUMBER.fullmatch(table.cell(0, name)):
        return _numbers(table, name, unit)
    dates = table.dates(name, time_format)
    if unit is not None:
        raise table.error(0, name, "is a date or a clock time, which has no time_unit; remove that")
    seconds = dates.seconds
    if dates.kind == CLOCK and np.ptp(seconds) > DAY / 2:
        _pass_midnight(table, name, seconds, series, doubts)
    earliest = seconds.min()
    seconds -= earliest
    if earliest or dates.kind == CLOCK:
        seconds.round(6, out=seconds)
    form = _FORMS[dates.kind]
    return Times(seconds, form, dates.first + round(earliest * 1e6), form)


def _unit_of_this_century(low: float, high: float) -> str | None:
    for unit in ("ms", "us", "ns"):
        if low / UNITS[unit] > _UNIX_2000 and high / UNITS[unit] < _UNIX_2100:
            return unit
    return None


def _numbers(table: Table, name: Name, unit: str | None) -> Times:
    values = table.numbers(name)
    low = values.min()
    high = values.max()
    if np.isnan(low):
        raise table.error(int(np.isnan(values).argmax()), name, "is no time; every row needs one")
    why = ""
    if unit is None and (unit := names.time_unit(table.heading(name))):
        why = ", by the column's name"
    if unit is None and (unit := _unit_of_this_century(low, high)):
        why = ", by their size"
    if unit is None and _DAY_2000 < low < _DAY_2100 and 0 < typical_step(np.sort(values)) < 9e-4:
        cause = "looks like a spreadsheet's day number; save it as a date, or as seconds from 0"
        raise table.error(0, name, cause)
    unit = unit or "s"
    if max(high, -low) / UNITS[unit] > _MOST_SECONDS:
        cause = f"is too large for a time in {unit}; set time_unit, or time_format if it is a date"
        raise table.error(int(values.argmax() if high > -low else values.argmin()), name, cause)
    unix = low / UNITS[unit] > _LEAST_UNIX_SECONDS
    if unix:
        values -= low
    if UNITS[unit] < 1:
        values *= round(1 / UNITS[unit])
    else:
        values /= UNITS[unit]
    if unix:  # A float holds such a time to a quarter of a microsecond, enough to miss its slot.
        values.round(6, out=values)
    form = UNIX if unix else PLAIN
    origin = round(low / UNITS[unit] * 1e6) if unix else 0
    return Times(values, form, origin, f"{form} in {unit}{why}")


def _pass_midnight(
    table: Table, name: Name, seconds: np.ndarray, series: np.ndarray | None, doubts: list[str]
) -> None:
    """Add a day, in place, to the clock times after each midnight."""
    steps = np.diff(seconds)
    if steps.min() >= 0 or np.ptp(seconds) >= DAY:  # in order, or with hours such as 25
        return
    drops = np.flatnonzero(steps < -DAY / 2) + 1
    leaps = np.flatnonzero(steps > DAY - _JITTER) + 1  # a step back over midnight
    turns = np.concatenate([drops, leaps[leaps > drops[0]] if drops.size else drops])
    steps[turns - 1] -= np.sign(steps[turns - 1]) * DAY
    row = int(drops[0] if drops.size else (steps < 0).argmax() + 1)
    # One device's whole day after another's also falls from evening to morning.
    by_device = False
    if series is not None and (series[drops] != series[drops - 1]).all():
        changes = int(np.count_nonzero(series[1:] != series[:-1]))
        by_device = changes < len(np.unique(series))
    if drops.size and steps.min() >= -_JITTER and not by_device:
        if steps[drops - 1].max() > HOUR:
            cause = "is taken to be on the next day; if it is not, sort the rows or add their dates"
            doubts.append(table.warning(row, name, cause))
        days = np.zeros(len(seconds), np.int32)
        days[drops] = 1
        days[turns[len(drops) :]] = -1
        days.cumsum(out=days)
        for part in slices(len(days)):
            seconds[part] += DAY * days[part]
        return
    early = seconds < seconds.min() + DAY / 2
    gap = seconds.min(where=~early, initial=DAY) - seconds.max(where=early, initial=-DAY)
    if np.ptp(seconds) > DAY - HOUR and gap > DAY / 2:  # All lie around one midnight.
        seconds[early] += DAY
    else:
        cause = (
            "is earlier than the row above, and is taken to be on the same day; "
            "if the log passes midnight, add the dates"
        )
        doubts.append(table.warning(row, name, cause))


def typical_step(times: np.ndarray) -> float:
    """The median of the steps forward, among a long log's first million; 0 if there is none."""
    steps = np.diff(times[: 2**20])
    steps = steps[steps > 0]
    return float(np.median(steps)) if steps.size else 0.0


def in_order(times: np.ndarray) -> bool:
    return not any((times[1:][part] < times[:-1][part]).any() for part in slices(len(times)))


@dataclass(frozen=True)
class EvenTimes:
    """Rows of one length. Their times are not held: for a lone column that halves the memory."""

    step: float
    rows: int

    def __len__(self) -> int:
        return self.rows

    def __getitem__(self, row: int) -> float:
        return range(self.rows)[row] * self.step

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        times = np.arange(self.rows, dtype=np.float64)
        times *= self.step
        return times


def for_kernel(times: np.ndarray | EvenTimes) -> tuple[np.ndarray, float]:
    """The times and 0, or no times and the step: read-only, so that one compiled form serves."""
    array = np.zeros(0) if isinstance(times, EvenTimes) else times.view()
    array.flags.writeable = False
    return array, times.step if isinstance(times, EvenTimes) else 0.0

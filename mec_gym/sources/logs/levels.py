"""A channel column's values: their unit, and the markers that stand for a missing one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mec_gym.core.config import MAX_GAIN_DB
from mec_gym.sources.logs import names
from mec_gym.table.column import slices
from mec_gym.table.table import Name, Table

RATES = {"bps": 1e6, "kbps": 1e3, "mbps": 1.0, "gbps": 1e-3}  # in a Mbit/s
UNITS = ("db", "linear", *RATES)
MAX_MBPS = 1e7
_UNAVAILABLE = 2**31 - 1  # Android's marker, which is never a measurement
_USUAL_MARKERS = (0, 1, 99, 100, 127, 128, 200, 255)  # of either sign
_FAR_DB = 40  # No real channel skips so many levels in a whole log.
_DEAF_DB = -50  # No radio works below this SNR.


def unit_of(table: Table, name: Name) -> str | None:
    """The unit that a column's name gives, if it gives one."""
    unit = names.value_unit(table.heading(name))
    if unit == "unknown":
        raise table.line_error(
            f"the name of column {table.title(name)} says that it is not an SNR in dB; "
            f"set unit to one of: {', '.join(UNITS)}"
        )
    return unit


@dataclass(frozen=True)
class Scale:
    """Turns a file's values into dB with the offset added, or rates into Mbit/s."""

    unit: str
    offset_db: float

    def is_beyond(self, values: np.ndarray) -> np.ndarray:
        if self.unit == "db":
            return np.abs(values + self.offset_db) > MAX_GAIN_DB
        if self.unit == "linear":
            return (values < 0) | (values > 10 ** ((MAX_GAIN_DB - self.offset_db) / 10))
        return (values < 0) | (values > MAX_MBPS * RATES[self.unit])

    @property
    def beyond(self) -> str:
        if self.unit == "db":
            return f"is beyond {MAX_GAIN_DB:g} dB"
        return f"is negative or too large for the unit {self.unit!r}"

    def apply(self, values: np.ndarray) -> np.ndarray:
        if self.unit in RATES:
            return values / RATES[self.unit]
        if self.unit == "db":
            return values + self.offset_db
        with np.errstate(divide="ignore"):
            return (10 * np.log10(values) + self.offset_db).clip(-MAX_GAIN_DB, MAX_GAIN_DB)


def read_levels(
    table: Table, name: Name, scale: Scale, markers: Sequence[float | str], doubts: list[str]
) -> np.ndarray:
    """A column on its `scale`, with NaN where a value is missing."""
    values = table.numbers(name, {item.lower() for item in markers if isinstance(item, str)})
    numbers = [item for item in markers if not isinstance(item, str)]
    if scale.unit not in ("linear", "bps"):
        numbers.append(_UNAVAILABLE)
    counts = np.zeros(2 * int(MAX_GAIN_DB) + 1, np.int64)  # of each whole dB
    for rows in slices(len(values)):
        part = values[rows]
        part[np.isin(part, numbers)] = np.nan
        if (wild := scale.is_beyond(part)).any():
            cause = f"{scale.beyond}; if it marks a missing value, list it in missing_values"
            raise table.error(rows.start + int(wild.argmax()), name, cause)
        part[:] = scale.apply(part)
        if scale.unit not in RATES:
            bins = (part[part > -MAX_GAIN_DB] + MAX_GAIN_DB).astype(np.int64)
            counts += np.bincount(bins, minlength=len(counts))
    if counts.any():
        _doubt_levels(table, name, values, counts, scale.offset_db, doubts)
    return values


def _doubt_levels(
    table: Table,
    name: Name,
    values: np.ndarray,
    counts: np.ndarray,
    offset_db: float,
    doubts: list[str],
) -> None:
    levels = np.flatnonzero(counts) - MAX_GAIN_DB

    def rows_at(side: np.ndarray) -> int:
        return counts[(side + MAX_GAIN_DB).astype(np.int64)].sum()

    def oddness(side: np.ndarray) -> tuple[int, bool, int]:
        usual = np.isin(np.abs(np.ceil(side - offset_db)), _USUAL_MARKERS).all()
        return -len(side), bool(usual), -rows_at(side)

    steps = np.diff(levels)
    odd = levels[:0]
    if steps.size and steps.max() > _FAR_DB:
        odd = max(np.split(levels, [steps.argmax() + 1]), key=oddness)
    elif steps.size and names.is_power(table.heading(name)) and steps[-1] > _FAR_DB / 2:
        odd = levels[-1:][levels[-1:] > offset_db - 2]
    if 0 < len(odd) <= 2:  # A marker is one value. Many are a second kind of channel.
        for rows in slices(len(values)):
            if (found := (values[rows] >= odd[0]) & (values[rows] < odd[-1] + 1)).any():
                cause = (
                    f"is implausibly far from the other values ({rows_at(odd):,} in all); "
                    "if it marks a missing value, list it in missing_values"
                )
                doubts.append(table.warning(rows.start + int(found.argmax()), name, cause))
                break
    median = np.searchsorted(counts.cumsum(), counts.sum() / 2) - MAX_GAIN_DB
    if median < _DEAF_DB:
        doubts.append(
            f"{table.path}: column {table.title(name)} gives an SNR of about {median:g} dB; if it "
            "is a received power in dBm, set offset_db to minus the noise power in dBm"
        )

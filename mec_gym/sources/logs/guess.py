"""Guesses from its header what a log holds, for a first look at it."""

from pathlib import Path
from typing import Any

from mec_gym.sources.logs import names
from mec_gym.table.table import Table
from mec_gym.util import checks

_FOR_CHANNELS = {"column", "unit", "offset_db", "seconds_per_row", "missing", "missing_values"}
_FOR_ARRIVALS = {"count_column", "interval_s"}


def guess_options(
    path: Path, is_channel: bool | None, options: dict[str, Any]
) -> tuple[bool, dict[str, Any]]:
    """Whether a log is of a channel, and `options` with its value and time columns filled in."""
    if is_channel is None and options.keys() & (_FOR_CHANNELS | _FOR_ARRIVALS):
        is_channel = bool(options.keys() & _FOR_CHANNELS)
    timed = bool(options.keys() & {"time_column", "seconds_per_row"})
    if is_channel is False or ("column" in options and timed):
        return bool(is_channel), options
    named = [options.get(key) for key in ("column", "time_column", "device_column")]
    words = [name for name in named if name and isinstance(name, str)]
    table = Table(path, words, options.get("encoding"), options.get("decimal"))
    levels = (
        [name for name in table.header if names.is_snr(name)]
        or [name for name in table.header if names.is_power(name)]
        or [name for name in table.header if names.value_unit(name) not in (None, "unknown")]
    )
    if is_channel is None and not levels:
        return False, options
    guessed = {}
    if "column" not in options:
        guessed["column"] = _only(table, levels, "channel", "column")
    if not timed:
        times = [name for name in table.header if names.is_time(name)]
        guessed["time_column"] = _only(table, times, "time", "time_column or seconds_per_row")
    return True, guessed | options


def _only(table: Table, found: list[str], what: str, option: str) -> str:
    if len(found) == 1:
        return found[0]
    listed = checks.brief(found or table.header or list(range(1, table.width + 1)))
    raise table.line_error(f"which of the columns {listed} is the {what}? Give {option}")

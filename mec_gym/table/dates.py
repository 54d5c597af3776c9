"""Turns a column of dates or clock times into seconds.

The datetime module takes up to ten microseconds a cell. So the digits of the time of day are added
up in arrays, and it is given only what is left of a cell, which is the same all day.
"""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from mec_gym.table.column import MISSING, CellError, Column, Memo, split

CLOCK, LOCAL, ZONED = range(3)  # no date; a date; a date with a time zone
_KINDS = 4  # A moment is coded as microseconds * _KINDS + its kind.
_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
# Each field's limit, and its unit in microseconds.
_FIELDS = {"H": (24, 3600 * 10**6), "M": (60, 60 * 10**6), "S": (60, 10**6)}
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_TIME_OF_DAY = re.compile(r"(\d{1,2}):([0-5]\d):([0-5]\d)(?:[.,](\d+))?", re.ASCII)
_YEAR_FIRST = re.compile(
    r"(\d{4})[-./](\d{1,2})[-./](\d{1,2})[ T_]+(\d{1,2})[:.](\d\d)([:.]\d\d)?(.*)", re.ASCII
)
_USUAL_DIGITS = re.compile(
    rb"(?:\d{4}(?:[-./]\d\d?[-./]\d\d?|\d{4})[ T_]+)?(?P<H>\d\d|\d(?!\d))[:.]?(?P<M>\d\d)"
    rb"(?:[:.]?(?P<S>\d\d)(?:[.,](?P<f>\d+))?)?(?:[-+ Z].*)?"
)
_TWO_DIGITS = r"\d\d|(?<!\d)\d(?!\d)"


@dataclass(frozen=True)
class Dates:
    seconds: np.ndarray  # from the first row
    first: int  # in microseconds, from 1970 or from midnight
    kind: int


def _moment(cell: str, time_format: str | None) -> int:
    if time_format:
        moment = datetime.strptime(cell, time_format)
    elif match := _TIME_OF_DAY.fullmatch(cell):
        hour, minute, second, fraction = match.groups("")
        seconds = int(hour) * 3600 + int(minute) * 60 + int(second)
        microseconds = int(fraction[:6].ljust(6, "0"))
        return (seconds * 10**6 + microseconds) * _KINDS + CLOCK
    else:
        if match := _YEAR_FIRST.fullmatch(cell):
            year, month, day, hour, minute, second, rest = match.groups("")
            second = second.replace(".", ":")
            cell = f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}:{minute}{second}{rest}"
        moment = datetime.fromisoformat(re.sub(" ?(UTC|GMT)$", "Z", cell))
    offset = moment.utcoffset()
    since = moment.replace(tzinfo=None) - _EPOCH - (offset or timedelta())
    if time_format and not re.search("%[aAbBcdjmxyYG]", time_format):
        return (since + (_EPOCH - datetime(1900, 1, 1))) // _MICROSECOND * _KINDS + CLOCK
    return since // _MICROSECOND * _KINDS + (LOCAL if offset is None else ZONED)


def _digits_pattern(time_format: str | None) -> re.Pattern[bytes]:
    """Matches a cell, with groups on the digits of its time of day."""
    if not time_format:
        return _USUAL_DIGITS
    parts = {f"%{name}": f"(?P<{name}>{_TWO_DIGITS})" for name in _FIELDS}
    parts |= {f"%{name}": f"(?:{_TWO_DIGITS})" for name in "dmyI"}
    parts |= {"%f": r"(?P<f>\d{1,6})(?!\d)", "%Y": r"\d{4}", "%j": r"\d{3}", " ": r"\s+"}
    parts |= {f"%{name}": r"\D+" for name in "aAbBpZ"} | {"%z": r"(?:Z|[-+][\d:]+)", "%%": "%"}
    words = re.findall("%.|.", time_format.replace("%X", "%H:%M:%S"), re.S)
    return re.compile("".join(parts.get(word, re.escape(word)) for word in words).encode())


def _add_up(cells: np.ndarray, match: re.Match[bytes]) -> np.ndarray:
    """Move the time of day out of `cells`, rows of one shape, as microseconds.

    A field that is out of range stays in its cell, for the datetime module to judge.
    """
    total = np.zeros(len(cells), np.int64)
    for name in (name for name, text in match.groupdict().items() if text):
        start, end = match.span(name)
        digits = cells[:, start : min(end, start + 6)]
        limit, unit = _FIELDS.get(name) or (10**6, 10 ** (6 - digits.shape[1]))
        place_values = 10 ** np.arange(digits.shape[1], dtype=np.int64)[::-1]
        value = (digits - ord("0")) @ place_values
        total += np.where(value < limit, value * unit, 0)
        cells[value < limit, start:end] = ord("0")
    return total


def to_dates(column: Column, time_format: str | None) -> Dates:
    def parse(cell: str) -> int:
        if cell.lower() in MISSING:
            raise CellError("is no time; every row needs one")
        try:
            return _moment(cell, time_format)
        except (ValueError, re.error):
            raise CellError(
                f"does not match time_format {time_format!r}"
                if time_format
                else "is not seconds, hh:mm:ss or a date and time with the year first; "
                "give its time_format, such as '%d/%m/%Y %H:%M:%S'"
            ) from None

    memo = Memo(parse)
    seconds = np.empty(column.rows)
    coded = memo.convert([column[0].encode()], np.int64, range(1))
    first, kind = divmod(coded.item(), _KINDS)
    pattern = _digits_pattern(time_format)
    for rows, piece in column.pieces():
        try:
            coded = _convert(piece, pattern, memo)
        except CellError:  # Again, cell by cell, to name the first that is bad.
            coded = memo.convert(split(piece), np.int64, range(rows.start, rows.stop))
        if (unlike := coded % _KINDS != kind).any():
            cause = "differs from the first row in having a date or a time zone"
            raise CellError(cause, rows.start + int(unlike.argmax()))
        seconds[rows] = (coded // _KINDS - first) / 1e6
    return Dates(seconds, first, kind)


def _convert(piece: bytes, pattern: re.Pattern[bytes], memo: Memo) -> np.ndarray:
    """The coded moments of some cells. A cell's shape is its text with 0 for each digit."""
    text = np.frombuffer(piece, np.uint8)
    ends = np.flatnonzero(text == 0)
    shapes = split(piece.translate(_ZEROS))
    numbers = {shape: i for i, shape in enumerate(set(shapes))}
    which = np.fromiter(map(numbers.__getitem__, shapes), np.int64, len(shapes))
    coded = np.empty(len(shapes), np.int64)
    for shape, number in numbers.items():
        rows = np.flatnonzero(which == number)
        # With its zero byte, so that an empty cell has a width too.
        cells = text[ends[rows, None] + np.arange(-len(shape), 1, dtype=np.int64)]
        match = pattern.fullmatch(shape)
        within_day = _add_up(cells, match) if match else 0
        days = cells.view(f"S{len(shape) + 1}")[:, 0]
        changes = np.flatnonzero(np.append(True, days[1:] != days[:-1]))
        moments = memo.convert(days[changes].tolist(), np.int64, changes)
        coded[rows] = np.repeat(moments, np.diff(changes, append=len(rows))) + within_day * _KINDS
    return coded

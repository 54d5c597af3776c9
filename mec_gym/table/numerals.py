"""Turns a column's text into numbers, with a decimal point or comma and grouped digits."""

import re
from collections.abc import Collection

import numpy as np

from mec_gym.table.column import MISSING, CellError, Column, Memo, split
from mec_gym.util.jit import jit

_SPACE, _APOSTROPHE, _PLUS, _MINUS, _ZERO, _NINE, _E, _CAPITAL_E = b" '+-09eE"
_POWERS = np.array([float(10**n) for n in range(23)])  # all that a float holds exactly
# What `_parse` leaves to Python:
_LONG = np.inf  # a number of many digits
_TEXT = -np.inf  # no number
_LOOKALIKES = {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
_AMBIGUOUS = rb"[+-]?[1-9]\d{0,2}[.,]\d{3}\0"  # 1,234: decimals, or thousands?
_SURE = re.compile(rb"\0(?!%s)([-+\d ']*+[.,][-+\d.,eE]*+)(?=\0)" % _AMBIGUOUS)
_DOUBTFUL = re.compile(rb"\0" + _AMBIGUOUS)
_OTHER_MARK = {".": ",", ",": "."}
_GROUPS = {".": re.compile(rb"\.\d{3}[.,]\d"), ",": re.compile(rb",\d{3}[.,]\d")}
NUMBER = re.compile(
    r"[-+\u2212]?(\d++[.,]?\d*+|[.,]\d+|\d{1,3}([.,'\s\u2019]\d{3})+([.,]\d*)?)([eE][+-]?\d+)?"
)


@jit
def _parse(text: np.ndarray, mark: int, group: int, out: np.ndarray) -> None:
    """`group` is the mark that may separate thousands, or -1. A space or apostrophe always may."""
    at = 0
    for row in range(len(out)):
        if text[at] == 0 or (text[at] == _MINUS and text[at + 1] == 0):
            out[row] = np.nan
            at += 1 if text[at] == 0 else 2
            continue
        sign = -1.0 if text[at] == _MINUS else 1.0
        at += text[at] == _MINUS or text[at] == _PLUS
        value = 0.0  # of the digits, without the decimal mark
        scale = 0  # the power of ten that it is multiplied by
        digits = groups = 0
        run = 0  # digits in this group
        point = False
        valid = True
        while True:
            code = np.int64(text[at])
            if _ZERO <= code <= _NINE:
                value = 10 * value + (code - _ZERO)
                digits += 1
                run += 1
                if point:
                    scale -= 1
            elif not point and (code == group or code == _SPACE or code == _APOSTROPHE):  # noqa: SIM109
                leading = 1 <= run <= 3 and value >= _POWERS[run - 1]
                valid = valid and (run == 3 if groups else leading)
                groups += 1
                run = 0
            else:
                valid = valid and (point or not groups or run == 3)
                if point or code != mark:
                    break
                point = True
            at += 1
        if code == _E or code == _CAPITAL_E:  # noqa: SIM109
            at += 1
            direction = -1 if text[at] == _MINUS else 1
            at += text[at] == _MINUS or text[at] == _PLUS
            valid = valid and text[at] != 0
            exponent = 0
            while _ZERO <= text[at] <= _NINE:
                exponent = min(10 * exponent + int(text[at] - _ZERO), 10**9)
                at += 1
            scale += direction * exponent
        if not (valid and digits and text[at] == 0):
            out[row] = _TEXT
            while text[at]:
                at += 1
        elif value >= 2.0**53 or abs(scale) >= len(_POWERS):
            out[row] = _LONG
        else:  # Both operands are exact, so this rounds as float() does.
            out[row] = sign * (value / _POWERS[-scale] if scale < 0 else value * _POWERS[scale])
        at += 1


def _decimal_mark(column: Column, european: bool) -> str:
    """The column's decimal mark, unless its cells could be read in two ways."""
    text = column.text
    if b"," not in text and not (b"." in text and (european or _GROUPS["."].search(text))):
        return "."
    if sure := _SURE.search(text):
        cell = sure[1].decode()
        last = max(".,", key=cell.rfind)
        return last if cell.count(last) == 1 else _OTHER_MARK[last]
    # Every marked cell is like 1.234. That is plain English unless the file is a European one.
    first = _DOUBTFUL.search(text)
    doubtful: bytes | None = b","
    if european:
        doubtful = rb"\." if re.search(rb"\0[+-]?\d+\0", text) else None
    if doubtful and (found := re.search(rb"\0[+-]?\d+%s\d{3}\0" % doubtful, text)):
        cause = "may have decimals or a thousands separator; set decimal to ',' or '.'"
        raise CellError(cause, column.row_at(found.start()))
    return "," if first and b"," in first[0] else "."


def to_numbers(
    column: Column, decimal: str | None, european: bool, missing: Collection[str] = ()
) -> np.ndarray:
    """Floats, with NaN for a missing value. `missing` has more words for one, in lower case."""
    if not column.text.isascii():
        text = column.text
        for odd, usual in _LOOKALIKES.items():
            text = text.replace(odd.encode(), usual.encode())
        column = Column(text)
    mark = decimal or _decimal_mark(column, european)
    other = _OTHER_MARK[mark]
    # Without proof of grouping, the 1,234 beside a 1.5 may be a slip of the hand.
    grouped = other.encode() in column.text and (decimal or _GROUPS[other].search(column.text))

    def no_number(cell: str) -> float:
        if cell.lower() in MISSING or cell.lower() in missing:
            return np.nan
        if other in cell and NUMBER.fullmatch(cell):
            raise CellError(f"has a {other!r} but the decimal mark is {mark!r}; use only that mark")
        raise CellError("is not a plain number; correct it or remove the row")

    memo = Memo(no_number)
    values = np.empty(column.rows)
    to_point = bytes.maketrans(mark.encode(), b".")
    separators = f" '{other}".encode()
    for rows, piece in column.pieces():
        part = values[rows]
        _parse(np.frombuffer(piece, np.uint8), ord(mark), ord(other) if grouped else -1, part)
        words = np.flatnonzero(part == _TEXT)
        long = np.flatnonzero(part == _LONG)
        if words.size:
            cells = split(piece)
            chosen = [cells[row] for row in words.tolist()]
            part[words] = memo.convert(chosen, np.float64, rows.start + words)
        if long.size:
            cells = split(piece.translate(to_point, separators))
            part[long] = [float(cells[row]) for row in long.tolist()]
            if np.isinf(part).any():
                raise CellError("is too large", rows.start + int(np.isinf(part).argmax()))
    return values

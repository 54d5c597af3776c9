"""Finds a delimited file's header and delimiter, by the columns' names or by the rows' shape."""

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mec_gym.table.column import MISSING, LineError
from mec_gym.util import checks

NO_HEADER = "the file has no header; give its columns by number, counting from 1"
_HEADER_LINES = 100  # The header is looked for among this many,
_HEADER_BYTES = 2**20  # or fewer if they are long.
_HEADER_WIDTH = 100_000  # bytes that are read of each
_VALUE_WIDTH = 100  # characters of a cell that show whether it is a value
# A lone column goes with the first, which leaves a decimal comma in one piece.
_DELIMITERS = ";\t,|"
_NUMBER = r"[-+\u2212]?[.,]?\d[\d.,]*([eE][-+]?\d+)?"
_VALUE = re.compile(rf"{_NUMBER}|[^,;|\t]*(\d:\d\d|\d[-./]\d\d?[-./]\d)[^,;|\t]*(,\d+)?")


@dataclass(frozen=True)
class Header:
    """A line, split. Unless it is `named`, it is the first row of a file that has no header."""

    cells: list[str]
    delimiter: str
    line: int
    offset: int  # in bytes
    named: bool = True


class _Split(NamedTuple):
    """The first lines under one delimiter."""

    rows: list[Header]
    width: int  # the most usual among the rows of values
    score: int


def plain(name: str) -> str:
    """A column's name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()


def loose(name: str) -> str:
    """Also without punctuation, such as the mark that makes a header a comment."""
    return re.sub(r"\W+", "", plain(name)) or plain(name)


def _lines(data: bytes, delimiter: str, count: int = _HEADER_LINES) -> Iterator[Header]:
    offset = seen = 0
    for line, content in enumerate(itertools.islice(io.BytesIO(data), count), 1):
        text = content[:_HEADER_WIDTH].decode(errors="ignore").rstrip("\n")
        if delimiter == " ":
            text = text.replace("\t", " ").strip()
        row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        if any(cells := [cell.strip() for cell in row]):
            yield Header(cells, delimiter, line, offset)
        offset += len(content)
        seen += len(text)
        if seen > _HEADER_BYTES:
            return


def _as_header(row: Header) -> Header:
    """Without a comment's mark in front, or empty cells at the end."""
    cells = row.cells
    if row.delimiter == " " and cells[0] in ("#", "%"):
        cells = cells[1:]
    width = len(cells)
    while width and not plain(cells[width - 1]):
        width -= 1
    return replace(row, cells=cells[:width])


def _is_value(cell: str) -> bool:
    return _VALUE.fullmatch(cell[:_VALUE_WIDTH]) is not None


def _is_data(row: Header) -> bool:
    if re.match("[#%]( |$)", row.cells[0]):
        return False
    words = " ".join(row.cells).split()  # A row with the wrong delimiter is not a title.
    return any(map(_is_value, row.cells)) or all(map(_is_value, words))


def by_names(data: bytes, names: Sequence[str], optional: Sequence[str]) -> Header | None:
    """The line that has all of `names`, and the most of `optional`."""
    marked = [row for delimiter in _DELIMITERS for row in _lines(data, delimiter)]
    spaced = list(_lines(data, " "))
    # Any sentence splits at spaces, so such a header must fit the row below it.
    fitting = [
        row
        for row, below in itertools.pairwise(spaced)
        if len(_as_header(row).cells) == len(below.cells) and _is_data(below)
    ]
    found: dict[tuple[int, ...], Header] = {}
    forms: list[tuple[list[Header], Callable[[str], str]]] = [
        (marked, plain),
        (marked, loose),
        (fitting, loose),
    ]
    for rank, (rows, form) in enumerate(forms):
        needed = set(map(form, names))
        liked = set(map(form, optional))
        for row in rows:
            cells = set(map(form, row.cells))
            if needed <= cells and (needed or liked & cells):
                # The widest wins, in case a title is just a column's name.
                width = sum(1 for cell in row.cells if cell)
                merit = (len(liked & cells), -rank, width, -row.line)
                found.setdefault(merit, row)
    return _as_header(found[max(found)]) if found else None


def _best_split(data: bytes, decimal: str | None) -> _Split | None:
    """By the delimiter that gives the most rows of values. Of equals, the first wins."""
    best: _Split | None = None
    for delimiter in ";\t| ,":
        rows = list(_lines(data, delimiter, 2 * _HEADER_LINES))
        counted = [row for row in rows if _is_data(row)]
        if delimiter == " " and best and best.width > 1:  # A title such as "Drive 5" is no reason.
            counted = [row for row in counted if _is_value(row.cells[0])]
        if not counted:
            continue
        widths = Counter(len(row.cells) for row in counted)
        count, width = max((count, width) for width, count in widths.items())
        if delimiter == " " and not all(_spaces_divide(r) for r in rows[-3:] if _is_data(r)):
            continue
        may_be_decimals = delimiter == "," and width == 2 and best and best.width == 1
        if may_be_decimals and (decimal == "," or _has_one_heading(rows)):
            continue  # "1,5" is one number.
        score = 2 * count if width > 1 else count
        if best is None or score > best.score:
            best = _Split(rows, width, score)
    return best


def _has_one_heading(rows: list[Header]) -> bool:
    return not _is_data(rows[0]) and all(len(row.cells) == 1 or _is_data(row) for row in rows)


def by_shape(data: bytes, decimal: str | None) -> Header | None:
    """The header is the words above the rows of values."""
    split = _best_split(data, decimal)
    if split is None:
        return None
    width = split.width
    rows = [row for row in split.rows if len(row.cells) > 1 or width == 1 or _is_data(row)]
    # A title may have a number in it, but a row of the full width with one is never passed over.
    first = next(
        i
        for i, row in enumerate(rows)
        if _is_data(row) and (len(row.cells) >= width or _VALUE.match(row.cells[0][:_VALUE_WIDTH]))
    )
    filled = len(_as_header(rows[first]).cells)
    while first and any(cell.lower() in MISSING for cell in rows[first - 1].cells if cell):
        if len(rows[first - 1].cells) != width:
            break
        first -= 1
    for row in map(_as_header, reversed(rows[:first])):
        if filled <= len(row.cells) <= width and not _is_data(row):
            return row
    return replace(rows[first], named=False)


def _spaces_divide(row: Header) -> bool:
    """False where spaces only follow another delimiter, or stand between a date and its time."""
    text = " ".join(row.cells)
    numbers = [cell for cell in row.cells if re.fullmatch(_NUMBER, cell)]
    return bool(numbers) and not re.search(r"[;|]|, | ,|,\D|\D,", text)


def lacking(data: bytes, names: Sequence[str], decimal: str | None) -> LineError:
    """Why no line has all of `names`."""
    if not data.strip():
        return LineError(1, "the file is empty")
    header = by_shape(data, decimal)
    if header and not header.named:
        return LineError(header.line, NO_HEADER)
    if header is None:
        rows = (row for delimiter in _DELIMITERS for row in _lines(data, delimiter))
        header = max(rows, key=lambda row: len(row.cells), default=Header([], ",", 1, 0))
    if not names:
        return LineError(header.line, "there are no rows of numbers or times")
    absent = next((n for n in names if loose(n) not in map(loose, header.cells)), None)
    if absent is None:
        return LineError(header.line, "the header does not fit the row below it; correct one")
    return unknown_column(header, absent)


def unknown_column(header: Header, name: str) -> LineError:
    hint = "" if name.isascii() else " (if the file is not Unicode, give its encoding)"
    return LineError(header.line, checks.unknown("column", name, filter(None, header.cells)) + hint)

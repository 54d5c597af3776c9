"""Finds a delimited file's header and delimiter, by the columns' names or by the rows' shape."""

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from mec_gym.table.column import MISSING, LineError
from mec_gym.util import checks

NO_HEADER = "the file has no header; give its columns by number, counting from 1"
_HEADER_LINES = 100  # The header is looked for among this many.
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


def plain(name: str) -> str:
    """A column's name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()


def loose(name: str) -> str:
    """Also without punctuation, such as the mark that makes a header a comment."""
    return re.sub(r"\W+", "", plain(name)) or plain(name)


def _lines(data: bytes, delimiter: str, count: int = _HEADER_LINES) -> Iterator[Header]:
    offset = 0
    for line, content in enumerate(itertools.islice(io.BytesIO(data), count), 1):
        text = content[:100_000].decode(errors="ignore").rstrip("\n")
        if delimiter == " ":
            text = text.replace("\t", " ").strip()
        row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        if any(cells := [cell.strip() for cell in row]):
            yield Header(cells, delimiter, line, offset)
        offset += len(content)


def _as_header(row: Header) -> Header:
    cells = row.cells[row.delimiter == " " and row.cells[0] in ("#", "%") :]
    width = max((i + 1 for i, cell in enumerate(cells) if plain(cell)), default=0)
    return replace(row, cells=cells[:width])


def _is_data(row: Header) -> bool:
    if re.match("[#%]( |$)", row.cells[0]):
        return False
    words = " ".join(row.cells).split()  # A row with the wrong delimiter is not a title.
    return any(map(_VALUE.fullmatch, row.cells)) or all(map(_VALUE.fullmatch, words))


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
    found = []
    forms: list[tuple[list[Header], Callable[[str], str]]] = [
        (marked, plain),
        (marked, loose),
        (fitting, loose),
    ]
    for rank, (rows, form) in enumerate(forms):
        needed, liked = set(map(form, names)), set(map(form, optional))
        for row in rows:
            cells = set(map(form, row.cells))
            if needed <= cells and (needed or liked & cells):
                # The widest wins, in case a title is just a column's name.
                widest = -sum(map(bool, row.cells))
                found.append(((-len(liked & cells), rank, widest, row.line), row))
    return _as_header(min(found, key=lambda item: item[0])[1]) if found else None


def by_shape(data: bytes, decimal: str | None) -> Header | None:
    """Split where that gives the most rows of values. The header is the words above them."""
    best: tuple[tuple[int, int], list[Header], int] | None = None
    for rank, delimiter in enumerate(";\t| ,"):
        rows = list(_lines(data, delimiter, 2 * _HEADER_LINES))
        counted = list(filter(_is_data, rows))
        if delimiter == " " and best and best[2] > 1:  # A title such as "Drive 5" is no reason.
            counted = [row for row in counted if _VALUE.fullmatch(row.cells[0])]
        if not (widths := Counter(len(row.cells) for row in counted)):
            continue
        width, count = max(widths.items(), key=lambda item: item[::-1])
        if delimiter == " " and not all(_spaces_divide(r) for r in rows[-3:] if _is_data(r)):
            continue
        # "1,5" is one number if the decimal mark, or a header of one word, says so.
        lone = decimal == "," or (len(rows[0].cells) == 1 and not _is_data(rows[0]))
        if delimiter == "," and width == 2 and lone and best and best[2] == 1:
            above = [row for row in rows if not _is_data(row)]
            if decimal == "," or all(len(row.cells) == 1 for row in above):
                continue
        score = (count * (1 + (width > 1)), -rank)
        if best is None or score > best[0]:
            best = score, rows, width
    if best is None:
        return None
    _, rows, width = best
    rows = [row for row in rows if len(row.cells) > 1 or width == 1 or _is_data(row)]
    # A title may have a number in it, but a row of the full width with one is never passed over.
    first = next(
        i
        for i, row in enumerate(rows)
        if _is_data(row) and (len(row.cells) >= width or _VALUE.match(row.cells[0]))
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

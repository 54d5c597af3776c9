"""Reads named columns from a CSV file, whatever its encoding, delimiter and decimal mark."""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from mec_gym.util import checks
from mec_gym.util.files import read_text

SIZE_LIMIT = 64 * 2**20
_HEADER_LINES = 100  # The header is looked for among this many.
_DAYS = (36526, 73051)  # The years 2000 to 2099, as a spreadsheet counts days.
_MISSING = {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # 1,234: decimals, or thousands?
_TIME_OF_DAY = re.compile(r"(\d{1,2}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_YEAR_FIRST = re.compile(
    r"(\d{4})[-./](\d{1,2})[-./](\d{1,2})[ T_]+(\d{1,2})[:.](\d\d)[:.](\d\d)(.*)", re.ASCII
)


def _plain(name: str) -> str:
    """A column's name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()


def _rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with its line number."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                if reader.line_num > line and any(c.count(delimiter) >= len(row) > 1 for c in row):
                    raise csv.Error("a quotation mark opens and swallows the rows below")
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}") from None


def _is_comment(row: list[str], width: int) -> bool:
    """A full row that starts like ``#DIV/0!`` or ``#2`` is data."""
    return row[0].lstrip().startswith("#" if len(row) < width else "# ")


class Table:
    """The cells of the columns `names`. Errors give the file, the line and the cause."""

    def __init__(
        self, path: Path, names: Sequence[str], encoding: str | None, decimal: str | None
    ) -> None:
        for name, value in [*(("a column name", n) for n in names), ("encoding", encoding or "")]:
            if not isinstance(value, str):
                raise ValueError(f"{name} must be text, got {checks.brief(value)}")
        self.path = path
        self._decimal = (
            decimal if decimal is None else checks.choice("decimal", decimal, (".", ","))
        )
        text, self.guessed_code_page = read_text(path, SIZE_LIMIT, encoding)
        self._delimiter, header_line, header = self._find_header(text, names)
        plain = [_plain(cell) for cell in header]
        for name in names:
            if plain.count(_plain(name)) > 1:
                raise self._at(header_line, f"two columns are named {name!r}; rename one")
        width = max(i + 1 for i, cell in enumerate(plain) if cell)
        columns = {name: plain.index(_plain(name)) for name in names}
        self.lines: list[int] = []
        self.cells: dict[str, list[str]] = {name: [] for name in names}
        for line, row in _rows(text, self._delimiter, path):
            if line <= header_line or row == header or _is_comment(row, width):
                continue
            if len(row) < width or any(cell.strip() for cell in row[width:]):
                hint = "; with decimal commas, separate the columns by ';'" * (
                    len(row) > width and self._delimiter == ","
                )
                raise self._at(line, f"{len(row)} cells, but the header has {width}{hint}")
            self.lines.append(line)
            for name, column in columns.items():
                self.cells[name].append(row[column].strip())
        if not self.lines:
            raise self._at(header_line, "there are no rows below the header")

    def _find_header(self, text: str, names: Sequence[str]) -> tuple[str, int, list[str]]:
        """The delimiter, line and cells of the first row that has all of the names."""
        wanted = {_plain(name) for name in names}
        found, widest = [], (1, [""])
        lines = itertools.islice(io.StringIO(text), _HEADER_LINES)
        # A lone column goes with the first delimiter, which leaves a decimal comma in one piece.
        for (line, content), delimiter in itertools.product(enumerate(lines, 1), ";\t,|"):
            cells = next(
                csv.reader([content[:100_000]], delimiter=delimiter, skipinitialspace=True)
            )
            if wanted <= {_plain(cell) for cell in cells}:
                found.append((-sum(bool(cell.strip()) for cell in cells), line, delimiter, cells))
            filled = [cell.strip() for cell in cells if re.search(r"[^\W\d_]", cell)]
            if len(filled) > sum(map(bool, widest[1])):
                widest = line, filled
        if found:  # The widest wins, in case a title is just a column's name.
            _, line, delimiter, cells = min(found, key=lambda item: item[:2])
            return delimiter, line, cells
        if not text.strip():
            raise self._at(1, "the file is empty")
        line, cells = widest
        absent = next((n for n in names if _plain(n) not in map(_plain, cells)), names[0])
        hint = "" if absent.isascii() else " (if the file is not Unicode, give its encoding)"
        raise self._at(line, checks.unknown("column", absent, cells) + hint)

    def _at(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {cause}")

    def error(self, row: int, name: str, cause: str) -> ValueError:
        cell = checks.brief(self.cells[name][row])
        return self._at(self.lines[row], f"{cell} in column {name!r} {cause}")

    def is_missing(self, name: str) -> np.ndarray:
        return np.array([cell.lower() in _MISSING for cell in self.cells[name]])

    def _decimal_mark(self, name: str, cells: list[str]) -> str:
        """The column's decimal mark, unless its cells could be read in two ways."""
        if self._decimal:
            return self._decimal
        marked = [(row, c) for row, c in enumerate(cells) if "," in c or "." in c]
        sure = next((cell for _, cell in marked if not _GROUPED.fullmatch(cell)), None)
        if sure is not None:
            return "," if "," in sure else "."
        # Every marked cell is like 1.234. That is plain English unless the file is a European one.
        for row, cell in marked:
            if ("," in cell) != (self._delimiter == ";") and (
                "," in cell or len(marked) < sum(map(bool, cells))
            ):
                cause = "may have decimals or a thousands separator; set decimal to ',' or '.'"
                raise self.error(row, name, cause)
        return "," if marked and "," in marked[0][1] else "."

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN where a value is missing."""
        cells = [
            "" if missing else cell.replace("\u2212", "-")
            for cell, missing in zip(self.cells[name], self.is_missing(name), strict=True)
        ]
        mark = self._decimal_mark(name, cells)
        other = "," if mark == "." else "."
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if not cell:
                continue
            if not _NUMBER.fullmatch(cell):
                raise self.error(row, name, "is not a plain number; correct it or remove the row")
            if other in cell:
                cause = f"has a {other!r} but the decimal mark is {mark!r}; use only that mark"
                raise self.error(row, name, cause)
            values[row] = float(cell.replace(",", "."))
            if math.isinf(values[row]):
                raise self.error(row, name, "is too large")
        return values

    def seconds(self, name: str, time_format: str | None) -> tuple[np.ndarray, bool]:
        """A column of seconds or of dates and times, and whether it was the latter."""
        missing = self.is_missing(name)
        if missing.any():
            raise self.error(int(missing.argmax()), name, "is no time; every row needs one")
        if time_format is None and _NUMBER.fullmatch(self.cells[name][0]):
            values = self.numbers(name)
            steps = np.diff(np.unique(values))
            if steps.size and _DAYS[0] < values.min() < _DAYS[1] and np.median(steps) < 9e-4:
                cause = (
                    "looks like a spreadsheet's day number; save it as a date, or as seconds from 0"
                )
                raise self.error(0, name, cause)
            return values, False
        moments = []
        for row, cell in enumerate(self.cells[name]):
            try:
                moments.append(_moment(cell, time_format))
            except (ValueError, TypeError, re.error):
                cause = (
                    f"does not match time_format {time_format!r}"
                    if time_format
                    else "is not seconds, hh:mm:ss or a date and time with the year first; "
                    "give its time_format, such as '%d/%m/%Y %H:%M:%S'"
                )
                raise self.error(row, name, cause) from None
            if (moments[-1].tzinfo is None) != (moments[0].tzinfo is None):
                raise self.error(row, name, "differs from the first row in having a time zone")
        return np.array([(moment - moments[0]).total_seconds() for moment in moments]), True


def _moment(cell: str, time_format: str | None) -> datetime:
    if time_format:
        return datetime.strptime(cell, time_format)
    if match := _TIME_OF_DAY.fullmatch(cell):
        seconds = int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3].replace(",", "."))
        return datetime.fromtimestamp(seconds, UTC)
    if match := _YEAR_FIRST.fullmatch(cell):
        cell = "{}-{:0>2}-{:0>2}T{:0>2}:{}:{}{}".format(*match.groups())
    return datetime.fromisoformat(cell)

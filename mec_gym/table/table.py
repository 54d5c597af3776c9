"""A file's columns, by name or by number. Errors give the file, the line and the cause."""

import numbers
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.table import delimited, header, json_lines
from mec_gym.table.column import CellError, Column, LineError, first_over, slices, split
from mec_gym.table.dates import Dates, to_dates
from mec_gym.table.numerals import to_numbers
from mec_gym.util import checks
from mec_gym.util.files import read_utf8

SIZE_LIMIT = 64 * 2**20
LINE_LIMIT = 8 * 2**20  # A line of JSON takes up to 30 times its size as objects.
CELL_LIMIT = 10_000  # bytes, in a column that is read
Name = str | int  # a column's name, or its number from 1
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def check_name(name: Any) -> Name:
    if isinstance(name, bool) or not isinstance(name, str | numbers.Integral):
        raise ValueError(f"a column must be a name or a number, got {checks.brief(name)}")
    if not isinstance(name, str) and int(name) < 1:
        raise ValueError(f"columns are numbered from 1, got {name}")
    return name if isinstance(name, str) else int(name)


def _check_lines(data: bytes) -> None:
    if (start := first_over(data, b"\n", LINE_LIMIT)) is not None:
        raise LineError(
            data.count(b"\n", 0, start) + 1,
            f"the line is over the limit of {LINE_LIMIT // 2**20} MiB; give each row, or each "
            "JSON object, a line of its own",
        )


class Table:
    """Made in two steps: the header is found, and then `load` takes the columns that are needed.

    The header is the line that has all of `names`, and the most of `optional`. If neither gives a
    name, it is found by the shape of the rows, and the file need not have one.
    """

    def __init__(
        self,
        path: Path,
        names: Sequence[Name] = (),
        encoding: str | None = None,
        decimal: str | None = None,
        optional: Sequence[str] = (),
    ) -> None:
        names = [check_name(name) for name in names]
        if not isinstance(encoding, str | None):
            raise ValueError(f"encoding must be text, got {checks.brief(encoding)}")
        self.path = path
        self.rows = 0
        if decimal is not None:
            checks.choice("decimal", decimal, (".", ","))
        self._decimal = decimal
        self._data, self.guessed_code_page = read_utf8(path, SIZE_LIMIT, encoding)
        self._columns: dict[int, Column] = {}
        self._is_row = np.zeros(0, np.uint8)  # a bit for each line
        with self._naming_faults():
            _check_lines(self._data)
            is_json = json_lines.is_json(self._data)
            self._json = json_lines.JsonLines(self._data) if is_json else None
            self._header = self._json.header if self._json else self._find_header(names, optional)
        self.width = len(self._header.cells)
        self.header = self._header.cells if self._header.named else []
        self._places: dict[tuple[Any, str], list[int]] = {}
        for place, cell in enumerate(self.header):
            for form in (header.plain, header.loose):
                self._places.setdefault((form, form(cell)), []).append(place)
        for name in names:
            self._place(name)

    def _find_header(self, names: Sequence[Name], optional: Sequence[str]) -> header.Header:
        words = [name for name in names if isinstance(name, str)]
        found = header.by_names(self._data, words, optional) if words or optional else None
        if found is None and not words:
            found = header.by_shape(self._data, self._decimal)
        if found is None:
            raise header.lacking(self._data, words, self._decimal)
        lone = set(names) == {1} and not found.named and self._decimal is None
        if lone and found.delimiter == "," and len(found.cells) == 2:
            whole, fraction = found.cells
            if whole.lstrip("+-").isdecimal() and fraction.isdecimal():
                raise LineError(
                    found.line,
                    f"'{whole},{fraction}' may be one number or two; set decimal to ',' for one "
                    "or '.' for two",
                )
        return found

    @contextmanager
    def _naming_faults(self, name: Name = "") -> Iterator[None]:
        try:
            yield
        except LineError as error:
            raise self.line_error(error.cause, error.line) from None
        except CellError as error:
            raise self.error(error.row, name, error.cause) from None

    @property
    def form(self) -> str:
        """How the file was split, in words."""
        if self._json:
            return "JSON Lines"
        cells = f"{self.width} columns between {_DELIMITERS[self._header.delimiter]}"
        above = f"header on line {self._header.line}" if self.header else "no header"
        return f"{cells if self.width > 1 else 'one column'}, {above}"

    def find(self, name: Name) -> int | None:
        """A column's number, if the file has it."""
        if not isinstance(name, str):
            return name if name <= self.width else None
        for form in (header.plain, header.loose):
            places = self._places.get((form, form(name)), [])
            if len(places) > 1:
                raise self.line_error(f"two columns are named {name!r}; rename one")
            if places:
                return places[0] + 1
        return None

    def _place(self, name: Name) -> int:
        if number := self.find(name):
            return number - 1
        if not isinstance(name, str):
            raise self.line_error(f"there is no column {name}; the last is {self.width}")
        if not self.header and not self._json:
            raise self.line_error(header.NO_HEADER)
        raise self.line_error(header.unknown_column(self._header, name).cause)

    def _column(self, name: Name) -> Column:
        return self._columns[self._place(name)]

    def heading(self, name: Name) -> str:
        """A column's name as the file has it; empty if it has none."""
        return self.header[self._place(name)] if self.header else ""

    def title(self, name: Name) -> str:
        """What messages call a column."""
        text = name if isinstance(name, str) else self.heading(name)
        return checks.brief(text or name)

    def load(self, names: Iterable[Name]) -> None:
        """Split the rows, keep these columns, and let go of the rest."""
        places = sorted({self._place(name) for name in names})
        data = self._data
        self._data = b""
        with self._naming_faults():
            if self._json:
                columns, self._is_row = self._json.split_rows(data, places)
            else:
                columns, self._is_row = delimited.split_rows(data, self._header, places)
        self._columns = dict(zip(places, columns, strict=True))
        self.rows = columns[0].rows
        if not self.rows:
            raise self.line_error("there are no rows below the header")
        for place, column in self._columns.items():
            if (start := first_over(column.text, b"\0", CELL_LIMIT)) is not None:
                cause = f"is over the limit of {CELL_LIMIT:,} bytes for a cell; shorten it"
                raise self.error(column.row_at(start - 1), place + 1, cause)

    def keep(self, mask: np.ndarray) -> None:
        """Leave out the rows where `mask` is false."""
        if mask.all():
            return
        for place, column in self._columns.items():
            self._columns[place] = column.keep(mask)
        bits = np.unpackbits(self._is_row).view(np.bool_)
        bits[bits.copy()] = mask
        self._is_row = np.packbits(bits)
        self.rows = int(np.count_nonzero(mask))

    def release(self, but: Iterable[Name]) -> None:
        """Free the text of the other columns."""
        self._columns = {place: self._columns[place] for place in map(self._place, but)}

    def line(self, row: int) -> int:
        for part in slices(len(self._is_row)):
            lines = np.flatnonzero(np.unpackbits(self._is_row[part]))
            if row < len(lines):
                return 8 * part.start + int(lines[row])
            row -= len(lines)
        raise IndexError(row)

    def line_error(self, cause: str, line: int | None = None) -> ValueError:
        """By default, about the header's line."""
        return ValueError(f"{self.path}, line {line or self._header.line}: {cause}")

    def error(self, row: int, name: Name, cause: str) -> ValueError:
        cell = checks.brief(self.cell(row, name))
        return self.line_error(f"{cell} in column {self.title(name)} {cause}", self.line(row))

    def warning(self, row: int, name: Name, cause: str) -> str:
        return str(self.error(row, name, cause))

    def cell(self, row: int, name: Name) -> str:
        return self._column(name)[row]

    def cells(self, name: Name) -> list[str]:
        """For a short file."""
        return [cell.decode() for cell in split(self._column(name).text[1:])]

    def first_values(self, name: Name) -> list[str]:
        """A few distinct cells from the top, as examples."""
        _, piece = next(self._column(name).pieces())
        distinct = list(dict.fromkeys(split(piece)))
        return [cell.decode() for cell in distinct[:3]]

    def is_constant(self, name: Name) -> bool:
        first = self.cell(0, name).encode() + b"\0"
        pieces = self._column(name).pieces()
        return all(piece == first * (rows.stop - rows.start) for rows, piece in pieces)

    def map(self, name: Name, function: Callable[[str], Any], dtype: type) -> np.ndarray:
        """`function` of each cell. It may raise `CellError`. Repeats are remembered."""
        with self._naming_faults(name):
            return self._column(name).map(function, dtype)

    def numbers(self, name: Name, missing: Collection[str] = ()) -> np.ndarray:
        """A column as floats, with NaN where a value is missing or one of the words `missing`."""
        european = self._header.delimiter == ";"
        with self._naming_faults(name):
            return to_numbers(self._column(name), self._decimal, european, missing)

    def dates(self, name: Name, time_format: str | None) -> Dates:
        with self._naming_faults(name):
            return to_dates(self._column(name), time_format)

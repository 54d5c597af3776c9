"""One column's text, held as a single string: an object for each cell would take gigabytes."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_PIECE = 2**17  # bytes of text, or entries of an array
_MEMO = 2**18  # entries
MISSING = {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none"}


class CellError(Exception):
    """Why a cell cannot be read. `Table` adds the file, the line and the cell's text."""

    def __init__(self, cause: str, row: int = -1) -> None:
        super().__init__(cause)
        self.cause = cause
        self.row = row


class LineError(Exception):
    """Why a line cannot be read. `Table` adds the file."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line
        self.cause = cause


class Memo(dict[bytes, Any]):
    """Calls a function once for each distinct cell, within a bounded memory."""

    def __init__(self, function: Callable[[str], Any]) -> None:
        self._function = function

    def __missing__(self, cell: bytes) -> Any:
        if len(self) > _MEMO:
            self.clear()
        value = self[cell] = self._function(cell.decode())
        return value

    def convert(self, cells: list[bytes], dtype: type, rows: range | np.ndarray) -> np.ndarray:
        """`rows` has each cell's row, for an error."""
        left = iter(cells)
        try:
            return np.fromiter(map(self.__getitem__, left), dtype, len(cells))
        except CellError as error:
            unread = sum(1 for _ in left)
            raise CellError(error.cause, int(rows[-1 - unread])) from None


def split(piece: bytes) -> list[bytes]:
    return piece[:-1].split(b"\0")


def first_over(text: bytes, separator: bytes, limit: int) -> int | None:
    """Where the first run of over `limit` bytes between separators starts, if there is one."""
    start = 0
    while len(text) - start > limit:
        last = text.rfind(separator, start, start + limit + 1)
        if last < 0:
            return start
        start = last + 1
    return None


def slices(count: int) -> Iterator[slice]:
    """Covers an array in parts, so that the temporaries of a calculation stay small."""
    return (slice(start, start + _PIECE) for start in range(0, count, _PIECE))


class Column:
    """`text` is UTF-8. It has a zero byte at its start and after each cell."""

    def __init__(self, text: bytes) -> None:
        self.text = text
        self.rows = text.count(b"\0") - 1

    def pieces(self) -> Iterator[tuple[slice, bytes]]:
        """Runs of whole cells, each ended by a zero byte, and their rows."""
        start = 1
        row = 0
        while start < len(self.text):
            end = self.text.index(b"\0", min(start + _PIECE, len(self.text) - 1)) + 1
            piece = self.text[start:end]
            count = piece.count(b"\0")
            yield slice(row, row + count), piece
            start = end
            row += count

    def __getitem__(self, row: int) -> str:
        rows, piece = next((rows, piece) for rows, piece in self.pieces() if row < rows.stop)
        return split(piece)[row - rows.start].decode()

    def row_at(self, position: int) -> int:
        """The row of the cell that follows the zero byte at `position`."""
        return self.text.count(b"\0", 0, position)

    def map(self, function: Callable[[str], Any], dtype: type) -> np.ndarray:
        memo = Memo(function)
        values: np.ndarray = np.empty(self.rows, dtype)
        for rows, piece in self.pieces():
            values[rows] = memo.convert(split(piece), dtype, range(rows.start, rows.stop))
        return values

    def keep(self, mask: np.ndarray) -> "Column":
        kept = [b"\0"]
        for rows, piece in self.pieces():
            codes = np.frombuffer(piece, np.uint8)
            sizes = np.diff(np.flatnonzero(codes == 0), prepend=-1)
            kept.append(codes[np.repeat(mask[rows], sizes)].tobytes())
        return Column(b"".join(kept))

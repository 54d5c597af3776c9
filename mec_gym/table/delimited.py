"""Splits delimited text into columns, as the csv module would, in compiled code.

The csv module makes an object of each cell, which is too slow for ten million rows. The fast CSV
libraries lose line numbers, and take neither comments nor rows with spare delimiters.
"""

from collections.abc import Sequence

import numpy as np

from mec_gym.table.column import Column, LineError
from mec_gym.table.header import Header
from mec_gym.util.jit import inline, jit

_TAB, _NEWLINE, _SPACE, _QUOTE, _HASH, _PERCENT = b'\t\n "#%'
_OPEN_QUOTE = -1  # in place of a bad row's number of cells
_FEW = 4  # So many columns each get room for the whole file, which saves a pass to measure them.


@inline
def _is_space(text: np.ndarray, at: int, size: int) -> bool:
    """Whether `size` bytes are one character of white space, such as a no-break space."""
    code = np.int64(0)
    for i in range(at, at + size):
        code = code << 8 | np.int64(text[i])
    if size == 1:
        return bool(code == _SPACE or 9 <= code <= 13)
    if size == 2:
        return bool(code == 0xC2A0)
    return bool(0xE28080 <= code <= 0xE2808A or code == 0xE280AF or code == 0xE38080)


@jit
def _trim(text: np.ndarray, start: int, end: int) -> int:
    """Remove the white space around a cell, in place. Returns its new end."""
    first = start
    size = 1  # of the character that is tried
    while size <= min(3, end - first):
        if _is_space(text, first, size):
            first += size
            size = 0
        size += 1
    size = 1
    while size <= min(3, end - first):
        if _is_space(text, end - size, size):
            end -= size
            size = 0
        size += 1
    for i in range(end - first):
        text[start + i] = text[first + i]
    return start + end - first


@jit
def _scan(
    data: np.ndarray,
    at: int,
    line: int,
    delimiter: int,
    header: np.ndarray,
    titled: bool,
    width: int,
    wanted: np.ndarray,
    cursors: np.ndarray,
    out: np.ndarray,
    is_row: np.ndarray,
) -> tuple[int, int]:
    """Append the `wanted` cells to `out` at their `cursors`; if `out` is empty, only move those.

    Returns the first bad row's line and its number of cells, or zeros.
    """
    size = len(data)
    spaced = delimiter == _SPACE
    other = _TAB if spaced else delimiter
    row = np.empty(size + 1, np.uint8)  # the row's cells, each ended by a zero
    starts = np.zeros(width + 1, np.int64)
    while at < size:
        first_line = line
        cells = 0
        filled = 0  # cells up to the last that is not empty
        swallowed = 0  # the most delimiters within one pair of quotation marks
        end = 0  # of what `row` holds
        while True:
            while at < size and (data[at] == _SPACE or (spaced and data[at] == _TAB)):
                at += 1
            start = end
            if at < size and data[at] == _QUOTE:
                at += 1
                inside = 0
                while at < size:
                    if data[at] == _QUOTE:
                        if at + 1 == size or data[at + 1] != _QUOTE:
                            break
                        at += 1
                    line += data[at] == _NEWLINE and at + 1 < size
                    inside += data[at] == delimiter
                    row[end] = data[at]
                    at += 1
                    end += 1
                if at == size and line > first_line:
                    return first_line, _OPEN_QUOTE
                at += 1
                swallowed = max(swallowed, inside)
            while at < size and data[at] != delimiter and data[at] != other:
                if data[at] == _NEWLINE:
                    break
                row[end] = data[at]
                at += 1
                end += 1
            if end > start and not (_SPACE < row[start] < 128 and _SPACE < row[end - 1] < 128):
                end = _trim(row, start, end)
            last = at >= size or data[at] == _NEWLINE
            at += 1
            if spaced and last and end == start:  # only spaces at the line's end
                break
            cells += 1
            if end > start:
                filled = cells
            row[end] = 0
            end += 1
            if cells <= width:
                starts[cells] = end
            if last:
                break
        if line > first_line and swallowed >= cells > 1:
            return first_line, _OPEN_QUOTE
        line += 1
        if titled or not filled:
            titled = False
            continue
        # A full row that starts like "#DIV/0!" or "#2" is data.
        if (row[0] == _HASH or row[0] == _PERCENT) and (
            cells < width or row[1] == _SPACE or (spaced and row[1] == 0)
        ):
            continue
        if cells < width or filled > width:
            return first_line, cells
        if starts[width] == len(header):
            same = 0
            while same < len(header) and row[same] == header[same]:
                same += 1
            if same == len(header):
                continue
        is_row[first_line >> 3] |= 128 >> (first_line & 7)
        for i in range(len(wanted)):
            start = starts[wanted[i]]
            end = starts[wanted[i] + 1]
            cursor = cursors[i]
            if len(out):
                for j in range(end - start):
                    out[cursor + j] = row[start + j]
            cursors[i] = cursor + end - start
    return 0, 0


def split_rows(
    data: bytes, header: Header, wanted: Sequence[int]
) -> tuple[list[Column], np.ndarray]:
    """The columns at the places `wanted`, and a bit for each line that starts a row."""
    is_row = np.zeros(data.count(b"\n") // 8 + 2, np.uint8)
    width = len(header.cells)
    repeated = "".join(f"{cell}\0" for cell in header.cells).encode() if header.named else b""

    def scan(cursors: np.ndarray, out: np.ndarray) -> np.ndarray:
        line, cells = _scan(
            np.frombuffer(data, np.uint8),
            header.offset,
            header.line,
            ord(header.delimiter),
            np.frombuffer(repeated, np.uint8),
            header.named,
            width,
            np.array(wanted, np.int64),
            cursors,
            out,
            is_row,
        )
        if cells == _OPEN_QUOTE:
            raise LineError(line, "a quotation mark opens and swallows the rows below")
        if line:
            above = "header" if header.named else "first row"
            noun = "cell" if cells == 1 else "cells"
            cause = f"{cells} {noun}, but the {above} has {width}"
            if cells > width and header.delimiter == ",":
                cause += "; with decimal commas, separate the columns by ';'"
            raise LineError(line, cause)
        return cursors

    sizes = np.full(len(wanted), len(data) + 2, np.int64)
    if len(wanted) > _FEW:
        sizes = scan(np.ones(len(wanted), np.int64), np.zeros(0, np.uint8))
    starts = sizes.cumsum() - sizes
    out = np.zeros(sizes.sum(), np.uint8)
    ends = scan(starts + 1, out)
    columns = [Column(out[start:end].tobytes()) for start, end in zip(starts, ends, strict=True)]
    return columns, is_row

"""Reads JSON Lines as columns: an object on each line, and ``a.b`` for a nested key."""

import io
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mec_gym.table.column import Column, LineError
from mec_gym.table.header import Header

_KEY_LINES = 1000  # The keys are collected from this many.
_KEY_DEPTH = 8  # An object that lies deeper is one cell.
_NAMES_LIMIT = 1_000_000  # characters, in the names of all columns together
_EMPTY = re.compile(rb"^[ \t]*(\n|#|//)|^[ \t]+\Z", re.MULTILINE)  # or a comment
# Numbers stay text, so that they are read and checked as a CSV file's are.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode


def is_json(data: bytes) -> bool:
    return re.match(rb'\s*+((#|//).*\s*+)*+(\[\s*)?\{\s*["}]', data) is not None


def _object(content: bytes, line: int) -> dict[str, Any]:
    try:
        value = _decode(content.decode())
    except (ValueError, RecursionError) as error:
        cause = f"not valid JSON ({getattr(error, 'msg', 'nested too deeply')})"
    else:
        if isinstance(value, dict):
            return value
        cause = "not a JSON object"
    raise LineError(line, f"{cause}; JSON Lines has one whole object on each line")


def _batches(data: bytes) -> Iterator[tuple[np.ndarray, list[dict[str, Any]]]]:
    """The objects of the lines that are not empty, and those lines' numbers."""
    file = io.BytesIO(data)
    first = 1
    while lines := file.readlines(2**16):
        numbers = np.arange(first, first + len(lines), dtype=np.int64)
        first += len(lines)
        if _EMPTY.search(b"".join(lines)):
            filled = [not _EMPTY.match(line) for line in lines]
            numbers = numbers[filled]
            lines = list(itertools.compress(lines, filled))
        try:  # One call for many lines is several times as fast.
            objects = _decode(f"[{b','.join(lines).decode()}]")
        except (ValueError, RecursionError):
            objects = []
        if len(objects) != len(lines) or set(map(type, objects)) != {dict}:
            objects = list(map(_object, lines, numbers.tolist()))
        yield numbers, objects


def _paths(value: dict[str, Any], above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for key, item in value.items():
        if isinstance(item, dict) and len(above) < _KEY_DEPTH:
            yield from _paths(item, (*above, key))
        else:
            yield (*above, key)


def _all_paths(data: bytes) -> list[tuple[str, ...]]:
    """The keys of the first objects, in the order in which they appear."""
    numbered = (pair for batch in _batches(data) for pair in zip(*batch, strict=True))
    paths: dict[tuple[str, ...], None] = {}
    characters = 0
    for line, value in itertools.islice(numbered, _KEY_LINES):
        for path in _paths(value):
            if path not in paths:
                paths[path] = None
                characters += len(".".join(path))
            if characters > _NAMES_LIMIT:
                raise LineError(
                    int(line),
                    f"the keys so far are over the limit of {_NAMES_LIMIT:,} characters in all; "
                    "give each row a line of its own, with the same few keys",
                )
    return list(paths)


def _cells(objects: list[Any], path: tuple[str, ...]) -> list[str]:
    cells = objects
    for key in path:
        cells = [cell.get(key) if type(cell) is dict else None for cell in cells]
    if set(map(type, cells)) != {str}:
        cells = ["" if cell is None else str(cell) for cell in cells]
    return list(map(str.strip, cells))


class JsonLines:
    def __init__(self, data: bytes) -> None:
        self._paths = _all_paths(data)
        names = [".".join(path) for path in self._paths]
        self.header = Header(names, delimiter="", line=1, offset=0)

    def split_rows(self, data: bytes, wanted: Sequence[int]) -> tuple[list[Column], np.ndarray]:
        """The columns at the places `wanted`, and a bit for each line that is a row."""
        is_row = np.zeros(data.count(b"\n") + 2, np.bool_)
        texts = [io.BytesIO() for _ in wanted]
        for lines, objects in _batches(data):
            is_row[lines] = True
            for text, place in zip(texts, wanted, strict=True):
                cells = _cells(objects, self._paths[place])
                joined = "\0".join(["", *cells])
                if joined.count("\0") != len(cells):
                    row = next(i for i, cell in enumerate(cells) if "\0" in cell)
                    raise LineError(int(lines[row]), "a zero character; remove it")
                text.write(joined.encode(errors="backslashreplace"))
        return [Column(text.getvalue() + b"\0") for text in texts], np.packbits(is_row)

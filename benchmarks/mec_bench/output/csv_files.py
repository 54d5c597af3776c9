"""Writes the CSV files: atomically, with a format version, and with text that stays text."""

import csv
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from typing import Any

from mec_gym.util.files import atomic_open

FORMAT_VERSION = 1
RowWriter = Callable[[Iterable[Iterable[Any]]], None]


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n")):
        return "'" + value  # A spreadsheet would run it as a formula.
    return value


@contextmanager
def csv_writer(path: str | PathLike[str], columns: Sequence[str]) -> Iterator[RowWriter]:
    with atomic_open(path, text=True) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*columns, "format_version"])
        yield lambda rows: writer.writerows([*map(_cell, row), FORMAT_VERSION] for row in rows)


def write_csv(path: str | PathLike[str], rows: Sequence[Mapping[str, Any]]) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with csv_writer(path, columns) as write:
        write(map(row.get, columns) for row in rows)

"""The options and steps that reading a channel log and an arrival log share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.sources.logs.devices import examples, label
from mec_gym.sources.logs.times import UNITS
from mec_gym.table.table import Name, Table, check_name
from mec_gym.util import checks

MAX_SECONDS = 1e12
MAX_SUSPECTS = 16  # columns that are read only to see whether they show several devices
Paths = str | PathLike[str] | Sequence[str | PathLike[str]]


@dataclass
class Reading:
    """What was made of some files."""

    fields: dict[str, Any] = field(default_factory=dict)  # the trace's
    doubts: list[str] = field(default_factory=list)  # to warn of
    facts: dict[str, list[str]] = field(default_factory=dict)  # what was understood, by topic

    def note(self, topic: str, text: str) -> None:
        self.facts.setdefault(topic, []).append(text)


def as_list(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


@dataclass(kw_only=True)
class Log:
    """docs/traces.md explains each option."""

    path: Paths
    time_column: Name | None = None
    time_format: str | None = None
    time_unit: str | None = None
    device_column: Any = ...  # not given, which differs from None and "": no such column
    devices: Sequence[str | int] | None = None
    where: Mapping[Any, Any] | None = None
    start_s: float | None = None
    end_s: float | None = None
    encoding: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        paths = as_list(self.path)
        if not paths or not all(isinstance(path, str | PathLike) for path in paths):
            raise ValueError(
                f"path must be a file or a list of them, got {checks.brief(self.path)}"
            )
        self.paths = [Path(path) for path in paths]
        if self.time_column is not None:
            self.time_column = check_name(self.time_column)
        if not isinstance(self.time_format, str | None):
            raise ValueError(f"time_format must be text, got {checks.brief(self.time_format)}")
        self.time_format = self.time_format or None
        if self.time_unit is not None:
            checks.choice("time_unit", self.time_unit, UNITS)
        self._check_devices()
        if self.where is not None and not isinstance(self.where, Mapping):
            raise ValueError(
                "where must map columns to the values to keep, such as {'direction': 'UL'}, "
                f"got {checks.brief(self.where)}"
            )
        for name in ("start_s", "end_s"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, checks.number(name, value, -MAX_SECONDS, MAX_SECONDS))
        self.end = math.inf if self.end_s is None else self.end_s
        if self.start_s is not None and self.end <= self.start_s:
            raise ValueError(f"end_s must be after start_s, got {self.end:g} and {self.start_s:g}")

    def _check_devices(self) -> None:
        self.device: Name | None = None
        if self.device_column not in (..., None, ""):
            self.device = check_name(self.device_column)
        if self.devices is not None:
            listed = isinstance(self.devices, list | tuple | range | np.ndarray)
            labels = as_list(self.devices) if listed else []
            if not labels or len(set(map(label, labels))) != len(labels):
                raise ValueError(
                    f"devices must list distinct labels, got {checks.brief(self.devices)}"
                )
            self.devices = labels
        if len(self.paths) > 1 and (self.device or self.devices):
            raise ValueError(
                "a list of files has one device in each; remove device_column and devices"
            )

    def read(self) -> Reading:
        raise NotImplementedError

    def _open(self, path: Path, columns: Sequence[Name | None], optional: Sequence[str]) -> Table:
        given = [name for name in columns if name is not None]
        # A key in TOML is always text, so there "3" must serve as a column's number.
        numbered = not any(isinstance(name, str) for name in given)
        self.filters = {
            int(name) if numbered and str(name).isdecimal() else name: values
            for name, values in (self.where or {}).items()
        }
        return Table(path, [*given, *self.filters], self.encoding, self.decimal, optional)

    def _unused(self, table: Table, columns: Sequence[Name | None]) -> dict[int, str]:
        """The names of the columns that neither these nor `where` take, by number."""
        used = {table.find(name) for name in [*columns, *self.filters] if name is not None}
        return {number: name for number, name in enumerate(table.header, 1) if number not in used}

    def _load(self, table: Table, columns: Sequence[Name | None], reading: Reading) -> None:
        """Take these columns, of the rows that `where` keeps."""
        given = [name for name in columns if name is not None]
        table.load([*given, *self.filters])
        total = table.rows
        for name, values in self.filters.items():
            wanted = set(map(label, as_list(values)))
            mask = table.map(name, lambda cell: label(cell) in wanted, np.bool_)  # noqa: B023
            if not mask.any():
                raise ValueError(
                    f"{table.path} has no row with {checks.brief(values)} in column "
                    f"{table.title(name)}; give where a value such as {examples(table, name)}"
                )
            table.keep(mask)
        table.release(but=given)
        kept = f", of which {table.rows:,} are kept" if table.rows < total else ""
        reading.note("file", f"{table.path}: {table.form}, {total:,} rows{kept}")
        if table.header:
            reading.note("columns", ", ".join(table.header))

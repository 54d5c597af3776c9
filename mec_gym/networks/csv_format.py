"""A network's CSV file, to and from the plain data of `Network.to_dict`."""

import csv
import re
import unicodedata
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.networks import advice
from mec_gym.networks.intervals import answers_intervals
from mec_gym.table.table import Table
from mec_gym.util import checks
from mec_gym.util.files import atomic_open

FORMAT_VERSION = 2
_COUNTS = ("macs", "bits")
_OPTIONAL = ("device_seconds", "server_seconds", "answers_changed", "own_bits", "integer_bits")
_INTERVAL = ("answers_changed_low", "answers_changed_high")  # For people; they are not read.
_SHARED_NUMBERS = ("bits_per_element", "result_bits", "num_samples")
_SHARED_FLAGS = ("encoded_input", "bundled")
_SHARED = (*_SHARED_NUMBERS, *_SHARED_FLAGS)
_COLUMNS = (
    *("cut", "name", "encoding"),
    *(*_COUNTS, *_OPTIONAL, *_INTERVAL),
    *("network", *_SHARED, "format_version"),
)
# What a spreadsheet may take for a formula, a number, a truth value or a date (such as "dec1").
_NOT_TEXT = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?[-./ ]?\d[-./ \d]*$",
    re.IGNORECASE,
)


def write(path: Path, data: Mapping[str, Any]) -> None:
    count = len(data["macs"])
    columns = {name: data[name] for name in (*_COUNTS, *_OPTIONAL) if name in data}
    columns["cut"] = range(count)
    columns["name"] = data["names"]
    if "encodings" in data:
        columns["encoding"] = data["encodings"]
    if intervals := answers_intervals(data):
        for name, ends in zip(_INTERVAL, zip(*intervals, strict=True), strict=True):
            columns[name] = [round(end, 4) for end in ends]
    shared = {name: float(data[name]) for name in _SHARED if name in data}
    shared |= {"network": data["name"], "format_version": FORMAT_VERSION}
    columns |= {name: [value] * count for name, value in shared.items()}
    header = [name for name in _COLUMNS if name in columns]
    with atomic_open(path, text=True) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        for row in range(count):
            writer.writerow(_cell(columns[name][row]) for name in header)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if _NOT_TEXT.match(value) else value
    return repr(value).removesuffix(".0")


def read(path: Path, encoding: str | None, decimal: str | None) -> dict[str, Any]:
    table = Table(path, (), encoding, decimal, optional=_COLUMNS)
    present = {name: number for name in _COLUMNS if (number := table.find(name))}
    # The version is checked before any column is missed: a newer format may have others.
    table.load(present if "format_version" in present else [*_COUNTS, *present])
    _check_version(table)
    for number, name in enumerate(table.header, 1):
        if name and number not in present.values() and present.keys() >= {*_COUNTS}:
            problem = checks.unknown("column", name, _COLUMNS)
            warnings.warn(f"{path}: skipped the {problem}", stacklevel=3)

    data: dict[str, Any] = {name: _counts(table, name) for name in _COUNTS}
    for name in _OPTIONAL:
        if name in present and not np.isnan(table.numbers(name)).all():
            data[name] = _filled(table, name)
    labels = "name" if "name" in present else "cut"  # People also put the names under "cut".
    cells = table.cells(labels) if labels in present else []
    if labels == "name" or not all(map(str.isdecimal, cells)):
        data["names"] = [cell.removeprefix("'") for cell in cells]
    data["name"] = _shared(table, "network") or ("" if "network" in present else path.stem)
    if "encoding" in present and any(cells := table.cells("encoding")):
        data["encodings"] = [cell.removeprefix("'") for cell in cells]
    for name in _SHARED_NUMBERS:
        if (value := _shared(table, name)) is not None:
            data[name] = value
    for name in data.keys() & {"result_bits", "num_samples"}:
        _check_not_grouped(table, name)
    for name in _SHARED_FLAGS:
        if (flag := _shared(table, name)) not in (None, 0, 1):
            raise ValueError(f"{path}: {name} must be 0 or 1, got {flag:g}")
        data[name] = bool(flag)
    text = "".join([*data.get("names", ()), data["name"]])
    if "\ufffd" in text or (table.guessed_code_page and not text.isascii()):
        fix = advice.setting(path, "encoding", '"cp1252"')
        message = f"{path} is not valid Unicode, so its names may be misread; give its {fix}"
        warnings.warn(message, stacklevel=3)
    return data


def _check_version(table: Table) -> None:
    version = _shared(table, "format_version")
    if version is not None and version > FORMAT_VERSION:
        raise checks.newer_format(table.path, f"{version:g}", FORMAT_VERSION)
    if version not in (None, 1, FORMAT_VERSION):
        raise ValueError(
            f"{table.path}: format_version must be 1 or {FORMAT_VERSION}, got {version:g}"
        )


def _filled(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name)
    if np.isnan(values).any():
        raise table.error(int(np.isnan(values).argmax()), name, "is no number; every cut needs one")
    return values


def _counts(table: Table, name: str) -> np.ndarray:
    values = _filled(table, name)
    fractional = values % 1 != 0
    if fractional.any() and values.max() < 1000:
        cause = f"is read as that many {name}; write counts in full, with no thousands separator"
        warnings.warn(str(table.error(int(fractional.argmax()), name, cause)), stacklevel=5)
    return values


def _check_not_grouped(table: Table, name: str) -> None:
    """A column of one value gives the table no other cell to show that 32.000 is no decimal."""
    for row, (cell, value) in enumerate(zip(table.cells(name), table.numbers(name), strict=True)):
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) and value < 1000:
            raise table.error(row, name, "may have a thousands separator; write it without one")


def _shared(table: Table, name: str) -> Any:
    """The value of a column that describes the whole network, or None. One row of it is enough."""
    if not table.find(name):
        return None
    if name == "network":
        cells = (unicodedata.normalize("NFC", cell) for cell in table.cells(name))
        filled = {row: cell.removeprefix("'") for row, cell in enumerate(cells) if cell}
    else:
        filled = {row: v for row, v in enumerate(table.numbers(name).tolist()) if not np.isnan(v)}
    first = next(iter(filled.values()), None)
    for row, value in filled.items():
        if value != first:
            raise table.error(row, name, "differs from the rows above; a file holds one network")
    return first

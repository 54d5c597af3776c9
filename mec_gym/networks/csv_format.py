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
from mec_gym.table.table import Table
from mec_gym.util import checks
from mec_gym.util.files import atomic_open

FORMAT_VERSION = 1
_COUNTS = ("macs", "bits")
_SECONDS = ("device_seconds", "server_seconds")
_SHARED = ("network", "bits_per_element", "encoded_input", "format_version")
_COLUMNS = ("cut", "name", *_COUNTS, *_SECONDS, *_SHARED)
# What a spreadsheet may take for a formula, a number, a truth value or a date (such as "dec1").
_NOT_TEXT = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?[-./ ]?\d[-./ \d]*$",
    re.IGNORECASE,
)


def write(path: Path, data: Mapping[str, Any]) -> None:
    count = len(data["macs"])
    shared = (data["name"], data["bits_per_element"], int(data["encoded_input"]), FORMAT_VERSION)
    columns = {
        "cut": range(count),
        "name": data["names"],
        **{name: data[name] for name in (*_COUNTS, *_SECONDS) if name in data},
        **{name: [value] * count for name, value in zip(_SHARED, shared, strict=True)},
    }
    with atomic_open(path, text=True) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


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
    for name in _SECONDS:
        if name in present and not np.isnan(table.numbers(name)).all():
            data[name] = _filled(table, name)
    labels = "name" if "name" in present else "cut"  # People also put the names under "cut".
    cells = table.cells(labels) if labels in present else []
    if labels == "name" or not all(map(str.isdecimal, cells)):
        data["names"] = [cell.removeprefix("'") for cell in cells]
    data["name"] = _shared(table, "network") or ("" if "network" in present else path.stem)
    if (width := _shared(table, "bits_per_element")) is not None:
        data["bits_per_element"] = width
    if (encoded := _shared(table, "encoded_input")) not in (None, 0, 1):
        raise ValueError(f"{path}: encoded_input must be 0 or 1, got {encoded:g}")
    data["encoded_input"] = bool(encoded)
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
    if version not in (None, FORMAT_VERSION):
        raise ValueError(f"{table.path}: format_version must be {FORMAT_VERSION}, got {version:g}")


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

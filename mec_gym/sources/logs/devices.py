"""Devices' labels: which rows are whose, and in what order the devices come."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mec_gym.core.config import MAX_DEVICES
from mec_gym.sources.logs import names
from mec_gym.table.column import MISSING, CellError, slices
from mec_gym.table.table import Name, Table
from mec_gym.util import checks

_WHOLE = re.compile(r"([0-9]++)([.,]0*+)?")
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")


def label(text: object) -> str:
    """A label without letter case, odd spaces, or the decimals that a spreadsheet adds."""
    plain = str(text)
    if not (plain.isascii() and plain.isalnum()):
        plain = " ".join(unicodedata.normalize("NFKC", plain).split())
    if match := _WHOLE.fullmatch(plain):
        return match[1].lstrip("0") or "0"
    return plain.casefold()


def _undecorated(text: str) -> str:
    """Without colour codes and stray marks, unless it is nothing else."""
    return _COLOUR_CODE.sub("", text.lstrip("'*`").rstrip(".,;'*`")) or text


def examples(table: Table, name: Name) -> str:
    return checks.brief(table.first_values(name))


def file_labels(paths: Sequence[Path]) -> list[str]:
    """Each file's name without its endings, or as much of its path as tells them apart."""
    stems = [Path(path.name.removesuffix(".gz")).stem for path in paths]
    for depth in range(max(len(path.parts) for path in paths)):
        folders = (path.parent.parts[-depth:] if depth else () for path in paths)
        labels = ["/".join([*above, stem]) for above, stem in zip(folders, stems, strict=True)]
        if len(set(labels)) == len(set(paths)):
            return labels
    return [path.name for path in paths]


@dataclass
class Devices:
    """Each row's series, and each series' label. A row that is left out has ``len(labels)``."""

    series: np.ndarray
    labels: list[str]

    def sizes(self) -> np.ndarray:
        sizes = np.zeros(len(self.labels) + 1, np.int64)
        for part in slices(len(self.series)):
            sizes += np.bincount(self.series[part], minlength=len(sizes))
        return sizes[:-1]

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """The values of each series."""
        return np.split(self.grouped(values), self.sizes().cumsum()[:-1])

    def grouped(self, values: np.ndarray) -> np.ndarray:
        """The rows' values, series after series, each in the file's order."""
        sizes = self.sizes()
        cursors = sizes.cumsum() - sizes
        result = np.empty(sizes.sum(), values.dtype)
        for part in slices(len(values)):  # One sort of the whole would need 16 bytes a row more.
            order = np.argsort(self.series[part], kind="stable")
            counts = np.bincount(self.series[part], minlength=len(sizes) + 1)[:-1]
            shifts = np.repeat(cursors - (counts.cumsum() - counts), counts)
            places = shifts + np.arange(len(shifts), dtype=np.int64)
            result[places] = values[part][order[: len(places)]]
            cursors += counts
        return result


def read_devices(
    table: Table, name: Name, chosen: Sequence[str | int] | None, doubts: list[str]
) -> Devices:
    """Labels are sorted (wd2 before wd10), unless `chosen` lists them."""
    codes = {label(item): code for code, item in enumerate(chosen or ())}
    texts: dict[int, str] = {}

    def code_of(cell: str) -> int:
        if cell.lower() in MISSING:
            raise CellError("is no device; every row needs one")
        if "\ufffd" in cell:
            raise CellError("has an unreadable byte; correct it or give the encoding")
        code = codes.get(label(cell), -1) if chosen else codes.setdefault(label(cell), len(codes))
        if code >= MAX_DEVICES:
            raise CellError(
                f"is one of over {MAX_DEVICES:,} devices; pick some with devices, "
                "or set device_column to '' for one series"
            )
        texts.setdefault(code, cell)
        return code

    series = table.map(name, code_of, np.int32)
    order = list(codes)
    if chosen:
        if set(texts) == {-1}:
            raise ValueError(
                f"devices must list distinct labels of {table.path}, such as "
                f"{examples(table, name)}, got {checks.brief(chosen)}"
            )
        texts = dict(enumerate(map(str, chosen))) | texts
    else:
        order.sort(key=lambda text: (re.sub(r"\d+", lambda m: m[0].zfill(30), text), text))
    labels = [texts[codes[item]] for item in order]
    if table.guessed_code_page and not "".join(labels).isascii():
        doubts.append(
            f"{table.path} is not valid Unicode, and its devices are read as "
            f"{checks.brief(labels)}; if those names look wrong, give its encoding"
        )
    bare: dict[str, str] = {}
    for item, text in zip(order, labels, strict=True):
        twin = bare.setdefault(_undecorated(item), text)
        if twin != text and not chosen:
            doubts.append(
                f"{table.path} has the devices {checks.brief(twin)} and {checks.brief(text)}; "
                "if they are one, correct the label"
            )
    places = np.full(len(order) + 1, len(order), np.min_scalar_type(len(order)))
    places[[codes[item] for item in order]] = range(len(order))
    return Devices(places[series], labels)


def seats(labels: list[str]) -> list[int]:
    """Each label's device. Whole numbers from 0, or from 1, keep their place."""
    plain = [label(text) for text in labels]
    if plain[0] in ("0", "1") and all(re.fullmatch("[0-9]{1,5}", text) for text in plain):
        return [int(text) - int(plain[0]) for text in plain]
    return list(range(len(labels)))


def mixed_row(table: Table, name: Name, times: np.ndarray | None) -> int | None:
    """The first row that shows a column of devices or directions to hold several series.

    A lone device's name may change, as at a handover. So such a row returns to an earlier name,
    or has a new one at the time of the row above.
    """
    codes: dict[str, int] = {}

    def code_of(cell: str) -> int:
        if len(codes) > MAX_DEVICES:
            raise OverflowError
        return -1 if cell.lower() in MISSING else codes.setdefault(label(cell), len(codes))

    try:
        series = table.map(name, code_of, np.int32)
    except OverflowError:  # These name rows, and not devices.
        return None
    if names.is_direction(table.heading(name)):  # Many directions are those of a compass.
        return int((series == 1).argmax()) if 2 <= len(codes) <= 3 else None
    if len(codes) == table.rows and table.heading(name).strip().lower() == "id":
        return None
    for part in slices(table.rows - 1):
        above = series[:-1][part]
        below = series[1:][part]
        mixed = below < above  # Codes rise in the order in which they first appear.
        if times is not None:
            mixed |= (below != above) & (times[1:][part] <= times[:-1][part])
        mixed &= (above >= 0) & (below >= 0)
        if mixed.any():
            return part.start + int(mixed.argmax()) + 1
    return None

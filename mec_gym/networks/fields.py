"""Checks the fields of a `Network`, and gives them as tuples."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from mec_gym.util import checks

MAX_CUTS = 100_000
LARGEST = 1e30
_RUNNING_TOTAL = (
    "give the running total before each cut, starting with 0 for the cut that sends the input"
)


def width(value: Any) -> float:
    return checks.number("bits_per_element", value, 0.001, 1024)


def _listed(field: str, value: Any, count: int | None) -> list[Any]:
    items = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(items, str | bytes) or not isinstance(items, Sequence):
        raise ValueError(f"{field} must be a list with one for each cut, got {checks.brief(value)}")
    if count is None and not 2 <= len(items) <= MAX_CUTS:
        raise ValueError(f"{field} must list from 2 to {MAX_CUTS:,} cuts, got {len(items):,}")
    if count is not None and len(items) != count:
        raise ValueError(f"{field} has {len(items)} values for {count} cuts; give one for each")
    return list(items)


def numbers(
    field: str, value: Any, count: int | None, low: float = 0, high: float = LARGEST
) -> tuple[float, ...]:
    items = enumerate(_listed(field, value, count))
    return tuple(checks.number(f"{field}[{cut}]", item, low, high) for cut, item in items)


def _check_ends(field: str, values: tuple[float, ...]) -> None:
    if values[0] != 0:
        raise ValueError(f"{field}[0] must be 0, got {values[0]:.10g}; {_RUNNING_TOTAL}")
    if not any(values):
        raise ValueError(f"{field} is 0 at every cut; {_RUNNING_TOTAL}")


def cumulative(field: str, value: Any, count: int | None) -> tuple[float, ...]:
    values = numbers(field, value, count)
    _check_ends(field, values)
    for cut in range(1, len(values)):
        if values[cut] < values[cut - 1]:
            raise ValueError(
                f"{field} falls from {values[cut - 1]:.10g} to {values[cut]:.10g} at cut {cut}; "
                + _RUNNING_TOTAL
            )
    return values


def encoded_seconds(field: str, value: Any, count: int) -> tuple[float, ...]:
    """Times that need not rise: encoding adds to the device's, and decoding to what the server
    has left, which an early cut's total shows by going below 0."""
    on_server = field == "server_seconds"
    values = numbers(field, value, count, low=-LARGEST if on_server else 0)
    _check_ends(field, values)
    if values[-1] <= 0 or (on_server and max(values) > values[-1]):
        raise ValueError(
            f"{field} must end with the whole network's time, got {values[-1]:.10g}; "
            + _RUNNING_TOTAL
        )
    return values


def check_ending(bits: tuple[float, ...], totals: Mapping[str, tuple[float, ...]]) -> None:
    """Only the last cut, and repeats of it, send nothing."""
    if bits[-1] != 0:
        raise ValueError(
            f"bits must end with 0, got {bits[-1]:.10g}; the last cut runs everything on the "
            "device and sends nothing"
        )
    end = bits.index(0)
    if any(bits[end:]) or any(values[end] != values[-1] for values in totals.values()):
        raise ValueError(
            f"bits[{end}] is 0 but cut {end} is not the network's end; give the size of what "
            "crosses it"
        )


def text(field: str, value: Any) -> str:
    """One line, in the form that a CSV file gives back, without codes that steer a terminal."""
    line = unicodedata.normalize("NFC", " ".join(value.split())) if isinstance(value, str) else None
    if line is None or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in line):
        raise ValueError(f"{field} must be printable text, got {checks.brief(value)}")
    return line


def texts(field: str, value: Any, usual: Sequence[str]) -> tuple[str, ...]:
    """A text for each cut. An empty one is replaced by the `usual`."""
    given = enumerate(_listed(field, value, len(usual)))
    return tuple(text(f"{field}[{cut}]", item) or usual[cut] for cut, item in given)


def names(value: Any, bits: tuple[float, ...]) -> tuple[str, ...]:
    usual = ["input", *(f"cut{cut}" if bits[cut] else "output" for cut in range(1, len(bits)))]
    return texts("names", usual if value is None else value, usual)


def cut_names(value: Any, known: Sequence[str]) -> set[str]:
    """The option `cuts`: one name, or a list of them."""
    given = [value] if isinstance(value, str) else value
    if not isinstance(given, list | tuple | set) or not all(isinstance(n, str) for n in given):
        raise ValueError(f"cuts must be a list of names, got {checks.brief(value)}")
    checks.check_names("cut", given, known)
    return set(given)

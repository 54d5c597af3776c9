"""Checks of users' input. Each error names the value and the fix."""

import difflib
import importlib
import numbers
from collections.abc import Collection, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np


def brief(value: Any) -> str:
    """A value's repr, on one short line."""
    if isinstance(value, np.generic):
        value = value.item()
    elif type(value) in (list, tuple):
        value = value[:30]  # The text of millions of items would take gigabytes.
    text = " ".join(repr(value)[:2000].split())
    return text if len(text) <= 60 else text[:57] + "..."


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not one of `known`, with the nearest that is."""
    names = list(known)
    lowered = {item.lower(): item for item in names}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.55)
    if nearest:
        return f"unknown {what} {brief(name)}; did you mean {lowered[nearest[0]]!r}?"
    listed = ", ".join(names if len(names) <= 30 else [*names[:5], "...", names[-1]])
    return f"unknown {what} {brief(name)}; " + (f"use one of: {listed}" if names else "remove it")


class UnknownKeywordError(ValueError, TypeError):
    """Also a TypeError in Python's words: libraries probe with keywords, and look for that."""


def check_keywords(given: Iterable[str], known: Collection[str], hint: str = "") -> None:
    for name in given:
        if name not in known:
            message = hint or unknown("field", name, known)
            raise UnknownKeywordError(f"{message} (unexpected keyword argument {name!r})")


def check_names(what: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise ValueError(unknown(what, name, known))


def choice(name: str, value: Any, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise ValueError(unknown(name, value, known))
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, got {brief(value)}")
    return bool(value)


def number(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a number, got {brief(value)}")
    if value < low or not value <= high:
        raise ValueError(f"{name} must be from {low:.10g} to {high:.10g}, got {brief(value)}")
    return float(value)


def whole(name: str, value: Any, low: int, high: int = 2**63 - 1) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be a whole number, got {brief(value)}")
    if not low <= int(value) <= high:
        span = f"at least {low}" if int(value) < low else f"at most {high:,}"
        raise ValueError(f"{name} must be {span}, got {brief(value)}")
    return int(value)


def array(name: str, value: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A float64 copy of `value`, of the given shape."""
    try:
        result = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be an array of numbers, got {brief(value)}") from None
    if shape is not None and result.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got shape {result.shape}")
    return result


def within(name: str, values: np.ndarray, low: float, high: float) -> np.ndarray:
    bad = ~((values >= low) & (values <= high))
    if bad.any():
        raise ValueError(f"{name} must be from {low:g} to {high:g}, got {brief(values[bad][0])}")
    return values


def finite(name: str, values: np.ndarray) -> np.ndarray:
    good = np.isfinite(values)
    if not good.all():
        where = np.argwhere(~good)[0].tolist()
        raise ValueError(
            f"{name} must be finite (no NaN or infinity), got {values[~good][0]} at index {where}"
        )
    return values


def newer_format(path: object, version: object, known: int) -> ValueError:
    return ValueError(
        f"{path} has format version {version}, newer than this mec-gym reads ({known}); "
        "upgrade mec-gym"
    )


def check_memory(what: str, size: float, fix: str) -> None:
    """Refuse `size` bytes before they are allocated, if the machine cannot hold them."""
    if size < 2**27:
        return
    import psutil

    free = psutil.virtual_memory().available
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            free = min(free, int(Path(limit).read_text()))
        except (OSError, ValueError):
            continue  # Not in a container, or no limit.
    if size > free:
        raise ValueError(
            f"{what} would need about {size / 2**30:,.1f} GiB of memory and "
            f"{free / 2**30:,.1f} GiB is free; {fix}"
        )


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} is needed and cannot be imported ({error}); install the extra "
            f"mec-gym[{extra}], from a clone with: pip install '.[{extra}]'"
        ) from error

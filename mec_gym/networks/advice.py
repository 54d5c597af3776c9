"""Spells an option in advice as the user would give it: as a scenario's key, or as a flag."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_AS_FLAGS = ContextVar("as_flags", default=False)


@contextmanager
def as_flags() -> Iterator[None]:
    """For the commands that take a network's options as flags."""
    token = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def option(name: str) -> str:
    """An option whose flag has the same name."""
    return "--" + name.replace("_", "-") if _AS_FLAGS.get() else name


def setting(path: Path, name: str, value: str) -> str:
    """How to give an option. `value` is in TOML."""
    if _AS_FLAGS.get():
        return option(name)
    file = json.dumps(path.name, ensure_ascii=False)
    return f"{name} (in a scenario, network = {{ name = {file}, {name} = {value} }})"


def input_shapes(path: Path, name: str = "INPUT", shape: str = "SIZE, ...") -> str:
    """How to give an input's shape, whose sizes `shape` lists with commas."""
    if _AS_FLAGS.get():
        return f"--input-shape {name}={shape.replace(', ', 'x')}"
    return setting(
        path, "input_shapes", f"{{ {json.dumps(name, ensure_ascii=False)} = [{shape}] }}"
    )

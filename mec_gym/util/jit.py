"""The one way in which the project compiles a function.

Numba's cache checks only a function's own file, though its machine code also holds its callees and
the constants and records that it names. So a cached file's name has a digest of the function's
module and of every module of ours that this imports, directly or not.
"""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])
ZERO: Any = np.int64(0)  # As an argument, a literal 0 would have the callee compiled once more.
_PACKAGES = ("mec_gym", "mec_agents")


def _loader(module: str) -> Any:
    return sys.modules[module].__loader__


@cache
def _imports(module: str) -> set[str]:
    """Our modules that this one imports. Its top-level code names each, whole or in two parts."""
    names = _loader(module).get_code(module).co_names
    packages = [name for name in names if name.partition(".")[0] in _PACKAGES]
    members = [f"{package}.{name}" for package in packages for name in names]
    return {name for name in packages + members if name in sys.modules}


@cache
def _source(module: str) -> bytes:
    return _loader(module).get_data(sys.modules[module].__file__)


@cache
def _digest(module: str) -> str:
    found: set[str] = set()
    waiting = {module}
    while waiting:
        found |= waiting
        waiting = {name for own in waiting for name in _imports(own)} - found
    return hashlib.sha256(b"".join(map(_source, sorted(found)))).hexdigest()[:16]


@cache
def _remove_outdated(folder: str, module: str) -> None:
    """Delete what other states of the source left, as nothing would overwrite it."""
    stem = Path(str(sys.modules[module].__file__)).stem
    for path in Path(folder).glob(f"{stem}.*.nb[ic]"):
        if _digest(module) not in path.name:
            with suppress(OSError):
                path.unlink()


def _compile(function: F, **options: Any) -> F:
    # No fastmath: SIMD and scalar code must round alike, or a batch would differ from one env.
    options = {"error_model": "numpy", "nogil": True, "_nrt": True} | options
    compiled = numba.njit(**options)(function)
    if numba.config.DISABLE_JIT:
        return function
    name = function.__qualname__
    function.__qualname__ = f"{name}.{_digest(function.__module__)}"  # Numba names files after it.
    with suppress(RuntimeError):  # No writable cache folder anywhere: compile in each process.
        compiled.enable_caching()
        _remove_outdated(compiled.stats.cache_path, function.__module__)
    function.__qualname__ = name
    return cast(F, compiled)


def jit(function: F) -> F:
    """Compile on first call, and keep the machine code on disk."""
    return _compile(function)


def inline(function: F) -> F:
    """Like `jit`, for a small helper of a hot loop."""
    return _compile(function, forceinline=True)


def bare(function: F) -> F:
    """Like `inline`, for a helper that makes and returns no array.

    Numba then counts no references, which is a quarter of the time where many arrays are passed.
    """
    return _compile(function, forceinline=True, _nrt=False)


def part(function: F) -> F:
    """Like `bare`, for a part of a kernel that only compiled code calls.

    Numba then builds no way in from Python, which is slow to compile where there are many
    arguments. The kernel's cache holds the part's code.
    """
    return register_jitable(forceinline=True, error_model="numpy", _nrt=False)(function)

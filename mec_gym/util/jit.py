"""The one way in which the project compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    # No fastmath: SIMD and scalar code must round alike, or a batch would differ from one env.
    options = {"error_model": "numpy", "nogil": True, "_nrt": True} | options
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No writable cache folder anywhere: compile in each process.
        return cast(F, numba.njit(**options)(function))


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

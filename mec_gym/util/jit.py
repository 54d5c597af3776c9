"""The one way in which the project compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    # No fastmath: SIMD and scalar code must round alike, or a batch would differ from one env.
    options.update(error_model="numpy", nogil=True)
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

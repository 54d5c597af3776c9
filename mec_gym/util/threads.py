"""Runs a compiled function over slices of a batch, on threads of our own.

Numba's own threading layers would do harm here: OpenMP dies in a forked child and shares its
thread count with torch, and the work queue aborts when two Python threads use it.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any


@cache
def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(cores() - 1, 1), "mec-gym")


if hasattr(os, "register_at_fork"):  # A child has its parent's pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_slices(slices: int, count: int, function: Callable[..., Any], *arguments: Any) -> None:
    """Call ``function(low, high, *arguments)`` on parts of `count`. It must release the GIL."""
    edges = [count * part // slices for part in range(slices + 1)]
    others = [_pool().submit(function, low, high, *arguments) for low, high in pairwise(edges[1:])]
    try:
        function(0, edges[1], *arguments)
    finally:
        for other in others:
            other.result()

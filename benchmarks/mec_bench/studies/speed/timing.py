"""Times contestants side by side, and judges a figure against its target."""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

ALLOWANCE = 1.1  # Exactly linear or flat growth would miss its own limit every other time.
_ROUNDS = 7
_TURNS = 10
Stepper = Callable[[int], None]  # takes this many steps
Row = dict[str, Any]


def seconds(action: Callable[..., object], *arguments: Any) -> float:
    started = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - started


def _round(steps: int, steppers: tuple[Stepper, ...]) -> list[float]:
    """Each stepper's calls a second. Turns are short, as a shared core's speed keeps changing."""
    turns = [(steps + turn) // _TURNS for turn in range(_TURNS)]
    spent = [[seconds(stepper, count) for stepper in steppers] for count in turns if count]
    return [steps / sum(own) for own in zip(*spent, strict=True)]


def rates(steps: int, *steppers: Stepper) -> list[float]:
    """Each stepper's median calls a second. They take turns, so that drift hits all alike."""
    for stepper in steppers:
        stepper(10)
    rounds = [_round(steps, steppers) for _ in range(_ROUNDS)]
    return [statistics.median(own) for own in zip(*rounds, strict=True)]


def peak_bytes(make: Callable[[], Stepper], steps: int) -> int:
    tracemalloc.start()
    try:
        make()(steps)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def row(what: str, ours: str, against: str, value: float, sign: str, target: float) -> Row:
    met = value >= target if sign == ">=" else value <= target
    return {
        "what": what,
        "measured": ours,
        "against": against,
        "figure": round(value, 3),
        "target": f"{sign} {target:.3g}",
        "met": bool(met),
    }

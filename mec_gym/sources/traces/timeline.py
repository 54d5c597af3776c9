"""Where each row of a channel trace lies in time, and the compiled look-up of the row in force."""

import bisect
from typing import NamedTuple

import numpy as np

from mec_gym.sources.logs.log import MAX_SECONDS
from mec_gym.sources.logs.times import EvenTimes
from mec_gym.sources.traces.replay import ON_THE_EDGE
from mec_gym.util.jit import inline, jit
from mec_gym.util.simd import expm1

_MAX_NATS = 300.0  # per symbol: beyond any gain that an environment takes, and still finite


class Stretches(NamedTuple):
    """For each series or link: its rows, from `low` and before `high`, and the time they cover."""

    low: np.ndarray
    high: np.ndarray
    begin: np.ndarray
    length: np.ndarray

    def pick(self, which: np.ndarray) -> "Stretches":
        return Stretches(*(values[which] for values in self))


class Timeline:
    """`edges` has each row's start, counted from its series' first. Even rows need only a step."""

    def __init__(
        self, times: np.ndarray | EvenTimes, sizes: tuple[int, ...] | None, duration: float | None
    ) -> None:
        high = np.cumsum(sizes or (len(times),), dtype=np.int64)
        low = np.append(0, high[:-1]).astype(np.int64)
        self.edges = times
        if isinstance(times, EvenTimes):
            self.steps = np.array([times.step if len(times) > 1 else MAX_SECONDS])
            last = np.array([times[-1]])
        else:
            if times[low].any():
                self.edges = times - np.repeat(times[low], high - low)
            edges = np.asarray(self.edges)
            last = edges[high - 1]
            self.steps = np.array(list(map(_median_step, np.split(edges, high[:-1]))))
        length = last + self.steps if duration is None else np.full(len(low), duration)
        length = np.maximum(length, np.nextafter(last, np.inf))  # A tiny step is lost in rounding.
        self.whole = Stretches(low, high, np.zeros(len(low)), length)

    def split(self, held_out: float) -> tuple[Stretches, Stretches]:
        """The training and held-out stretches. They meet at a row's start, so they share no row."""
        low, high, begin, length = self.whole
        rows = np.empty_like(low)
        for series, target in enumerate((1 - held_out) * length):
            first, last = low[series] + 1, high[series] - 1
            row = bisect.bisect_left(self.edges, target, first, last)
            rows[series] = row - (
                row > first and target - self.edges[row - 1] < self.edges[row] - target
            )
        middle = np.array([self.edges[row] for row in rows])
        return Stretches(low, rows, begin, middle), Stretches(rows, high, middle, length - middle)


def _median_step(times: np.ndarray) -> float:
    return float(np.median(np.diff(times), overwrite_input=True)) if len(times) > 1 else MAX_SECONDS


@inline
def _row_at(edges: np.ndarray, low: int, high: int, guess: int, time: float) -> int:
    """The last row from `low` and before `high` that has started, searched outward from `guess`."""
    left, right, reach = guess, guess + 1, 1
    while left > low and edges[left] > time:
        left, right, reach = max(left - reach, low), left, 2 * reach
    while right < high and edges[right] <= time:
        left, right, reach = right, min(right + reach, high), 2 * reach
    while right - left > 1:
        middle = (left + right) >> 1
        left, right = (middle, right) if edges[middle] <= time else (left, middle)
    return left


class Links(NamedTuple):
    """All that `look_up` needs to know of a trace and a configuration."""

    table: np.ndarray
    edges: np.ndarray
    step: float  # of even rows, which have no `edges`; otherwise 0
    indices: np.ndarray  # for each link: its column, and its rows
    # The begin and length of its stretch, the share of that at which it starts, and the divisor of
    # its entries. Last, if that gives nats a symbol, the gain for each unit of their expm1; else 0.
    reals: np.ndarray
    slots_per_block: int
    slot_seconds: float
    wrap: bool


@jit
def look_up(shift: float, start: int, links: Links, out: np.ndarray) -> None:
    """Fill `out` (blocks, links) with the mean gains."""
    table, edges, step, indices, reals, slots_per_block, slot_seconds, wrap = links
    for link in range(len(indices)):
        column, low, high = indices[link, 0], indices[link, 1], indices[link, 2]
        begin, length, divisor = reals[link, 0], reals[link, 1], reals[link, 3]
        lead, density = (reals[link, 2] + shift) * length, (high - low) / length
        row, laps, since, until, value = low, 0.0, begin, begin, 0.0
        for block in range(len(out)):
            time = ((start + block) * slots_per_block + ON_THE_EDGE) * slot_seconds + lead
            if wrap and time - laps >= length:
                laps = time - time % length
            time = begin + max(time - laps, 0.0)
            if not since <= time < until:
                if step:
                    row = int(min(max(time / step, low), high - 1))
                    row += row + 1 < high and (row + 1) * step <= time
                    row -= row > low and row * step > time
                    since, until = row * step, (row + 1) * step
                else:
                    ahead = row + (time - since) * density  # NaN if the rows have next to no length
                    guess = int(min(ahead, high - 1)) if ahead > low else low
                    row = _row_at(edges, low, high, guess, time)
                    since, until = edges[row], edges[row + 1] if row + 1 < high else np.inf
                value = table[row, column] / divisor
                if reals[link, 4]:
                    value = expm1(min(value, _MAX_NATS)) * reals[link, 4]
            out[block, link] = value

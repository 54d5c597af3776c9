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
            self.steps = np.array([_median_step(own) for own in np.split(edges, high[:-1])])
        length = last + self.steps if duration is None else np.full(len(low), duration)
        length = np.maximum(length, np.nextafter(last, np.inf))  # A tiny step is lost in rounding.
        self.whole = Stretches(low, high, np.zeros(len(low)), length)

    def split(self, held_out: float) -> tuple[Stretches, Stretches]:
        """The training and held-out stretches. They meet at a row's start, so they share no row."""
        low, high, begin, length = self.whole
        rows = np.empty_like(low)
        for series, target in enumerate((1 - held_out) * length):
            first = low[series] + 1
            last = high[series] - 1
            row = bisect.bisect_left(self.edges, target, first, last)
            if row > first and target - self.edges[row - 1] < self.edges[row] - target:
                row -= 1
            rows[series] = row
        middle = np.array([self.edges[row] for row in rows])
        return Stretches(low, rows, begin, middle), Stretches(rows, high, middle, length - middle)


def _median_step(times: np.ndarray) -> float:
    return float(np.median(np.diff(times), overwrite_input=True)) if len(times) > 1 else MAX_SECONDS


@inline
def _row_at(edges: np.ndarray, low: int, high: int, guess: int, time: float) -> int:
    """The last row from `low` and before `high` that has started, searched outward from `guess`."""
    left = guess
    right = guess + 1
    reach = 1
    while left > low and edges[left] > time:
        right = left
        left = max(left - reach, low)
        reach *= 2
    while right < high and edges[right] <= time:
        left = right
        right = min(right + reach, high)
        reach *= 2
    while right - left > 1:
        middle = (left + right) >> 1
        if edges[middle] <= time:
            left = middle
        else:
            right = middle
    return left


@inline
def _even_row_at(spacing: float, low: int, high: int, time: float) -> int:
    """Like `_row_at`. The division may round to the other side of a row's start."""
    row = int(min(max(time / spacing, low), high - 1))
    if row + 1 < high and (row + 1) * spacing <= time:
        row += 1
    if row > low and row * spacing > time:
        row -= 1
    return row


LINK = np.dtype(
    [
        ("column", np.int64),
        ("low", np.int64),  # This and the next three are its stretch, as in `Stretches`.
        ("high", np.int64),
        ("begin", np.float64),
        ("length", np.float64),
        ("lead", np.float64),  # the share of the stretch at which it starts
        ("divisor", np.float64),  # It makes an entry a gain or, for a rate, nats a symbol.
        ("gain_per_snr", np.float64),  # for a rate; otherwise 0
    ]
)


class Plan(NamedTuple):
    """All that `look_up` needs to know of a trace and a configuration."""

    table: np.ndarray
    edges: np.ndarray
    spacing: float  # of even rows, which have no `edges`; otherwise 0
    links: np.ndarray  # of `LINK`
    slots_per_step: int
    slot_seconds: float
    wrap: bool


@jit
def look_up(shift: float, start: int, plan: Plan, out: np.ndarray) -> None:
    """Fill `out` (steps, links) with the mean gains."""
    edges = plan.edges
    for number, link in enumerate(plan.links):
        lead = (link.lead + shift) * link.length
        density = (link.high - link.low) / link.length
        wrapped = 0.0  # the seconds in the laps that are over
        row = link.low
        since = until = link.begin  # when that row is in force
        gain = 0.0
        for step in range(len(out)):
            time = ((start + step) * plan.slots_per_step + ON_THE_EDGE) * plan.slot_seconds + lead
            if plan.wrap and time - wrapped >= link.length:
                wrapped = time - time % link.length
            time = link.begin + max(time - wrapped, 0.0)
            if not since <= time < until:
                if plan.spacing:
                    row = _even_row_at(plan.spacing, link.low, link.high, time)
                    since = row * plan.spacing
                    until = (row + 1) * plan.spacing
                else:
                    ahead = row + (time - since) * density  # NaN if the rows have next to no length
                    guess = int(min(ahead, link.high - 1)) if ahead > link.low else link.low
                    row = _row_at(edges, link.low, link.high, guess, time)
                    since = edges[row]
                    until = edges[row + 1] if row + 1 < link.high else np.inf
                gain = plan.table[row, link.column] / link.divisor
                if link.gain_per_snr:
                    gain = expm1(min(gain, _MAX_NATS)) * link.gain_per_snr
            out[step, number] = gain

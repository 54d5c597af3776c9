"""Chooses which of a network's cuts a device is offered."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np


def choose_cuts(
    macs: Sequence[float],
    bits: Sequence[float],
    count: int,
    losses: Sequence[float] | None = None,
    seconds: Sequence[float] | None = None,
    noise: float = 0,
) -> list[int]:
    """The indices of `count` cuts, in order. The last repeats if there are too few.

    With `losses`, a cut may have several rows, and the device's `seconds` tell their work apart.
    A loss up to `noise` cannot be told from none.
    """
    last = bits.index(0)  # Any after it are repeats.
    if count > last:
        return [min(cut, last) for cut in range(count)]
    if losses is None:
        least = list(itertools.accumulate(bits, min))
        records = {cut for cut in range(1, last) if bits[cut] < least[cut - 1]}
        choices = iter([records, set(range(last))])
    else:
        choices = _by_merit(np.array([seconds or macs, bits, losses]).T[:last], noise)
    kept = {0, last}
    while len(kept) < count:
        candidates = next(choices)
        while len(kept) < count and not candidates <= kept:
            kept.add(_fill_widest_gap(macs, bits, kept, candidates))
    return sorted(kept)


def _by_merit(table: np.ndarray, noise: float) -> Iterator[set[int]]:
    """Groups of rows, best first. `table` has the columns work, size and loss.

    First come the rows of slight loss that none of those beats on work and size. Then come all
    that no row beats on all three, and then the rest, each by rising loss.
    """
    losses = table[:, 2].tolist()
    unbeaten = _unbeaten(table)
    slight = [row for row in unbeaten if losses[row] <= noise]
    yield {slight[index] for index in _unbeaten(table[slight, :2])}
    for rows in (unbeaten, range(len(table))):
        for _, group in itertools.groupby(sorted(rows, key=losses.__getitem__), losses.__getitem__):
            yield set(group)


def _unbeaten(table: np.ndarray) -> list[int]:
    """The rows that no other matches or undercuts in every column. Of equal rows, the first."""
    front = np.empty_like(table)
    rows: list[int] = []
    for row in np.lexsort(table.T).tolist():  # Whatever beats a row comes before it.
        if not (front[: len(rows)] <= table[row]).all(axis=1).any():
            front[len(rows)] = table[row]
            rows.append(row)
    return rows


def _fill_widest_gap(
    macs: Sequence[float], bits: Sequence[float], kept: set[int], candidates: set[int]
) -> int:
    """The smallest tensor near the middle of the longest stretch of work without a cut."""
    gaps = [
        (macs[start], macs[end], inside)
        for start, end in itertools.pairwise(sorted(kept))
        if (inside := [cut for cut in range(start + 1, end) if cut in candidates])
    ]
    low, high, inside = max(gaps, key=lambda gap: gap[1] - gap[0])
    offset = {cut: abs(macs[cut] - (low + high) / 2) for cut in inside}
    central = [cut for cut in inside if offset[cut] <= (high - low) / 4]
    return min(central or inside, key=lambda cut: (bits[cut], offset[cut]))

"""Chooses which of a network's cuts a device is offered."""

import itertools
from collections.abc import Sequence


def choose_cuts(macs: Sequence[float], bits: Sequence[float], count: int) -> list[int]:
    """The indices of `count` cuts, in order. The last repeats if there are too few."""
    last = bits.index(0)  # Any after it are repeats.
    if count > last:
        return [min(cut, last) for cut in range(count)]
    least = list(itertools.accumulate(bits, min))
    records = {cut for cut in range(1, last) if bits[cut] < least[cut - 1]}
    kept = {0, last}
    for candidates in (records, set(range(last))):
        while len(kept) < count and not candidates <= kept:
            kept.add(_fill_widest_gap(macs, bits, kept, candidates))
    return sorted(kept)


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

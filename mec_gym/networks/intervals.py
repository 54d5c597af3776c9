"""How sure a network's `answers_changed` is."""

from collections.abc import Mapping
from typing import Any

_TAIL = 0.025


def answers_intervals(data: Mapping[str, Any]) -> list[tuple[float, float]] | None:
    """Clopper and Pearson's 95% interval for each row of `Network.to_dict`, if it was measured."""
    if "answers_changed" not in data or "num_samples" not in data:
        return None
    from scipy.special import betaincinv

    samples = data["num_samples"]
    encodings = data.get("encodings") or [None] * len(data["macs"])
    intervals = []
    for share, encoding in zip(data["answers_changed"], encodings, strict=True):
        changed = share * samples
        same = samples - changed
        low = betaincinv(changed, same + 1, _TAIL) if changed else 0
        high = betaincinv(changed + 1, same, 1 - _TAIL) if same else 1
        if encoding in ("own", "zstd") and not changed:  # These cannot change an answer.
            high = 0
        intervals.append((float(low), float(high)))
    return intervals

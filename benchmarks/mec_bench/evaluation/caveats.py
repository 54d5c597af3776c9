"""Says when a gap to the bound would mislead."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

_SMALL = 0.005  # of the cost
_RISING = 0.02  # of the cost


def half_width(samples: ArrayLike) -> float:
    """Half the width of Student's 95% interval for the mean; 0 for a single sample."""
    values = np.asarray(samples)
    if len(values) < 2:
        return 0.0
    return float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5)


def caveats(
    bound: Mapping[str, Any], horizon: int, costs: np.ndarray, late_costs: np.ndarray | None
) -> tuple[str, ...]:
    """Cautions on the gap of episodes with these mean costs, overall and in the last quarter."""
    if not bound["cost"]:
        return ()
    found, cost = [], costs.mean()
    if bound["error"] > _SMALL * bound["cost"]:
        found.append(
            f"the bound may be {bound['error'] / bound['cost']:.1%} below its exact value, so the "
            "gap may be overstated"
        )
    saved = bound.get("head_start", 0.0) / horizon
    if saved > _SMALL * bound["cost"] or cost + half_width(costs) < (1 - _SMALL) * bound["cost"]:
        found.append(
            f"episodes of {horizon:,} blocks are too short for the queues to settle, and the bound "
            "is for the long run, so the gap is understated; raise horizon"
        )
    elif late_costs is not None:
        rise = late_costs - costs
        if rise.mean() - half_width(rise) > _RISING * cost:
            found.append(
                "the cost is still rising when an episode ends, so the long-run gap is larger"
            )
    return tuple(found)

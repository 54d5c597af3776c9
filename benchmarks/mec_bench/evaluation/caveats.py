"""Says when a cost or a gap would mislead."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mec_bench.evaluation.estimates import half_width, identical
from mec_gym.catalog.cautions import config_cautions
from mec_gym.catalog.models import model_of
from mec_gym.core.config import SOURCE_FIELDS, Config, for_evaluation

_SMALL = 0.005  # of the cost
_RISING = 0.02  # of the cost


def _of_the_configuration(config: Config) -> Iterator[str]:
    scored = for_evaluation(config)
    sources = [getattr(scored, name) for name in SOURCE_FIELDS]
    if any(getattr(source, "shares_data", False) for source in sources):
        yield "training and evaluation share a trace's data; give the trace a held_out part"
    yield from config_cautions(scored)
    yield from model_of(config).assumptions(config)


def _of_an_episode_bound(known: int, episodes: int) -> str:
    text = "the gap is to a loose bound that knows the future, so no policy reaches zero"
    if known >= episodes:
        return text
    return f"{text}, and that is estimated from {known} of the {episodes} episodes"


def _of_a_long_run_bound(
    bound: Mapping[str, Any], horizon: int, costs: np.ndarray, late_costs: np.ndarray | None
) -> Iterator[str]:
    cost = costs.mean()
    if bound["error"] > _SMALL * bound["cost"]:
        yield (
            f"the bound may be {bound['error'] / bound['cost']:.1%} below its exact value, so the "
            "gap may be overstated"
        )
    saved = bound.get("head_start", 0.0) / horizon
    if saved > _SMALL * bound["cost"] or cost + half_width(costs) < (1 - _SMALL) * bound["cost"]:
        yield (
            f"episodes of {horizon:,} steps are too short for the queues to settle, and the bound "
            "is for the long run, so the gap is understated; raise horizon"
        )
    elif _rising(costs, late_costs):
        yield "the cost is still rising when an episode ends, so the long-run gap is larger"


def _rising(costs: np.ndarray, late_costs: np.ndarray | None) -> bool:
    if late_costs is None:
        return False
    rise = late_costs - costs
    return bool(rise.mean() - half_width(rise) > _RISING * costs.mean())


def cost_caveats(
    config: Config, bound: Mapping[str, Any], costs: np.ndarray, late_costs: np.ndarray | None
) -> Iterator[str]:
    """Cautions on episodes with these mean costs, overall and in their last quarter."""
    if identical(costs):
        yield "every episode costs the same, so there is no interval"
    by_episode = "episode_costs" in bound
    if bound["cost"] and by_episode:
        yield _of_an_episode_bound(len(bound["episode_costs"]), len(costs))
    if bound["cost"] and not by_episode:
        yield from _of_a_long_run_bound(bound, config.horizon, costs, late_costs)
    elif _rising(costs, late_costs):
        yield "the cost is still rising when an episode ends, so it depends on the horizon"


def caveats(
    config: Config, bound: Mapping[str, Any], costs: np.ndarray, late_costs: np.ndarray | None
) -> tuple[str, ...]:
    """Cautions on the configuration, and `cost_caveats`."""
    return (*_of_the_configuration(config), *cost_caveats(config, bound, costs, late_costs))

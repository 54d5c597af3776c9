"""The lower bound of any model."""

from collections.abc import Callable
from os import PathLike
from typing import Any

from mec_agents.queues.bounds import long_run
from mec_agents.split.bounds import episodes as by_episode
from mec_agents.split.bounds.guides import guides
from mec_gym.catalog.models import model_of
from mec_gym.catalog.scenarios import resolve
from mec_gym.core.config import Config
from mec_gym.util import checks

_LONG_RUN = {"queues": long_run}
_BY_EPISODE = {"split": by_episode}
_GUIDES = {"split": guides}


def usual_episodes(config: Any) -> int | None:
    """How many episodes the bound is computed on by default; None if it is for the long run."""
    bound = _BY_EPISODE.get(model_of(config).name)
    return None if bound is None else bound.usual_episodes(config)


def episode_guides(config: Any, episodes: int) -> list[float]:
    """Where the bound is for single episodes, a figure for each that is nearly in proportion."""
    return _GUIDES[model_of(config).name](config, episodes)


def lower_bound(
    config: Config | str | PathLike[str] | None = None,
    *,
    episodes: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> Any:
    """The lower bound on the cost per step, for a configuration or scenario.

    Args:
        config: A configuration, a scenario's name or a TOML file. The default is ``"paper"``.
        episodes: For the split model, on how many of the standard episodes; by default, a few.
        progress: A function that is called now and then with the share done, from 0 to 1.

    Returns:
        A `Bound` for the long run in the paper's model, and an `EpisodeBound` in the split model.

    Raises:
        NoBoundError: If the bound does not cover the configuration.
    """
    resolved = resolve(config)
    count = usual_episodes(resolved) if episodes is None else checks.whole("episodes", episodes, 1)
    if (name := model_of(resolved).name) in _LONG_RUN:
        bound, _ = _LONG_RUN[name].solved(resolved, progress=progress)
        return bound
    return _BY_EPISODE[name].solved(resolved, count or 1, progress or (lambda share: None))

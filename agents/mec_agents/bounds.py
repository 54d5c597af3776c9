"""The lower bound of any model."""

from os import PathLike
from typing import Any

from mec_agents.queues.bounds import long_run
from mec_agents.split.bounds import episodes as by_episode
from mec_gym.catalog.models import model_of
from mec_gym.catalog.scenarios import resolve
from mec_gym.core.config import Config
from mec_gym.util import checks

_LONG_RUN = {"queues": long_run}
_BY_EPISODE = {"split": by_episode}


def usual_episodes(config: Any) -> int | None:
    """How many episodes the bound is computed on by default; None if it is for the long run."""
    bound = _BY_EPISODE.get(model_of(config).name)
    return None if bound is None else bound.usual_episodes(config)


def lower_bound(
    config: Config | str | PathLike[str] | None = None, *, episodes: int | None = None
) -> Any:
    """The bound for a configuration or scenario. Raises `NoBoundError` if it is not covered.

    The paper's model has a `Bound` for the long run. The split model has an `EpisodeBound`, for the
    first few standard episodes or else as many as `episodes` says.
    """
    resolved = resolve(config)
    count = usual_episodes(resolved) if episodes is None else checks.whole("episodes", episodes, 1)
    if (name := model_of(resolved).name) in _LONG_RUN:
        return _LONG_RUN[name].solved(resolved)[0]
    return _BY_EPISODE[name].solved(resolved, count or 1, lambda share: None)

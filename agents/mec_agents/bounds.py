"""The lower bound of any model."""

from os import PathLike
from typing import Any

from mec_agents.queues.bounds import long_run
from mec_gym.catalog.models import model_of
from mec_gym.catalog.scenarios import resolve
from mec_gym.core.config import Config
from mec_gym.util import checks

_BOUNDS = {"queues": lambda config, episodes: long_run.solved(config)[0]}


def lower_bound(
    config: Config | str | PathLike[str] | None = None, *, episodes: int | None = None
) -> Any:
    """The bound for a configuration or scenario. Raises `NoBoundError` if it is not covered.

    The paper's model has a `Bound` for the long run, to which `episodes` makes no difference.
    """
    resolved = resolve(config)
    count = None if episodes is None else checks.whole("episodes", episodes, 1)
    return _BOUNDS[model_of(resolved).name](resolved, count)

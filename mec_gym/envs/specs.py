"""Lets specs and spaces say which environment they came from, in plain data."""

import inspect
import os
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from mec_gym.catalog.stored import source_to_dict, to_dict
from mec_gym.core.config import SOURCE_FIELDS, Config
from mec_gym.core.spaces import Spaces

STAMP = "mec_gym_origin"


def origin(config: Config, spaces: Spaces) -> dict[str, Any]:
    stored = to_dict(config, traces=False)
    return {"config": stored, "actions": spaces.actions, "devices_only": spaces.devices_only}


def stamp(space: gymnasium.Space[Any], source: dict[str, Any]) -> gymnasium.Space[Any]:
    """Note on an action space the `origin` that it is for.

    Plans and rates have equal spaces. Libraries keep this object with a policy, and save it with
    it, so `evaluate` can still tell them apart.
    """
    setattr(space, STAMP, source)
    return space


def _plain(name: str, value: Any) -> Any:
    """A keyword's value as JSON data. A user's own source is code, and stays as it is."""
    if isinstance(value, Config):
        stored = to_dict(value)
        custom = any(stored.get(field, {}).get("kind") == "custom" for field in SOURCE_FIELDS)
        return value if custom else stored
    if name in SOURCE_FIELDS and hasattr(value, "draw"):
        stored = source_to_dict(name, value)
        return value if stored["kind"] == "custom" else stored
    if isinstance(value, list | tuple | range):
        return [_plain(name, item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.to_dict() if name == "network" and hasattr(value, "to_dict") else value


class PlainSpec:
    """Keeps the keywords in an environment's `spec` as data that survives ``to_json``."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(
            spec, kwargs={k: _plain(k, v) for k, v in spec.kwargs.items()}
        )


def time_limit() -> int | None:
    """The `max_episode_steps` of the `gymnasium.make` call that is making an environment.

    `make` only wraps the environment in a TimeLimit and tells it nothing, so a longer limit would
    be cut short by the horizon. A wrapper of ours is no way out: `make_vec` refuses such ids.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not gymnasium.make.__code__:
        frame = frame.f_back
    if frame is None:
        return None
    given = frame.f_locals.get("max_episode_steps")
    spec = frame.f_locals.get("env_spec")
    return getattr(spec, "max_episode_steps", None) if given is None else given

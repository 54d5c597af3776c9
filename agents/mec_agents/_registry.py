"""Makes and loads agents by name."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

from mec_agents import _archive
from mec_agents._agent import Agent
from mec_gym import MecConfig, _checks, _scenario
from mec_gym._config import SOURCE_FIELDS

_CLASSES = {
    "paper-q": "_paper_q.PaperQ",
    "parametric-q": "_q_agents.ParametricQ",
    "priced-q": "_q_agents.PricedQ",
    "optimal": "_optimal.Optimal",
    "binary": "_baselines.Binary",
    "even": "_baselines.Even",
    "random": "_baselines.Random",
    "local": "_baselines.Local",
    "lyapunov": "_baselines.Lyapunov",
    "ppo": "_ppo.Ppo",
    "sac": "_sac.Sac",
    "ippo": "_ippo.Ippo",
}
AGENTS = tuple(_CLASSES)
DEEP_AGENTS = ("ppo", "sac", "ippo")


def agent_class(name: str) -> type[Agent]:
    if _checks.choice("agent", name, _CLASSES) in DEEP_AGENTS:
        _checks.require("stable_baselines3", "sb3")
    module, attribute = _CLASSES[name].split(".")
    return getattr(importlib.import_module(f"mec_agents.{module}"), attribute)


def knows(name: str) -> str:
    """What an agent is given besides its reward. The deep agents need not be importable."""
    return "" if name in DEEP_AGENTS else agent_class(name).knows


def make(
    name: str, config: MecConfig | str | PathLike[str] | None = None, seed: int = 0, **settings: Any
) -> Agent:
    """A new agent, one of `AGENTS`, for a configuration or scenario.

    `settings` change its hyperparameters; ``agent.settings`` shows them all.
    """
    kind = agent_class(name)
    config = _scenario.resolve(config, None, {})
    agent = kind(config, _checks.whole("seed", seed, 0), kind._make_settings(settings))
    agent._start()
    return agent


def load(
    path: str | PathLike[str], config: MecConfig | None = None, *, max_bytes: int | None = None
) -> Agent:
    """The agent that `save` wrote.

    A source of your own is code, and is not in the file. To go on learning from it, pass the
    `config` that has it. That may differ from the saved one only in its sources and horizon.

    A file that would take over 1 GiB, or unpacks suspiciously far, is refused. For one that you
    trust, `max_bytes` sets another limit.
    """
    archive = _archive.Archive(path, max_bytes)
    header = archive.header
    with _blaming(path):
        kind, saved = agent_class(header["agent"]), _scenario.from_dict(header["config"])
    config = saved if config is None else _scenario.resolve(config, None, {})
    for name, value in vars(saved).items():
        if name not in (*SOURCE_FIELDS, "horizon") and getattr(config, name) != value:
            raise ValueError(
                f"{path} was made for {name}={_checks.brief(value)}, not "
                f"{_checks.brief(getattr(config, name))}; leave config out or train a new agent"
            )
    with _blaming(path):
        settings = kind._make_settings(header["settings"])
        archive.spend(kind._footprint(config, settings), "the agent that it describes")
        agent = kind(config, _checks.whole("seed", header["seed"], 0), settings)
        agent.steps = _checks.whole("steps", header["steps"], 0)
        agent.tuning_steps = _checks.whole("tuning_steps", header["tuning_steps"], 0)
        agent._restore(archive)
    return agent


@contextmanager
def _blaming(path: str | PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (ImportError, _archive.TooLargeError):
        raise
    except Exception as error:  # Wrong contents fail in NumPy, torch or SB3, in many ways.
        raise _archive.damaged(path, f"{type(error).__name__}: {error}") from None

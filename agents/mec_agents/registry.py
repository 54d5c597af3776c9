"""Makes and loads agents by name."""

import importlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from typing import Any

from mec_agents.core.agent import Agent, reference
from mec_agents.core.archive import Archive, TooLargeError, damaged
from mec_agents.split.q_agents import FixedCut
from mec_gym.catalog.models import model_of
from mec_gym.catalog.scenarios import resolve
from mec_gym.catalog.stored import from_dict
from mec_gym.core.config import SOURCE_FIELDS, Config
from mec_gym.util import checks

_BUNDLED = {  # by model
    "queues": {
        "paper-q": "queues.paper_q:PaperQ",
        "parametric-q": "queues.q_agents:ParametricQ",
        "priced-q": "queues.q_agents:PricedQ",
        "optimal": "queues.optimal:Optimal",
        "binary": "queues.baselines:Binary",
        "even": "queues.baselines:Even",
        "random": "queues.baselines:Random",
        "local": "queues.baselines:Local",
        "lyapunov": "queues.baselines:Lyapunov",
        "ppo": "deep.queue_agents:Ppo",
        "sac": "deep.queue_agents:Sac",
        "ippo": "deep.ippo:Ippo",
        "constant-plan": "queues.constant_plan:ConstantPlan",
        "ppo-plan": "deep.queue_agents:PpoPlan",
        "sac-plan": "deep.queue_agents:SacPlan",
        "ippo-plan": "deep.queue_agents:IppoPlan",
        "dqn": "deep.queue_agents:Dqn",
    },
    "split": {
        "local": "split.baselines:Local",
        "offload": "split.baselines:Offload",
        "random": "split.baselines:Random",
        "airtime": "split.airtime:Airtime",
        "greedy": "split.baselines:Greedy",
        "tuned": "split.baselines:Tuned",
        "binary": "split.q_agents:Binary",
        "parametric-q": "split.q_agents:ParametricQ",
        "priced-q": "split.q_agents:PricedQ",
        "rollout": "split.rollout:Rollout",
        "ppo": "deep.split_agents:Ppo",
        "sac": "deep.split_agents:Sac",
        "ippo": "deep.split_agents:Ippo",
        "dqn": "deep.split_agents:Dqn",
        "credit-ppo": "deep.credit_ppo:CreditPpo",
    },
}
_COMPARED = {
    "queues": ("paper-q", "parametric-q", "priced-q", "ppo-plan", "sac-plan"),
    "split": ("local", "offload", "greedy", "tuned", "priced-q", "ippo", "dqn", "credit-ppo"),
}
AGENTS = tuple(_BUNDLED["queues"])
_CUT = "cut"  # "cut:NAME" is the split model's agent that always takes the cut NAME.
_registered: dict[str, type[Agent]] = {}


def names(config: Config | None = None) -> list[str]:
    """Our agents for the configuration's model, or for any."""
    tables = _BUNDLED.values() if config is None else [_BUNDLED[model_of(config).name]]
    return list(dict.fromkeys(name for table in tables for name in table))


def compared(config: Config) -> tuple[str, ...]:
    """The agents that ``mec-gym compare`` trains by default."""
    return _COMPARED[model_of(config).name]


def named_settings(name: object) -> dict[str, str]:
    """The settings that an agent's name holds."""
    kind, _, cut = str(name).partition(":")
    return {"cut": cut} if isinstance(name, str) and kind == _CUT and cut else {}


def is_ours(name: str) -> bool:
    return name in names() or bool(named_settings(name))


def is_deep(name: str) -> bool:
    """Whether it is one of ours that need the extra ``sb3``."""
    return any(table.get(name, "").startswith("deep.") for table in _BUNDLED.values())


def register(name: str, kind: type[Agent]) -> None:
    """Give a subclass of `Agent` a name, for `make` and the command line."""
    if not isinstance(name, str) or not name or ":" in name or name in names():
        raise ValueError(f"{checks.brief(name)} cannot name an agent; use a new name without ':'")
    _registered[name] = _checked_class(kind, name)


def _checked_class(kind: Any, name: object) -> type[Agent]:
    if not (isinstance(kind, type) and issubclass(kind, Agent)):
        raise ValueError(
            f"{name} must be a subclass of mec_agents.Agent, got {checks.brief(kind)}; call your "
            "policy from such a class's act(observations, deterministic)"
        )
    return kind


def agent_class(name: str | type[Agent], config: Config) -> type[Agent]:
    """The class that one of our names, a registered name or ``module:Class`` stands for."""
    if isinstance(name, type):
        return _checked_class(name, "the agent")
    if named_settings(name):
        if model_of(config).cuts is None:
            raise ValueError(f"the agent {name!r} needs a scenario with cuts, such as 'cameras'")
        return FixedCut
    if isinstance(name, str) and ":" in name:
        module, _, attribute = name.partition(":")
        found = importlib.import_module(module)
        if not hasattr(found, attribute):
            raise ValueError(checks.unknown(f"class of {module}", attribute, dir(found)))
        return _checked_class(getattr(found, attribute), name)
    if checks.choice("agent", name, [*names(), *_registered]) in _registered:
        return _registered[name]
    model = model_of(config).name
    if name not in _BUNDLED[model]:
        raise ValueError(
            f"the agent {name!r} does not fit the {model} model; use one of: "
            + ", ".join(names(config))
        )
    if is_deep(name):
        checks.require("stable_baselines3", "sb3")
    module, attribute = _BUNDLED[model][name].split(":")
    return getattr(importlib.import_module(f"mec_agents.{module}"), attribute)


def make(
    name: str | type[Agent],
    config: Config | str | PathLike[str] | None = None,
    seed: int = 0,
    **settings: Any,
) -> Agent:
    """A new agent for a configuration or scenario.

    Args:
        name: One of ours, ``"cut:NAME"`` for one fixed cut, a name that was registered,
            ``"module:Class"``, or the class itself.
        config: A configuration, a scenario's name or a TOML file. The default is ``"paper"``.
        seed: It decides the training episodes and the first weights.
        **settings: Hyperparameters to change. ``agent.settings`` shows them all.
    """
    resolved = resolve(config)
    kind = agent_class(name, resolved)
    chosen = kind.make_settings(resolved, settings | named_settings(name))
    agent = kind(resolved, checks.whole("seed", seed, 0), chosen)
    agent.prepare()
    return agent


def _descendants(kind: type[Agent]) -> Iterator[type[Agent]]:
    for child in reversed(kind.__subclasses__()):  # The newest definition comes first.
        yield child
        yield from _descendants(child)


def _stored_class(path: object, header: Mapping[str, Any], config: Config) -> type[Agent]:
    """A file never causes an import of a user's module: that would run code of its choosing."""
    if "class" not in header:
        if header.get("agent") == FixedCut.name:
            return FixedCut
        with _blaming(path):
            return agent_class(checks.choice("agent", header["agent"], names()), config)
    for kind in _descendants(Agent):
        if reference(kind) == header["class"]:
            return kind
    raise ValueError(
        f"{path} holds an agent of the class {checks.brief(header['class'])}; import its module "
        "first, which on the command line is --import MODULE"
    )


def load(
    path: str | PathLike[str], config: Config | None = None, *, max_bytes: int | None = None
) -> Agent:
    """The agent that `save` wrote.

    A source of your own is code, and is not in the file. To go on learning from it, pass the
    `config` that has it. That may differ from the saved one only in its sources and horizon.

    A file that would take over 1 GiB, or unpacks suspiciously far, is refused. For one that you
    trust, `max_bytes` sets another limit.
    """
    archive = Archive(path, max_bytes)
    header = archive.header
    with _blaming(path):
        saved = from_dict(header["config"])
    kind = _stored_class(path, header, saved)
    config = saved if config is None else resolve(config)
    for name in saved.field_names():
        then = getattr(saved, name)
        now = getattr(config, name, None)
        if name not in (*SOURCE_FIELDS, "horizon") and now != then:
            raise ValueError(
                f"{path} was made for {name}={checks.brief(then)}, not {checks.brief(now)}; "
                "leave config out or train a new agent"
            )
    with _blaming(path):
        implied = kind.settings_of_version_1 if archive.version == 1 else {}
        values = {**kind.settings_if_unnamed, **implied, **header["settings"]}
        settings = kind.make_settings(config, values)
        archive.spend(kind.footprint(config, settings), "the agent that it describes")
        agent = kind(config, checks.whole("seed", header["seed"], 0), settings)
        agent.steps = checks.whole("steps", header["steps"], 0)
        agent.tuning_steps = checks.whole("tuning_steps", header["tuning_steps"], 0)
        agent.restore(archive)
    return agent


@contextmanager
def _blaming(path: object) -> Iterator[None]:
    try:
        yield
    except (ImportError, TooLargeError):
        raise
    except Exception as error:  # Wrong contents fail in NumPy, torch or SB3, in many ways.
        raise damaged(path, f"{type(error).__name__}: {error}") from None

"""Turns any supported policy into one function from central observations to central actions."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mec_agents import Agent
from mec_agents.core.member import Member
from mec_gym.catalog.models import model_of
from mec_gym.core.config import Config
from mec_gym.core.spaces import SERVER
from mec_gym.util import checks

Actor = Callable[[np.ndarray], np.ndarray]


def _is_sb3(policy: Any) -> bool:
    if "stable_baselines3" not in sys.modules:  # Then nobody has made one; do not load torch.
        return False
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import BasePolicy

    return isinstance(policy, BaseAlgorithm | BasePolicy)


def takes_batches(policy: Any) -> bool:
    """Whether the policy is of a kind that is known to act on many episodes at once."""
    if isinstance(policy, Mapping):
        return all(map(takes_batches, policy.values()))
    return isinstance(policy, Agent | Member) or _is_sb3(policy)


def _predictor(model: Any) -> Callable[[np.ndarray], Any]:
    """`model.predict`, behind the normalisation that it was trained with, and with its memory."""
    if not _is_sb3(model):
        return lambda observation: model.predict(observation, deterministic=True)[0]
    normalizer = getattr(model, "get_vec_normalize_env", lambda: None)()
    state = None

    def predict(observation: np.ndarray) -> np.ndarray:
        nonlocal state
        inputs = observation if normalizer is None else normalizer.normalize_obs(observation)
        action, state = model.predict(inputs, state=state, deterministic=True)
        return action

    return predict


def _single(policy: Any, label: str, size: int, batched: bool) -> Actor:
    if not callable(policy) and not hasattr(policy, "predict"):
        raise ValueError(
            f"{label} must be a callable or have a predict method, got {checks.brief(policy)}"
        )
    call = _predictor(policy) if hasattr(policy, "predict") else policy
    name = f"the action of {label}"
    if batched:
        return lambda rows: checks.array(name, call(rows), (len(rows), size))
    return lambda rows: checks.array(name, call(rows[0]), (size,))[None]


def actor(policy: Any, config: Config, batched: bool) -> Actor:
    """A fresh actor for one batch of episodes. Unless `batched`, the batch must be of one."""
    spaces = model_of(config).spaces(config)
    if not isinstance(policy, Mapping):
        return _single(policy, "the policy", spaces.action.size, batched)
    names = list(spaces.agents)
    checks.check_names("agent", policy, dict.fromkeys(names))
    if missing := [name for name in names if name not in policy]:
        raise ValueError(f"the policy of {missing[0]!r} is missing; give one for every agent")
    quote = getattr(_member(policy[SERVER]), "quote", None)
    *devices, server = (
        _single(policy[name], f"the policy of {name!r}", spaces.agents[name].size, batched)
        for name in names
    )
    listeners = [_member(policy[name]) for name in names[:-1]]
    columns = spaces.server_columns

    def act(observations: np.ndarray) -> np.ndarray:
        rows, queues = spaces.device_rows(observations), observations[:, columns]
        prices = None if quote is None else quote(queues if batched else queues[0])
        own = [
            device(rows[:, k]) if member is None else member.act(rows[:, k], prices)
            for k, (device, member) in enumerate(zip(devices, listeners, strict=True))
        ]
        return np.hstack([*own, server(queues)])

    return act


def _member(policy: Any) -> Member | None:
    """The team member that `policy` is, or whose `act` it is."""
    owner = getattr(policy, "__self__", None)
    if isinstance(owner, Member) and policy == owner.act:
        return owner
    return policy if isinstance(policy, Member) else None


def check_fits(agent: Agent, config: Config) -> None:
    for name in ("num_devices", "slots_per_block", "per_slot_rates"):
        if getattr(agent.config, name) != getattr(config, name):
            raise ValueError(
                f"this {agent.name} agent was made for {name}={getattr(agent.config, name)}, "
                f"not {getattr(config, name)}; use its own configuration or train a new agent"
            )

"""Turns any supported policy into one function from central observations to central actions."""

import inspect
import numbers
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mec_agents import Agent
from mec_agents.core.member import Member
from mec_bench.evaluation import origin
from mec_gym.core.spaces import SERVER, Entries, Spaces
from mec_gym.util import checks

Actor = Callable[[np.ndarray], np.ndarray]


def takes_batches(policy: Any) -> bool:
    """Whether the policy is of a kind that is known to act on many episodes at once."""
    if isinstance(policy, Mapping):
        return all(map(takes_batches, policy.values()))
    return isinstance(policy, Agent | Member) or origin.is_sb3(policy)


def _sb3_predictor(model: Any) -> Callable[[np.ndarray], Any]:
    """`model.predict`, behind the normalisation and stacking of its training, with its memory."""
    layers = list(origin.vec_layers(model))[::-1]
    stacks: dict[int, np.ndarray] = {}
    state = None

    def predict(observation: np.ndarray) -> np.ndarray:
        nonlocal state
        for i, layer in enumerate(layers):
            if type(layer).__name__ == "VecFrameStack":
                width = observation.shape[-1]
                empty = np.zeros(
                    (*observation.shape[:-1], *layer.observation_space.shape), np.float32
                )
                older = stacks.get(i, empty)[..., width:]
                observation = stacks[i] = np.concatenate([older, observation], axis=-1)
            elif hasattr(type(layer), "normalize_obs"):
                observation = layer.normalize_obs(observation)
        action, state = model.predict(observation, state=state, deterministic=True)
        return action

    return predict


def _predictor(policy: Any) -> Callable[[np.ndarray], Any]:
    try:
        takes = inspect.signature(policy.predict).parameters
        known = "deterministic" in takes or any(p.kind is p.VAR_KEYWORD for p in takes.values())
    except (TypeError, ValueError):
        known = False
    options = {"deterministic": True} if known else {}

    def predict(observation: np.ndarray) -> Any:
        result = policy.predict(observation, **options)
        paired = isinstance(result, tuple) and len(result) == 2
        return (
            result[0] if paired and not all(isinstance(x, numbers.Real) for x in result) else result
        )

    return predict


def caller(policy: Any, label: str) -> Callable[[Any], Any]:
    """A fresh function from the policy's own observation to its own action, without tensors."""
    if not callable(policy) and not hasattr(policy, "predict"):
        raise ValueError(
            f"{label} must be a callable or have a predict method, got {checks.brief(policy)}"
        )
    predicts = hasattr(policy, "predict")
    call = (
        _sb3_predictor(policy)
        if origin.is_sb3(policy)
        else _predictor(policy)
        if predicts
        else policy
    )
    if (torch := sys.modules.get("torch")) is None:
        return call
    weight = None
    if wants_tensors := isinstance(policy, torch.nn.Module) and not predicts:
        weight = next(policy.parameters(), torch.zeros(()))

    def without_tensors(observation: Any) -> Any:
        with torch.no_grad():
            action = call(torch.tensor(observation).to(weight) if wants_tensors else observation)
        return action.detach().cpu().numpy() if isinstance(action, torch.Tensor) else action

    return without_tensors


def _single(policy: Any, label: str, entries: Entries, batched: bool) -> Actor:
    call, name = caller(policy, label), f"the action of {label}"

    def act(rows: np.ndarray) -> np.ndarray:
        action = call(rows if batched else rows[0])
        shape = (len(rows), entries.size) if batched else (entries.size,)
        values = checks.array(name, action)
        if entries.size > 1 or values.shape != shape[:-1]:
            values = checks.array(name, values, shape)
        if entries.levels is None and values.max() > 1 and np.asarray(action).dtype.kind in "iu":
            raise ValueError(
                f"{name} has the whole number {values.max():g}, where entries run from -1 to 1; if "
                "it is an index, pass actions='discrete'"
            )
        return values.reshape(len(rows), -1)

    return act


def _is_shared(policy: Any, spaces: Spaces) -> bool:
    """Whether it is one device's policy, for all of them to use."""
    if isinstance(policy, Agent):
        return False
    inner = [*origin.vec_layers(policy)][-1:] or [policy]
    shape = getattr(getattr(inner[0], "observation_space", None), "shape", None)
    if shape is None:
        return spaces.devices_only
    central = (
        shape == (spaces.observation_size,) and getattr(policy.action_space, "shape", ()) != ()
    )
    return shape == (spaces.device_width,) and not central and spaces.server_action is None


def actor(policy: Any, spaces: Spaces, batched: bool) -> Actor:
    """A fresh actor for one batch of episodes. Unless `batched`, the batch must be of one."""
    label = "the policy"
    if isinstance(policy, Mapping):
        return _team(policy, spaces, batched)
    if not _is_shared(policy, spaces):
        action = spaces.action.space(scalar=False)
        origin.check_spaces(policy, label, spaces.observation_size, action, spaces)
        return _single(policy, label, spaces.action, batched)
    if not batched:
        return _team(dict.fromkeys(spaces.agents, policy), spaces, batched)
    origin.check_spaces(policy, label, spaces.device_width, spaces.device_action.space(), spaces)
    each = _single(policy, label, spaces.device_action, batched)
    return lambda seen: each(spaces.device_rows(seen).reshape(-1, spaces.device_width)).reshape(
        len(seen), -1
    )


def check_team(policies: Mapping[str, Any], spaces: Spaces) -> None:
    checks.check_names("agent", policies, spaces.agents)
    if missing := [name for name in spaces.agents if name not in policies]:
        raise ValueError(f"the policy of {missing[0]!r} is missing; give one for every agent")


def _team(policies: Mapping[str, Any], spaces: Spaces, batched: bool) -> Actor:
    check_team(policies, spaces)
    actors, members = {}, {name: member_of(own) for name, own in policies.items()}
    for name, entries in spaces.agents.items():
        label = f"the policy of {name!r}"
        size = len(spaces.server_columns) if name == SERVER else spaces.device_width
        origin.check_spaces(policies[name], label, size, entries.space(), spaces)
        actors[name] = _single(policies[name], label, entries, batched)
    quote = getattr(members.get(SERVER), "quote", None)

    def act(observations: np.ndarray) -> np.ndarray:
        seen = [
            *spaces.device_rows(observations).swapaxes(0, 1),
            observations[:, spaces.server_columns],
        ]
        prices = None if quote is None else quote(seen[-1])
        return np.hstack(
            [
                actors[name](own) if (member := members[name]) is None else member.act(own, prices)
                for name, own in zip(actors, seen, strict=False)
            ]
        )

    return act


def member_of(policy: Any) -> Member | None:
    """The team member that `policy` is, or whose `act` it is."""
    owner = getattr(policy, "__self__", None)
    if isinstance(owner, Member) and policy == owner.act:
        return owner
    return policy if isinstance(policy, Member) else None

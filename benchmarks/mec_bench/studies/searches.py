"""The searches that ``mec-gym tune`` makes."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Search:
    """From `start`, each stage keeps the best of its changes. Then each ladder is climbed."""

    start: dict[str, Any]
    stages: list[list[dict[str, Any]]] = field(default_factory=list)
    seeds: int = 1
    steps: int | None = None  # None: the agent's standard budget
    ladders: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # a setting's values in order


def _each(name: str, *values: Any) -> list[dict[str, Any]]:
    return [{name: value} for value in values]


_DISCOUNTS = (0.0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997, 0.999, 1.0)
_RATES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
_WIDTHS = (8, 16, 32, 64, 128, 256, 512)
_PPO = {
    "learning_rate": _RATES,
    "gae_lambda": (0.0, 0.3, 0.6, 0.8, 0.9, 0.97),
    "discount": _DISCOUNTS,
    "minibatches": (2, 4, 8, 16, 32, 64, 128),
    "width": _WIDTHS,
}
_REPLAY = {
    "learning_rate": _RATES,
    "discount": _DISCOUNTS,
    "target_rate": (0.001, 0.005, 0.02, 0.08, 0.3, 1.0),
    "batch_size": (64, 128, 256, 512, 1024, 2048),
    "width": _WIDTHS,
}
# Beyond 512, doubling SAC's batch nearly doubles its time, which `compare` must keep to minutes.
_SAC_BATCHES: dict[str, tuple[Any, ...]] = {"batch_size": (64, 128, 256, 512)}


def _climb(ladders: dict[str, tuple[Any, ...]], *start: Any, steps: int | None = None) -> Search:
    return Search(dict(zip(ladders, start, strict=True)), steps=steps, ladders=ladders)


_QUEUES = {
    "ppo-plan": _climb(_PPO, 3e-3, 0.8, 0.98, 16, 64, steps=1_500_000),
    "sac-plan": _climb(_REPLAY | _SAC_BATCHES, 1e-2, 0.95, 0.08, 256, 128, steps=400_000),
    "ippo-plan": _climb(_PPO, 3e-3, 0.6, 0.98, 8, 64),
    "dqn": _climb(_REPLAY, 3e-3, 0.98, 0.02, 256, 64),
    "paper-q": Search(
        {"step_size": 0.1, "step_blocks": 100},
        [
            _each("step_size", 0.001, 0.003, 0.01, 0.03, 0.3, 1.0),
            _each("step_blocks", 10, 1000),
        ],
        seeds=5,
    ),
    "ppo": Search(
        {
            "discount": 0.9,
            "normalize_observations": False,
            "normalize_rewards": True,
            "log_std_init": -2.0,
            "initial_power": 2.0,
            "minibatches": 8,
            "epochs": 3,
            "learning_rate": 2e-3,
            "width": 64,
            "relu": False,
        },
        [
            _each("discount", 0.95, 0.99),
            [{"normalize_observations": True}, {"normalize_rewards": False}],
            [*_each("log_std_init", -1.0, -2.5), {"initial_power": 0.0}],
            [*_each("minibatches", 2, 16), {"learning_rate": 5e-3}],
            [*_each("width", 32, 128), {"relu": True}],
            [{"minibatches": 32}, {"epochs": 6}],
        ],
        steps=2_000_000,
    ),
    "sac": Search(
        {
            "discount": 0.95,
            "normalize_observations": True,
            "normalize_rewards": True,
            "initial_entropy_weight": 0.005,
            "initial_power": 2.0,
            "batch_size": 256,
            "learning_rate": 1e-3,
            "width": 64,
        },
        [
            _each("discount", 0.9, 0.99),
            [{"normalize_observations": False}, {"normalize_rewards": False}],
            [{"initial_entropy_weight": 0.1}, {"initial_power": 0.0}],
            [{"batch_size": 512}, {"learning_rate": 4e-4}],
            _each("width", 32, 128),
        ],
    ),
}

_MORE_PPO = _PPO | {
    "gae_lambda": (0.0, 0.15, 0.3, 0.6, 0.8, 0.9, 0.97),
    "entropy_weight": (0.0, 0.002, 0.005, 0.01, 0.02, 0.05),
}
_MORE_REPLAY = _REPLAY | {"return_blocks": (1, 2, 4, 8)}
# In place of those of `_QUEUES`, with many devices.
FOR_MANY_DEVICES = {
    "ppo-plan": _climb(_MORE_PPO, 3e-3, 0.9, 0.9, 8, 64, 0.005, steps=1_500_000),
    "sac-plan": _climb(_MORE_REPLAY | _SAC_BATCHES, 3e-3, 0.95, 0.08, 256, 64, 2, steps=400_000),
    "ippo-plan": _climb(_MORE_PPO, 3e-3, 0.15, 0.99, 8, 64, 0.01, steps=50_000),
    "dqn": _climb(_MORE_REPLAY, 3e-3, 0.95, 0.02, 512, 64, 1, steps=50_000),
}

_CENTRAL = {"learning_rate": _RATES, "discount": _DISCOUNTS}
_SHARED = _CENTRAL | {"team_share": (0.0, 0.1, 0.3, 0.6, 1.0)}
_SPLIT = {
    "ppo": _climb(_CENTRAL, 1e-3, 0.9),
    "sac": _climb(_CENTRAL, 1e-3, 0.9),
    "ippo": _climb(_SHARED, 3e-3, 0.9, 0.3, steps=125_000),
    "dqn": _climb(_SHARED, 1e-3, 0.9, 0.3, steps=94_000),
}
SEARCHES = {"queues": _QUEUES, "split": _SPLIT}

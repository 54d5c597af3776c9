"""The interface that every agent has."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from os import PathLike
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mec_agents import _archive
from mec_gym import MecConfig, _checks, _scenario, _spaces
from mec_gym._copies import OwnsArrays

Callback = Callable[[int], object]


def training_seed(*keys: int) -> int:
    """A seed below 2**32. Evaluation uses seeds far above, so it never meets a training episode."""
    return int(np.random.SeedSequence(keys).generate_state(1)[0])


def setting(default: Any, low: float, high: float) -> Any:
    """A numeric field of `Settings`, with its range. It is whole if `low` is an int."""
    return dataclasses.field(default=default, metadata={"range": (low, high)})


@dataclasses.dataclass(frozen=True)
class Settings:
    """An agent's hyperparameters. They are checked here, and saved with the agent."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "range" not in field.metadata:
                vars(self)[field.name] = _checks.flag(field.name, value)
            elif value is not None or field.default is not None:
                low, high = field.metadata["range"]
                check = _checks.whole if isinstance(low, int) else _checks.number
                vars(self)[field.name] = check(field.name, value, low, high)


class Agent(OwnsArrays, ABC):
    """Made by `mec_agents.make` or `mec_agents.load`.

    Attributes:
        steps: Blocks of training so far.
        tuning_steps: Blocks simulated besides, by a baseline that tunes one of its settings.
    """

    name: ClassVar[str]
    knows: ClassVar[str] = ""  # what it is given, where a model-free learner has only its reward
    _settings_type: ClassVar[type[Settings]] = Settings

    def __init__(self, config: MecConfig, seed: int, settings: Any) -> None:
        self.config, self.seed, self.settings = config, seed, settings
        self.steps = self.tuning_steps = 0

    @classmethod
    def _make_settings(cls, values: dict[str, Any], steps: int | None = None) -> Any:
        """Checked settings. `steps`, if known, is all that the agent will train for."""
        known = [field.name for field in dataclasses.fields(cls._settings_type)]
        _checks.check_names(f"{cls.name} setting", values, known)
        planned = {"budget": steps} if steps and "budget" in known else {}
        return cls._settings_type(**planned | values)

    @classmethod
    def _default_steps(cls, config: MecConfig) -> int:
        return 500

    @classmethod
    def _footprint(cls, config: MecConfig, settings: Any) -> float:
        """Roughly the bytes that making this agent takes, so that `load` can refuse in time."""
        return 0.0

    @property
    def used_steps(self) -> int:
        """The blocks that changed the agent: `steps`, unless it has stopped learning."""
        return self.steps

    def learn(self, steps: int | None = None, callback: Callback | None = None) -> "Agent":
        """Train for `steps` more blocks, by default the agent's standard budget.

        `callback` is called as it goes, with the number of blocks done in this call.
        """
        steps = self._default_steps(self.config) if steps is None else steps
        if steps := _checks.whole("steps", steps, 0):
            self._learn(steps, callback or (lambda done: None))
        return self

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """``(action, None)`` for a central observation or a batch, as in Stable-Baselines3."""
        owner = f"this {self.name} agent, made for {_spaces.system_name(self.config)},"
        size = _spaces.observation_size(self.config)
        values = _spaces.checked_observations(observation, size, owner)
        actions = self._act(np.atleast_2d(values), deterministic)
        return actions if values.ndim == 2 else actions[0], None

    def save(self, path: str | PathLike[str]) -> None:
        """Write the agent and its configuration to exactly `path`, atomically, without pickle."""
        header = {
            "agent": self.name,
            "seed": self.seed,
            "steps": self.steps,
            "tuning_steps": self.tuning_steps,
            "settings": dataclasses.asdict(self.settings),
            "config": _scenario.to_dict(self.config),
        }
        _archive.write(path, header, self._arrays())

    def __repr__(self) -> str:
        return f"<{self.name} agent for {_spaces.system_name(self.config)}, {self.steps:,} steps>"

    def _start(self) -> None:
        """Work that a new agent needs and a loaded one does not."""

    @abstractmethod
    def _learn(self, steps: int, callback: Callback) -> None: ...

    @abstractmethod
    def _act(self, observations: np.ndarray, deterministic: bool) -> np.ndarray:
        """Float32 central actions for a batch of float64 central observations."""

    @abstractmethod
    def _arrays(self) -> dict[str, np.ndarray]:
        """Everything learned."""

    @abstractmethod
    def _restore(self, archive: _archive.Archive) -> None: ...

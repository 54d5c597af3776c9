"""A central agent whose network is flat, or has weights that all devices share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecNormalize

from mec_agents.core.agent import Settings
from mec_agents.deep.base import DeepAgent
from mec_agents.deep.ppo import PpoSettings
from mec_gym.sb3 import SharedVecNormalize


@dataclass(frozen=True)
class CentralSettings(Settings):
    shared_weights: bool = False  # False: a flat network, with weights of its own for each device


@dataclass(frozen=True)
class CentralPpoSettings(CentralSettings, PpoSettings):
    pass


class CentralAgent(DeepAgent):
    """`defaults_for` gives the flat network's settings, and `with_shared_weights` changes them."""

    shared_policy: ClassVar[type[BasePolicy]]
    with_shared_weights: ClassVar[Mapping[str, Any]] = {}
    shared_weights_steps: ClassVar[int | None] = None  # Set if shared weights are the default.
    settings_if_unnamed = {"shared_weights": False}

    @classmethod
    def make_settings(cls, config: Any, values: Mapping[str, Any], steps: int | None = None) -> Any:
        settings = super().make_settings(config, values, steps)
        if not settings.shared_weights:
            return settings
        return super().make_settings(config, {**cls.shared_defaults_for(config), **values}, steps)

    @classmethod
    def shared_defaults_for(cls, config: Any) -> Mapping[str, Any]:
        return cls.with_shared_weights

    @classmethod
    def default_steps(cls, config: Any) -> int:
        return cls.shared_weights_steps or super().default_steps(config)

    @property
    def standard_steps(self) -> int:
        if self.settings.shared_weights:
            return super().standard_steps
        return super().default_steps(self.config)

    def _policy(self) -> Any:
        return self.shared_policy if self.settings.shared_weights else super()._policy()

    def _normalizer_type(self) -> type[VecNormalize]:
        return SharedVecNormalize if self.settings.shared_weights else VecNormalize

    def free_fields(self, config: Any) -> set[str]:
        free = super().free_fields(config)
        return free | {"num_devices"} if self.settings.shared_weights else free

    def take_over(self, old: Any) -> None:
        super().take_over(old)
        growth = self.config.num_devices / old.config.num_devices  # of the reward, which is a sum
        returns = self._normalizer.ret_rms
        returns.mean = returns.mean * growth
        returns.var = returns.var * growth**2

"""The deep agents of the split model. docs/agents.md says where their defaults come from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stable_baselines3.common.vec_env import VecEnv

from mec_agents.core.agent import setting
from mec_agents.deep.base import DeepAgent
from mec_agents.deep.central import CentralAgent, CentralPpoSettings
from mec_agents.deep.dqn import DqnAgent, DqnSettings
from mec_agents.deep.ppo import PpoAgent, PpoSettings
from mec_agents.deep.sac import SacAgent
from mec_agents.deep.team_reward import TeamReward
from mec_gym.core.config import Config
from mec_gym.sb3 import PlanPolicy

# An agent that scores plans runs whatever these are.
SIZES = {"num_devices", "num_servers", "servers_in_reach", "num_cuts", "optional_parts"}
_COMMON = {"episode_blocks": 200, "width": 64}
_PPO = _COMMON | {"gae_lambda": 0.8, "minibatches": 8}
# A task's cost comes in over the steps until its deadline.
_OFF_POLICY = _COMMON | {"return_blocks": 5, "batch_size": 256, "buffer_size": 100_000}


class Ppo(CentralAgent, PpoAgent):
    """It scores plans by default. `samples` and `defaults` are the flat network's."""

    name = "ppo"
    settings_type = CentralPpoSettings
    shared_policy = PlanPolicy
    samples = 400_000
    defaults = _PPO | {
        "num_envs": 128,
        "entropy_weight": 0.001,
        "learning_rate": 3e-3,
        "discount": 0.9,
    }
    with_shared_weights = {
        "normalize_observations": False,
        "learning_rate": 0.01,
        "discount": 0.8,
        "gae_lambda": 0.7,
        "entropy_weight": 0.0,
        "rollout_blocks": 16,
        "minibatches": 8,
        "epochs": 1,
        "width": 32,
        "relu": True,
    }
    shared_weights_steps = 100_000

    def __init__(self, config: Config, seed: int, settings: Any) -> None:
        super().__init__(config, seed, settings)
        if settings.shared_weights:
            self.knows = "its own dynamics and costs"

    @classmethod
    def make_settings(cls, config: Any, values: Mapping[str, Any], steps: int | None = None) -> Any:
        normalizes = values.get("normalize_observations", False)
        settings = super().make_settings(
            config, {"shared_weights": not normalizes, **values}, steps
        )
        if settings.shared_weights and settings.normalize_observations:
            raise ValueError(
                "shared weights need the observations as they are; set normalize_observations or "
                "shared_weights to False"
            )
        return settings

    def free_fields(self, config: Any) -> set[str]:
        return SIZES if self.settings.shared_weights else super().free_fields(config)


class Sac(SacAgent):
    name = "sac"
    form = "continuous"
    samples = 100_000
    defaults = _OFF_POLICY | {
        "anneal": True,
        "learning_rate": 0.01,
        "discount": 0.95,
        "buffer_size": 50_000,
    }


@dataclass(frozen=True)
class IppoSettings(PpoSettings):
    team_share: float = setting(0.0, 0.0, 1.0)  # as in `TeamReward`


@dataclass(frozen=True)
class SharedDqnSettings(DqnSettings):
    team_share: float = setting(0.0, 0.0, 1.0)


class _Shared(DeepAgent):
    def _make_envs(self, config: Config) -> VecEnv:
        return TeamReward(super()._make_envs(config), config.num_devices, self.settings.team_share)


class Ippo(_Shared, PpoAgent):
    name = "ippo"
    settings_type = IppoSettings
    shared = True
    samples = 3_000_000
    defaults = _PPO | {
        "entropy_weight": 0.01,
        "learning_rate": 3e-3,
        "discount": 0.9,
        "team_share": 0.6,
    }


class Dqn(_Shared, DqnAgent):
    name = "dqn"
    settings_type = SharedDqnSettings
    samples = 2_000_000
    defaults = {
        **DqnAgent.defaults,
        **_OFF_POLICY,
        "num_envs": 256,
        "learning_rate": 3e-3,
        "discount": 0.9,
        "team_share": 0.1,
    }

"""The deep agents of the paper's model. docs/agents.md says where their defaults come from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mec_agents.core.agent import has_many_devices, setting
from mec_agents.deep.base import DeepAgent
from mec_agents.deep.central import CentralAgent, CentralPpoSettings, CentralSettings
from mec_agents.deep.dqn import DqnAgent
from mec_agents.deep.ppo import PpoAgent, PpoSettings
from mec_agents.deep.sac import SacAgent, SacSettings
from mec_gym.policies.device_layers import ActionHead
from mec_gym.queues import plans
from mec_gym.sb3 import SharedPpoPolicy, SharedSacPolicy


@dataclass(frozen=True)
class RatePpoSettings(PpoSettings):
    # Where the untrained policy's power outputs start. Only the power needed is spent, so a high
    # budget costs little, and from a low one the policy seldom sees what offloading gains.
    initial_power: float = setting(2.0, -5.0, 5.0)


@dataclass(frozen=True)
class CentralRatePpoSettings(CentralSettings, RatePpoSettings):
    pass


@dataclass(frozen=True)
class CentralSacSettings(CentralSettings, SacSettings):
    pass


@dataclass(frozen=True)
class RateSacSettings(CentralSacSettings):
    initial_power: float = setting(0.0, -5.0, 5.0)  # as for `ppo`


def raise_power(agent: Any, head: Any) -> None:
    """Start the power outputs of a policy's last layer at the setting `initial_power`."""
    layer = head.devices if isinstance(head, ActionHead) else head
    size = agent.spaces.device_action.size
    layer.bias.data[size - 1 :: size] += agent.settings.initial_power


class _CentralPpo(CentralAgent, PpoAgent):
    shared_policy = SharedPpoPolicy
    # A step of the policy is limited in all devices' actions together, so it takes many small ones.
    with_shared_weights = {
        "episode_blocks": 200,
        "learning_rate": 3e-3,
        "discount": 0.95,
        "gae_lambda": 0.6,
        "entropy_weight": 0.0,
        "min_log_std": -2.0,
        "num_envs": 128,
        "rollout_blocks": 8,
        "minibatches": 4,
        "epochs": 1,
        "width": 32,
        "relu": True,
    }


class _CentralSac(CentralAgent, SacAgent):
    shared_policy = SharedSacPolicy
    # The buffer is small, or the critic spends itself on the large costs of the first policies.
    with_shared_weights = {
        "anneal": True,
        "learning_rate": 1e-2,
        "discount": 0.9,
        "target_rate": 0.3,
        "initial_entropy_weight": 0.001,
        "target_entropy": -0.1,
        "critics": 1,
        "batch_size": 128,
        "num_envs": 128,
        "buffer_size": 40_000,
        "warm_up": 2_000,
        "width": 32,
    }


class Ppo(_CentralPpo):
    name = "ppo"
    settings_type = CentralRatePpoSettings
    samples = 3_000_000

    def prepare(self) -> None:
        raise_power(self, self.model.policy.action_net)


class Sac(_CentralSac):
    name = "sac"
    settings_type = RateSacSettings
    samples = 400_000

    def prepare(self) -> None:
        raise_power(self, self.model.actor.mu)


class _BySize(NamedTuple):
    """Changes to some settings: where their searches with few devices and with many ended."""

    few: Mapping[str, Any] = {}
    many: Mapping[str, Any] = {}

    def applied(self, settings: Mapping[str, Any], config: Any) -> Mapping[str, Any]:
        return {**settings, **(self.many if has_many_devices(config) else self.few)}


class _TunedBySize(DeepAgent):
    by_size: ClassVar[_BySize]

    @classmethod
    def defaults_for(cls, config: Any) -> Mapping[str, Any]:
        return cls.by_size.applied(cls.defaults, config)

    @classmethod
    def default_steps(cls, config: Any) -> int:
        steps = super().default_steps(config)
        if cls.shared:
            # The more devices share a server, the more of a device's reward is the others' doing.
            steps = max(steps, min(150_000, math.ceil(8 * cls.samples / config.num_devices)))
        return 2 * steps if has_many_devices(config) else steps


class _CentralPlan(CentralAgent, _TunedBySize):
    """Its weights are shared by default. `samples` and `defaults` are the flat network's."""

    form = "plan"
    shared_weights_steps = 800_000  # The reward tells as much in a step at any K.
    shared_by_size: ClassVar[_BySize]

    @classmethod
    def defaults_for(cls, config: Any) -> Mapping[str, Any]:
        return {**super().defaults_for(config), "shared_weights": True}

    @classmethod
    def shared_defaults_for(cls, config: Any) -> Mapping[str, Any]:
        return cls.shared_by_size.applied(cls.with_shared_weights, config)


class PpoPlan(_CentralPlan, _CentralPpo):
    name = "ppo-plan"
    settings_type = CentralPpoSettings
    samples = 2_000_000
    defaults = {"episode_blocks": 200, "learning_rate": 3e-3, "discount": 0.9, "width": 64}
    by_size = _BySize(many={"gae_lambda": 0.8, "minibatches": 8, "entropy_weight": 0.003})
    shared_by_size = _BySize(
        few={"learning_rate": 0.01, "gae_lambda": 0.3, "discount": 0.9, "minibatches": 8},
        many={"learning_rate": 0.01, "entropy_weight": 0.001},
    )


class SacPlan(_CentralPlan, _CentralSac):
    name = "sac-plan"
    settings_type = CentralSacSettings
    samples = 600_000
    defaults = {
        "anneal": True,
        "learning_rate": 3e-3,
        "discount": 0.9,
        "target_rate": 1.0,
        "batch_size": 128,
        "num_envs": 32,
        "width": 128,
    }
    by_size = _BySize(many={"batch_size": 512, "num_envs": 64, "width": 64})
    shared_by_size = _BySize(
        few={"target_rate": 0.08, "target_entropy": -0.3},
        many={"batch_size": 64, "num_envs": 96, "target_entropy": -0.3},
    )


class IppoPlan(_TunedBySize, PpoAgent):
    name = "ippo-plan"
    form = "plan"
    shared = True
    samples = 1_000_000
    defaults = {
        "episode_blocks": 200,
        "learning_rate": 3e-3,
        "gae_lambda": 0.3,
        "discount": 0.95,
        "minibatches": 8,
    }
    by_size = _BySize(many={"entropy_weight": 0.01, "min_log_std": -2.0})


class Dqn(_TunedBySize, DqnAgent):
    name = "dqn"
    samples = 1_000_000
    defaults = {**DqnAgent.defaults, "episode_blocks": 200, "learning_rate": 3e-3, "discount": 0.95}
    by_size = _BySize(many={"learning_rate": 3e-4, "discount": 0.98, "target_rate": 0.08})

    def _parameters_from(self, old: Any) -> dict[str, Any]:
        """The number of actions follows from the CPUs' speed, so the last layer may not fit.

        Each action then gets the weights of the old one that is nearest in its count of tasks.
        """
        parameters = super()._parameters_from(old)
        counts = plans.level_tasks(self.config)
        old_counts = plans.level_tasks(old.config)
        if len(counts) == len(old_counts):
            return parameters
        nearest = np.abs(counts[:, None] - old_counts).argmin(axis=1)
        rows = (nearest[:, None] * plans.SEND_LEVELS + np.arange(plans.SEND_LEVELS)).ravel()
        weights = parameters["policy"]
        for name, wanted in self.model.policy.state_dict().items():
            if weights[name].shape != wanted.shape:
                weights[name] = weights[name][rows]
        parameters["policy.optimizer"]["state"] = {}
        return parameters

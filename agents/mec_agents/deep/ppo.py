"""`ppo`: Stable-Baselines3's PPO on ``MecCentral-v0``."""

from dataclasses import dataclass
from typing import Any

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv

from mec_agents.core.agent import Callback, setting
from mec_agents.deep.base import DeepAgent, DeepSettings
from mec_gym import MecConfig


@dataclass(frozen=True)
class PpoSettings(DeepSettings):
    """The defaults come from ``mec-gym tune ppo``."""

    discount: float = setting(0.99, 0.0, 1.0)  # the learner's own, not the configuration's
    gae_lambda: float = setting(0.6, 0.0, 1.0)
    learning_rate: float = setting(2e-3, 1e-9, 1.0)
    # The rate falls in a line, to 2% after this many blocks in all, however they are divided among
    # calls of `learn`. None: the standard budget, or the end of a call that goes beyond it.
    budget: int | None = setting(None, 1, 10**15)
    log_std_init: float = setting(-1.0, -10.0, 3.0)
    # Where the untrained policy's power outputs start. Only the power needed is spent, so a high
    # budget costs little, and from a low one the policy seldom sees what offloading gains.
    initial_power: float = setting(2.0, -5.0, 5.0)
    entropy_weight: float = setting(0.005, 0.0, 10.0)
    num_envs: int = setting(512, 1, 2**20)
    rollout_blocks: int = setting(16, 2, 2**20)  # for each environment
    minibatches: int = setting(32, 1, 2**20)
    epochs: int = setting(3, 1, 1000)
    width: int = setting(128, 1, 2**14)  # of both hidden layers
    relu: bool = False  # False: tanh


class Ppo(DeepAgent):
    """Learns in whole rollouts, so it can take a few more steps than were asked for."""

    name = "ppo"
    settings_type = PpoSettings

    @classmethod
    def default_steps(cls, config: MecConfig) -> int:
        return 3_000_000

    def _output_layer(self) -> Any:
        return self.model.policy.action_net

    def train(self, steps: int, callback: Callback) -> None:
        own, model = self.settings, self.model
        blocks = own.budget or max(self.default_steps(self.config), self.steps + steps)
        samples, rollout = blocks * self.samples_per_block, own.rollout_blocks * model.n_envs
        end = model.num_timesteps + steps * self.samples_per_block

        def rate(remaining: float) -> float:  # SB3 gives the share left until this call's end.
            done = min(((1 - remaining) * end - rollout) / samples, 1.0)
            return own.learning_rate * (1 - 0.98 * done)

        model.lr_schedule = rate
        super().train(steps, callback)

    def _make_model(self, envs: VecEnv) -> PPO:
        own = self.settings
        return PPO(
            "MlpPolicy",
            envs,
            learning_rate=own.learning_rate,
            n_steps=own.rollout_blocks,
            batch_size=max(own.rollout_blocks * envs.num_envs // own.minibatches, 2),
            n_epochs=own.epochs,
            gamma=own.discount,
            gae_lambda=own.gae_lambda,
            ent_coef=own.entropy_weight,
            policy_kwargs=self._network() | {"log_std_init": own.log_std_init},
            device="cpu",
        )

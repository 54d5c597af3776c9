"""Stable-Baselines3's DQN, as one network that all devices share."""

from dataclasses import dataclass
from typing import Any

from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import VecEnv

from mec_agents.core.agent import Callback, setting
from mec_agents.core.archive import Archive
from mec_agents.deep.base import AnnealedSettings, DeepAgent


@dataclass(frozen=True)
class DqnSettings(AnnealedSettings):
    """`num_envs` counts devices, and is rounded up to whole systems."""

    discount: float = setting(0.9, 0.0, 1.0)  # the learner's own, not the configuration's
    learning_rate: float = setting(2e-3, 1e-9, 1.0)
    exploration_share: float = setting(0.3, 1e-9, 1.0)  # of the budget, over which epsilon falls
    final_epsilon: float = setting(0.05, 0.0, 1.0)
    target_rate: float = setting(0.02, 1e-9, 1.0)  # SB3's tau
    return_blocks: int = setting(1, 1, 1000)  # of rewards in a target: SB3's n_steps
    num_envs: int = setting(128, 1, 2**20)
    updates: int = setting(1, 1, 1000)  # after each step of all the environments
    batch_size: int = setting(256, 1, 2**20)
    buffer_size: int = setting(200_000, 1, 10**9)
    warm_up: int = setting(5_000, 0, 10**9)  # samples of random actions
    width: int = setting(64, 1, 2**14)  # of both hidden layers
    relu: bool = True  # False: tanh


class _Dqn(DQN):
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> Any:
        """Each row explores on its own. SB3 tosses one coin for all rows."""
        actions, state = self.policy.predict(observation, state, episode_start, True)
        if not deterministic:
            rng, count = self.action_space.np_random, self.action_space.n  # type: ignore[attr-defined]
            explore = rng.random(actions.shape) < self.exploration_rate
            actions = actions * ~explore + rng.integers(count, size=actions.shape) * explore
        return actions, state


class DqnAgent(DeepAgent):
    """The replay buffer is not saved: a loaded agent warms up again before it goes on learning."""

    settings_type = DqnSettings
    form, shared = "discrete", True
    model: Any

    def _make_model(self, envs: VecEnv) -> DQN:
        options = self._replay_options()
        return _Dqn(
            "MlpPolicy", envs, train_freq=1, target_update_interval=envs.num_envs, **options
        )

    def train(self, steps: int, callback: Callback) -> None:
        own, progress = self.settings, self._anneal(steps)
        self.model.exploration_schedule = lambda remaining: max(
            1 - progress(remaining) / own.exploration_share, own.final_epsilon
        )
        super().train(steps, callback)

    def restore(self, archive: Archive) -> None:
        super().restore(archive)
        self.model.learning_starts += self.model.num_timesteps

"""Stable-Baselines3's SAC."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import VecEnv

from mec_agents.core.agent import Callback, setting
from mec_agents.core.archive import Archive
from mec_agents.deep.base import AnnealedSettings, DeepAgent


@dataclass(frozen=True)
class SacSettings(AnnealedSettings):
    anneal: bool = False  # False: the learning rate does not fall
    discount: float = setting(0.99, 0.0, 1.0)  # the learner's own, not the configuration's
    learning_rate: float = setting(1e-3, 1e-9, 1.0)
    initial_entropy_weight: float = setting(0.005, 1e-9, 100.0)
    target_rate: float = setting(0.02, 1e-9, 1.0)  # SB3's tau
    return_blocks: int = setting(1, 1, 1000)  # of rewards in a target: SB3's n_steps
    num_envs: int = setting(64, 1, 2**20)
    updates: int = setting(1, 1, 1000)  # after each step of all the environments
    batch_size: int = setting(512, 1, 2**20)
    buffer_size: int = setting(400_000, 1, 10**9)
    warm_up: int = setting(10_000, 0, 10**9)  # steps of random actions
    width: int = setting(64, 1, 2**14)  # of both hidden layers
    relu: bool = True  # False: tanh


class SacAgent(DeepAgent):
    """The replay buffer is not saved: a loaded agent warms up again before it goes on learning."""

    settings_type: ClassVar[type[SacSettings]] = SacSettings
    model: Any

    def _make_model(self, envs: VecEnv) -> SAC:
        entropy = f"auto_{self.settings.initial_entropy_weight}"
        return SAC("MlpPolicy", envs, ent_coef=entropy, **self._replay_options())

    def train(self, steps: int, callback: Callback) -> None:
        if self.settings.anneal:
            self._anneal(steps)
        super().train(steps, callback)

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | {"log_entropy_weight": self.model.log_ent_coef.detach().numpy()}

    def restore(self, archive: Archive) -> None:
        super().restore(archive)
        self.model.log_ent_coef.data.copy_(
            torch.tensor(archive.array("log_entropy_weight", (1,), -80, 80))
        )
        self.model.learning_starts += self.steps

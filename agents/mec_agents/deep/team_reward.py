"""Lets a shared network learn from what its choices cost the other devices too."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn


class TeamReward(VecEnvWrapper):
    """Adds to each device's reward a `share` of the rewards of the others in its system.

    With none, devices crowd a shared queue. With all, each one's part is lost in the noise.
    """

    def __init__(self, envs: VecEnv, devices: int, share: float) -> None:
        super().__init__(envs)
        self._devices = devices
        self._share = share

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"class_attributes": {}}  # SB3 lists the class's insides there.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)  # Without this, SB3's __getattr__ looks for it without end.

    def reset(self) -> np.ndarray:
        return np.asarray(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        own = rewards.reshape(-1, self._devices)
        mixed = own + self._share * (own.sum(axis=1, keepdims=True) - own)
        return observations, mixed.ravel(), dones, infos

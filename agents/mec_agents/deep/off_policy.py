"""What SAC and DQN share: they learn from a replay buffer, against a target network."""

from dataclasses import dataclass
from typing import Any

from mec_agents.core.agent import setting
from mec_agents.deep.base import AnnealedSettings, DeepAgent


@dataclass(frozen=True)
class OffPolicySettings(AnnealedSettings):
    """For a shared network, `num_envs` counts devices, and is rounded up to whole systems."""

    discount: float = setting(0.99, 0.0, 1.0)  # the learner's own, not the configuration's
    learning_rate: float = setting(1e-3, 1e-9, 1.0)
    target_rate: float = setting(0.02, 1e-9, 1.0)  # SB3's tau
    return_blocks: int = setting(1, 1, 1000)  # steps of rewards in a target: SB3's n_steps
    num_envs: int = setting(64, 1, 2**20)
    updates: int = setting(1, 1, 1000)  # after each step of all the environments
    batch_size: int = setting(512, 1, 2**20)
    buffer_size: int = setting(400_000, 1, 10**9)
    warm_up: int = setting(10_000, 0, 10**9)  # samples of random actions
    width: int = setting(64, 1, 2**14)  # of both hidden layers
    relu: bool = True  # False: tanh


class OffPolicyAgent(DeepAgent):
    """The replay buffer is neither saved nor moved: such a copy warms up again before it learns."""

    model: Any

    def _replay_options(self) -> dict[str, Any]:
        """The settings, by SB3's names."""
        settings = self.settings
        return {
            "learning_rate": settings.learning_rate,
            "buffer_size": settings.buffer_size,
            "learning_starts": settings.warm_up,
            "batch_size": settings.batch_size,
            "gamma": settings.discount,
            "n_steps": settings.return_blocks,
            "tau": settings.target_rate,
            "gradient_steps": settings.updates,
            "policy_kwargs": self._network(),
            "device": "cpu",
        }

    def _resume(self) -> None:
        super()._resume()
        self.model.learning_starts += self.model.num_timesteps

"""The batched environment as a Stable-Baselines3 `VecEnv`. Needs the extra ``sb3``."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np

from mec_gym.core.config import Config
from mec_gym.envs.vector import MecVectorEnv
from mec_gym.util import checks

checks.require("stable_baselines3", "sb3")

from stable_baselines3.common.vec_env.base_vec_env import (  # noqa: E402
    VecEnv,
    VecEnvIndices,
    VecEnvStepReturn,
)

_LOWEST_REWARD = float(np.finfo(np.float32).min)


class MecVecEnv(VecEnv):
    """`num_envs` copies of ``MecCentral-v0`` for SB3, which does not take Gymnasium's vector form.

    Takes the options of ``gymnasium.make_vec("MecCentral-v0")``, less the autoreset mode. `seed`
    applies to the first reset. Wrap it in `VecMonitor` for SB3's episode statistics.
    """

    def __init__(
        self,
        num_envs: int = 1,
        config: Config | None = None,
        *,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        self._envs = MecVectorEnv(num_envs, config, autoreset_mode="same_step", **options)
        self._actions = np.empty(0)
        spaces = self._envs.single_observation_space, self._envs.single_action_space
        super().__init__(self._envs.num_envs, *spaces)
        self.metadata["render_fps"] = self._envs.metadata["render_fps"]
        if seed is not None:
            self.seed(seed)

    def reset(self) -> np.ndarray:
        observations, _ = self._envs.reset(seed=self._seeds)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, dones, info = self._envs.step(self._actions)
        keys = self._envs.simulator.info_keys
        ended = "final_info" in info  # All end together: this class never resets only some.
        parts = np.column_stack([(info["final_info"] if ended else info)[key] for key in keys])
        infos: list[dict[str, Any]] = [dict(zip(keys, row, strict=True)) for row in parts.tolist()]
        for env, own in enumerate(infos):
            own["TimeLimit.truncated"] = ended
            if ended:
                own["terminal_observation"] = info["final_obs"][env]
        return observations, np.maximum(rewards, _LOWEST_REWARD).astype(np.float32), dones, infos

    def close(self) -> None:
        self._envs.close()

    def get_images(self) -> Sequence[np.ndarray]:
        return self._envs.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Each index's own state and spaces; any other attribute is the batch's."""
        if attr_name == "state":
            return [self._envs.simulator.state(env) for env in self._get_indices(indices)]
        if attr_name in ("observation_space", "action_space"):
            attr_name = f"single_{attr_name}"
        return [getattr(self._envs, attr_name) for _ in self._get_indices(indices)]

    def has_attr(self, attr_name: str) -> bool:
        return attr_name in dir(self._envs)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError("the environments are one batch; set an attribute on all of them")
        setattr(self._envs, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call ``tasks`` or ``render`` for each index."""
        if checks.choice("method", method_name, ("tasks", "render")) == "tasks":
            return [self._envs.tasks(env) for env in self._get_indices(indices)]
        frames = self._envs.render()
        return [frames[env] for env in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gymnasium.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

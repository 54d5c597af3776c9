"""What the Stable-Baselines3 agents share: normalisation, private random state, and storage."""

import dataclasses
import pickle
import random
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from mec_agents.core.agent import Agent, Callback, Settings, setting, training_seed
from mec_agents.core.archive import Archive
from mec_agents.deep import tensors
from mec_gym import MecConfig
from mec_gym.catalog.models import model_of
from mec_gym.queues.config import rates_per_cpu
from mec_gym.sb3 import MecVecEnv


@dataclass(frozen=True)
class DeepSettings(Settings):
    normalize_observations: bool = True
    normalize_rewards: bool = True
    # Training episodes are cut to this, so that an early, poor policy's queues do not run away.
    episode_blocks: int = setting(50, 1, 10**12)


@contextmanager
def _one_thread() -> Iterator[None]:
    """These networks are too small to gain from threads, and results would depend on the count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def _own_randomness(seed: int) -> Iterator[None]:
    """SB3 draws from the global generators: seed them, and put the caller's states back after."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng(devices=[]), _one_thread():
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        torch.default_generator.manual_seed(seed)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002


class _Relay(BaseCallback):
    def __init__(self, agent: "DeepAgent", callback: Callback) -> None:
        super().__init__()
        self._agent, self._callback, self._before = agent, callback, agent.steps

    def _on_step(self) -> bool:
        self._agent.steps = self.num_timesteps // self._agent.samples_per_block
        self._callback(self._agent.steps - self._before)
        return True


class DeepAgent(Agent):
    """An SB3 algorithm on the batched environment, behind `VecNormalize`.

    Attributes:
        model: The SB3 model. It expects normalised observations; `predict` takes raw ones.
    """

    samples_per_block = 1

    def __init__(self, config: MecConfig, seed: int, settings: Any) -> None:
        tensors.require_safe_torch()
        super().__init__(config, seed, settings)
        horizon = min(config.horizon, settings.episode_blocks)
        self._normalizer = VecNormalize(
            self._make_envs(dataclasses.replace(config, horizon=horizon)),
            norm_obs=settings.normalize_observations,
            norm_reward=settings.normalize_rewards,
            gamma=settings.discount,
        )
        self._sampler = np.random.default_rng(training_seed(seed, 0, 4))
        with _own_randomness(training_seed(seed)):
            self.model = self._make_model(self._normalizer)
        self.model.set_logger(Logger(None, []))
        rates = rates_per_cpu(config)
        self._output_layer().bias.data[rates :: rates + 1] += settings.initial_power

    @classmethod
    def footprint(cls, config: MecConfig, settings: Any) -> float:
        # Sample buffers are left out: they take no memory until training fills them.
        model = model_of(config)
        edge = model.spaces(config).observation_size + 2 * model.spaces(config).action.size
        return 40 * settings.width * (
            settings.width + edge
        ) + settings.num_envs * model.simulator.bytes_per_env(config)

    def __getstate__(self) -> dict[str, Any]:
        # One opaque pickle, because SB3 writes into its arrays and shares them between objects,
        # and torch cannot deep-copy the last action distribution. VecNormalize leaves out the rest.
        normalizer = self._normalizer
        return {"pickle": cloudpickle.dumps((vars(self), normalizer.venv, normalizer.returns))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, envs, returns = pickle.loads(state["pickle"])
        vars(self).update(attributes)
        self._normalizer.set_venv(envs)
        self._normalizer.returns = returns

    def _make_envs(self, config: MecConfig) -> VecEnv:
        return MecVecEnv(self.settings.num_envs, config)

    @abstractmethod
    def _make_model(self, envs: VecEnv) -> BaseAlgorithm: ...

    @abstractmethod
    def _output_layer(self) -> Any:
        """The layer that gives the mean action."""

    def _network(self) -> dict[str, Any]:
        activation = torch.nn.ReLU if self.settings.relu else torch.nn.Tanh
        return {
            "net_arch": [self.settings.width] * 2,
            "activation_fn": activation,
            "optimizer_kwargs": {"eps": 1e-5, "fused": True},
        }

    def train(self, steps: int, callback: Callback) -> None:
        seed = training_seed(self.seed, self.steps, 5)
        self._normalizer.seed(seed)  # Used if the environments are reset: when new, or loaded.
        self.model.action_space.seed(seed)
        with _own_randomness(seed):
            self.model.learn(
                steps * self.samples_per_block, _Relay(self, callback), reset_num_timesteps=False
            )

    def act(self, observations: np.ndarray, deterministic: bool) -> np.ndarray:
        inputs: Any = self._normalizer.normalize_obs(observations.astype(np.float32))
        with (
            _one_thread() if deterministic else _own_randomness(int(self._sampler.integers(2**32)))
        ):
            return self.model.predict(inputs, deterministic=deterministic)[0]

    def _statistics(self) -> dict[str, Any]:
        names = ("obs_rms", "ret_rms") if self.settings.normalize_observations else ("ret_rms",)
        return {name: getattr(self._normalizer, name) for name in names}

    def arrays(self) -> dict[str, np.ndarray]:
        return {"tensors": tensors.dump(self.model)} | {
            f"{name}.{part}": np.asarray(getattr(statistic, part))
            for name, statistic in self._statistics().items()
            for part in ("mean", "var", "count")
        }

    def restore(self, archive: Archive) -> None:
        tensors.restore(self.model, archive.raw("tensors"))
        self.model.num_timesteps = self.steps * self.samples_per_block
        for name, statistic in self._statistics().items():
            for part, low in (("mean", -1e100), ("var", 0), ("count", 0)):
                values = archive.array(f"{name}.{part}", np.shape(getattr(statistic, part)), low)
                setattr(statistic, part, values.astype(float)[()])

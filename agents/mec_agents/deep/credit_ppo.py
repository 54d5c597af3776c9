"""`credit-ppo`: one policy that every device uses on its own observations, trained on credits."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv

import mec_gym
from mec_agents.core.agent import Callback, Settings, setting
from mec_agents.deep.base import DeepAgent
from mec_agents.deep.credit_learning import Collector, CreditPPO, remember
from mec_agents.deep.split_agents import SIZES
from mec_gym.sb3 import MecDeviceVecEnv, TaskPolicy, new_tasks, plan_features
from mec_gym.split.credits import window_steps


@dataclass(frozen=True)
class CreditSettings(Settings):
    others_share: float = setting(1.25, 0.0, 10.0)  # of what a task costs the others
    memory_steps: int = setting(50, 1, 10**6)  # 1: no memory
    shared_weights: bool = True  # False: a flat network, with weights of its own for each plan
    sites: int = setting(0, 0, 1000)  # If not 0, it plays so many `training_site`s at a time.
    learning_rate: float = setting(3e-3, 1e-9, 1.0)
    entropy_weight: float = setting(0.02, 0.0, 10.0)  # It falls with the learning rate.
    budget: int | None = setting(None, 1, 10**15)  # as in `AnnealedSettings`
    num_envs: int = setting(768, 1, 2**20)  # devices, rounded up to whole systems
    rollout_blocks: int = setting(40, 2, 2**20)
    episode_blocks: int = setting(400, 1, 10**12)
    batch_size: int = setting(512, 2, 2**20)  # tasks
    epochs: int = setting(2, 1, 1000)
    value_weight: float = setting(0.5, 0.0, 100.0)
    width: int = setting(32, 1, 2**14)

    # What every deep agent has, but this one has no choice in.
    normalize_observations = False
    normalize_rewards = False
    discount = 0.0
    relu = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sites and not self.shared_weights:
            raise ValueError(
                "a flat network fits one site alone; set sites=0 or shared_weights=True"
            )


def _flat_inputs(
    config: mec_gym.SplitConfig, rows: np.ndarray, devices: np.ndarray, means: np.ndarray
) -> np.ndarray:
    return rows.astype(np.float32)


def _environments(config: mec_gym.SplitConfig, devices: float, seed: int | None = None) -> VecEnv:
    systems = math.ceil(devices / config.num_devices)
    with warnings.catch_warnings(action="ignore"):  # Cautions about episodes this short
        return MecDeviceVecEnv(
            systems, config, seed=seed, actions="discrete", infos=False, final_credits=True
        )


def _at_a_new_site(home: mec_gym.SplitConfig, settings: CreditSettings) -> VecEnv:
    """Episodes differ in length, so that the sites do not all change at once."""
    site_seed, seed, length = np.random.randint(2**31, size=3).tolist()  # noqa: NPY002
    horizon = settings.episode_blocks // 2 + 1 + length % settings.episode_blocks
    site = mec_gym.training_site(site_seed, horizon=horizon, speeds=home.speeds, powers=home.powers)
    return _environments(site, settings.num_envs / settings.sites, seed)


class CreditPpo(DeepAgent):
    name = "credit-ppo"
    knows = "its own dynamics and costs, and in training the simulator's counterfactual credits"
    settings_type = CreditSettings
    form = "discrete"
    shared = True
    samples = 800_000  # tasks

    @classmethod
    def default_steps(cls, config: Any) -> int:
        tasks_a_step = max(config.per_device("arrival_prob").sum(), 0.1 * config.num_devices)
        return math.ceil(cls.samples / tasks_a_step)

    @property
    def _encode(self) -> Any:
        return plan_features if self.settings.shared_weights else _flat_inputs

    def _make_envs(self, config: Any) -> VecEnv:
        return _environments(config, self.settings.num_envs)

    def _make_model(self, envs: Any) -> CreditPPO:
        settings = self.settings
        model = CreditPPO(
            TaskPolicy if settings.shared_weights else "MlpPolicy",
            envs,
            learning_rate=settings.learning_rate,
            n_steps=settings.rollout_blocks,
            batch_size=settings.batch_size,
            n_epochs=settings.epochs,
            vf_coef=settings.value_weight,
            policy_kwargs=self._network(),
            device="cpu",
        )
        at_home = envs.venv
        elsewhere = partial(_at_a_new_site, self.config, settings)
        sources: list[Any] = [elsewhere] * settings.sites or [lambda: at_home]
        model.collectors = [Collector(own, self._encode, settings) for own in sources]
        return model

    def train(self, steps: int, callback: Callback) -> None:
        horizon = min(self.config.horizon, self.settings.episode_blocks)
        if horizon <= (window := window_steps(self.config, None)) and not self.settings.sites:
            raise ValueError(
                f"episodes of {horizon} steps end before a task's credit is complete, which takes "
                f"twice the longest deadline; raise horizon and episode_blocks well above {window}"
            )
        model: Any = self.model
        model.statistics = self._normalizer.ret_rms
        self._anneal(steps, lag=self.settings.rollout_blocks * model.n_envs)
        model.entropy_per_rate = self.settings.entropy_weight / self.settings.learning_rate
        super().train(steps, callback)

    def free_fields(self, config: Any) -> set[str]:
        return SIZES if self.settings.shared_weights else super().free_fields(config)

    def first_memory(self) -> np.ndarray:
        return np.zeros((self.config.num_devices, self.spaces.device_width + 1))

    def act_with_memory(
        self, observations: np.ndarray, memory: np.ndarray, deterministic: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        config = self.config
        rows = self.spaces.device_rows(observations)
        remember(memory, rows, self.settings.memory_steps)
        choosers = np.nonzero(new_tasks(config, rows) > 0)
        inputs = self._encode(config, rows[choosers], choosers[1], memory[choosers][:, :-1])
        plans = np.zeros(rows.shape[:2], np.int64)
        with torch.no_grad(), self._acting(deterministic):
            if len(inputs):
                chosen, *_ = self.model.policy(torch.from_numpy(inputs), deterministic)
                plans[choosers] = chosen.numpy()
        return self.in_default_form(observations, plans), memory

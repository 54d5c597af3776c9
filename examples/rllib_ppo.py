"""RLlib: PPO on the PettingZoo environment, with one policy for all devices.

It samples and learns in this process, but RLlib starts a local Ray all the same. Ray then asks the
cloud providers' metadata addresses where it is running, even with its usage statistics off.
"""

import os

os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # Use the loopback address, on Linux too.

import numpy as np
import ray
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.tune.registry import register_env

import mec_bench
import mec_gym

SEED = 0  # To repeat a run exactly, also set PYTHONHASHSEED.
STEPS = 15_000  # Each gives one sample for every device.
DISCOUNT = 0.95  # With less, a learner puts work off and the queues run away.
REWARD_SCALE = 0.05
FORM = {"actions": "discrete", "devices_only": True}


class Devices(ParallelPettingZooEnv):
    """Scales the rewards down: RLlib does not normalise them, and clips its critic's loss."""

    def step(self, actions: dict[str, int]) -> tuple[dict, ...]:
        observations, rewards, *rest = super().step(actions)
        return observations, {name: REWARD_SCALE * own for name, own in rewards.items()}, *rest


def main() -> None:
    torch.set_num_threads(1)
    ray.init(address="local", num_cpus=0, include_dashboard=False, logging_level="ERROR")

    register_env("mec", lambda _: Devices(mec_gym.parallel_env(**FORM)))
    algorithm = (
        PPOConfig()
        .environment("mec")
        .env_runners(num_env_runners=0, num_envs_per_env_runner=5)
        .multi_agent(policies={"device"}, policy_mapping_fn=lambda *_, **__: "device")
        .rl_module(model_config=DefaultModelConfig(fcnet_hiddens=[64, 64], vf_share_layers=False))
        .training(
            train_batch_size_per_learner=250,
            minibatch_size=250,
            num_epochs=8,
            use_kl_loss=False,
            lr=[[0, 3e-3], [STEPS, 1e-4]],
            entropy_coeff=0.01,
            gamma=DISCOUNT,
            lambda_=0.8,
        )
        .debugging(seed=SEED, log_level="ERROR", log_sys_usage=False)
        .build_algo()
    )
    steps = 0
    while steps < STEPS:
        steps = int(algorithm.train()["num_env_steps_sampled_lifetime"])
    module = algorithm.get_module("device")

    def greedy(rows: np.ndarray) -> torch.Tensor:
        outputs = module.forward_inference({Columns.OBS: torch.tensor(rows)})
        return outputs[Columns.ACTION_DIST_INPUTS].argmax(-1)

    result = mec_bench.evaluate(greedy, batched=True, **FORM)
    print(f"RLlib PPO after {steps:,} steps: {result}")
    algorithm.stop()
    ray.shutdown()


if __name__ == "__main__":
    main()

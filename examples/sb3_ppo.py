"""Stable-Baselines3: one PPO policy makes the plans of all devices and of the server."""

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import mec_bench
from mec_gym.sb3 import MecVecEnv

SEED = 0
STEPS = 1_024_000
DISCOUNT = 0.95  # With less, a learner puts work off and the queues run away.


def main() -> None:
    torch.set_num_threads(1)
    envs = MecVecEnv(128, actions="plan", infos=False)
    model = PPO(
        "MlpPolicy",
        VecNormalize(envs, gamma=DISCOUNT),
        learning_rate=lambda remaining: 1e-3 * remaining,
        n_steps=32,
        batch_size=512,
        n_epochs=4,
        gamma=DISCOUNT,
        gae_lambda=0.8,
        policy_kwargs={"log_std_init": -1.0},
        seed=SEED,
        device="cpu",
    )
    model.learn(STEPS)
    # The model knows its scenario, its form of actions and its normalisation.
    print(f"SB3 PPO after {model.num_timesteps:,} steps: {mec_bench.evaluate(model)}")


if __name__ == "__main__":
    main()

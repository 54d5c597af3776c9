"""A whole learner in one file, in CleanRL's manner: double DQN, shared by all devices."""

import copy

import numpy as np
import torch
from torch import nn

import mec_bench
import mec_gym

SEED = 0
STEPS = 50_000  # Each gives one sample for every device.
WARM_UP = 1_000
TRAIN_EVERY = 10
TARGET_EVERY = 500
BATCH = 256
LEARNING_RATE = 2e-3
DISCOUNT = 0.95  # With less, a learner puts work off and the queues run away.
REWARD_SCALE = 0.05
FORM = {"actions": "discrete", "devices_only": True}


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(SEED)
    rng = np.random.default_rng(SEED)

    env = mec_gym.parallel_env(**FORM)
    names = env.possible_agents
    width = env.observation_space(names[0]).shape[0]
    choices = env.action_space(names[0]).n
    q = nn.Sequential(
        nn.Linear(width, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, choices)
    )
    target = copy.deepcopy(q)
    optimizer = torch.optim.Adam(q.parameters(), LEARNING_RATE)

    @torch.no_grad()
    def greedy(rows: np.ndarray) -> np.ndarray:
        return q(torch.tensor(rows)).argmax(-1).numpy()

    # The replay buffer keeps everything, by step and device.
    before = np.zeros((STEPS, len(names), width), np.float32)
    after = np.zeros_like(before)
    actions = np.zeros((STEPS, len(names)), np.int64)
    rewards = np.zeros((STEPS, len(names)), np.float32)

    observations, _ = env.reset(seed=SEED)
    for step in range(STEPS):
        before[step] = [observations[name] for name in names]
        explores = rng.random(len(names)) < max(0.05, 1 - 5 * step / STEPS)
        random = rng.integers(choices, size=len(names))
        actions[step] = np.where(explores, random, greedy(before[step]))
        observations, earned, *_ = env.step(dict(zip(names, actions[step], strict=True)))
        after[step] = [observations[name] for name in names]
        rewards[step] = [REWARD_SCALE * earned[name] for name in names]
        if not env.agents:
            observations, _ = env.reset()

        if step >= WARM_UP and step % TRAIN_EVERY == 0:
            picks = rng.integers(step + 1, size=BATCH), rng.integers(len(names), size=BATCH)
            seen, action, reward, following = (
                torch.from_numpy(column[picks]) for column in (before, actions, rewards, after)
            )
            with torch.no_grad():
                best = q(following).argmax(1, keepdim=True)
                # Episodes are only ever truncated, so every target looks ahead.
                goal = reward + DISCOUNT * target(following).gather(1, best)[:, 0]
            loss = nn.functional.smooth_l1_loss(q(seen).gather(1, action[:, None])[:, 0], goal)
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / STEPS)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        if step % TARGET_EVERY == 0:
            target.load_state_dict(q.state_dict())

    result = mec_bench.evaluate(greedy, batched=True, **FORM)
    print(f"Single-file DQN after {STEPS:,} steps: {result}")


if __name__ == "__main__":
    main()

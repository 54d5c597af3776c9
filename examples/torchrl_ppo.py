"""TorchRL: PPO on the PettingZoo environment, with one policy and one critic for all devices."""

import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import PettingZooWrapper, RewardScaling, TransformedEnv
from torchrl.modules import MLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss

import mec_bench
import mec_gym

SEED = 0
STEPS = 15_000  # Each gives one sample for every device.
ROLLOUT = 250
EPOCHS = 8
MINIBATCHES = 4
LEARNING_RATE = 3e-3
DISCOUNT = 0.95  # With less, a learner puts work off and the queues run away.
FORM = {"actions": "discrete", "devices_only": True}
GROUP = "wd"  # TorchRL stacks wd_0, wd_1 and so on under this key.


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(SEED)

    team = mec_gym.parallel_env(**FORM)
    width = team.observation_space("wd_0").shape[0]
    choices = int(team.action_space("wd_0").n)
    env = TransformedEnv(
        PettingZooWrapper(team, categorical_actions=True, seed=SEED),
        RewardScaling(loc=0.0, scale=0.05, in_keys=[(GROUP, "reward")]),
    )

    logits = MLP(width, choices, num_cells=[64, 64])
    policy = ProbabilisticActor(
        TensorDictModule(logits, [(GROUP, "observation")], [(GROUP, "logits")]),
        in_keys={"logits": (GROUP, "logits")},
        out_keys=[env.action_key],
        distribution_class=torch.distributions.Categorical,
        return_log_prob=True,
    )
    critic = TensorDictModule(
        MLP(width, 1, num_cells=[64, 64]), [(GROUP, "observation")], [(GROUP, "value")]
    )
    ppo = ClipPPOLoss(
        policy,
        critic,
        normalize_advantage=True,
        normalize_advantage_exclude_dims=(-2,),  # each device's by itself
        functional=False,
    )
    ppo.set_keys(
        action=env.action_key,
        **{key: (GROUP, key) for key in ("reward", "value", "done", "terminated")},
    )
    ppo.make_value_estimator(gamma=DISCOUNT, lmbda=0.8)
    optimizer = torch.optim.Adam(ppo.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, STEPS // ROLLOUT)

    collector = Collector(
        env,
        policy,
        frames_per_batch=ROLLOUT,
        total_frames=STEPS,
        auto_register_policy_transforms=False,
    )
    for rollout in collector:
        with torch.no_grad():
            ppo.value_estimator(rollout)
        samples = rollout.exclude("next", (GROUP, "info"))
        for _ in range(EPOCHS):
            for picks in torch.randperm(ROLLOUT).chunk(MINIBATCHES):
                losses = ppo(samples[picks])
                optimizer.zero_grad()
                sum(value for key, value in losses.items() if key.startswith("loss_")).backward()
                optimizer.step()
        schedule.step()
    collector.shutdown()

    def greedy(rows: np.ndarray) -> torch.Tensor:
        return logits(torch.tensor(rows)).argmax(-1)

    result = mec_bench.evaluate(greedy, batched=True, **FORM)
    print(f"TorchRL PPO after {STEPS:,} steps: {result}")


if __name__ == "__main__":
    main()

"""A user's policy is scored on what it was made for, or refused."""

from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from pettingzoo.utils.wrappers import BaseParallelWrapper
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import mec_agents
import mec_gym
from helpers import central
from mec_bench import evaluate
from mec_gym.sb3 import MecDeviceVecEnv, MecVecEnv

SHORT = {"horizon": 12}


def by_hand(act, env):
    costs = []
    for episode in range(2):
        seen, _ = env.reset(seed=2**40 + episode)
        for _ in range(12):
            seen, *_, info = env.step(act(seen))
            costs.append(info["cost"])
    return pytest.approx(np.mean(costs), rel=1e-6)


def acting(model):
    return lambda seen: model.predict(seen, deterministic=True)[0]


def cost(policy, *arguments, **options):
    return evaluate(policy, *arguments, episodes=2, **options).mean_cost


@pytest.mark.parametrize("form", ["rates", "plan", "discrete"])
@pytest.mark.parametrize("make", [central, MecVecEnv])
def test_a_model_is_scored_on_its_own_scenario_and_actions(form, make, tmp_path):
    options = SHORT | {"scenario": "handset", "actions": form}
    model = PPO("MlpPolicy", make(**options), seed=0)
    model.save(tmp_path / "model")
    for policy in (model, model.policy, PPO.load(tmp_path / "model")):
        result = evaluate(policy, episodes=2)
        assert result.mean_cost == by_hand(acting(model), central(**options))
        assert "on handset with horizon=12" in str(result)


def test_one_policy_for_all_devices():
    model = DQN("MlpPolicy", MecDeviceVecEnv(2, actions="discrete", **SHORT), buffer_size=9, seed=0)
    options = SHORT | {"actions": "discrete", "devices_only": True}
    expected = by_hand(lambda seen: acting(model)(seen[:-1].reshape(4, 8)), central(**options))
    assert cost(model) == expected
    assert cost(acting(model), **options) == expected
    assert cost(acting(model), env=mec_gym.parallel_env(**options)) == expected
    assert cost(model, num_devices=7) > 0


def test_the_users_own_wrappers():
    def wrapped():
        env = wrappers.FlattenObservation(wrappers.FrameStackObservation(central(**SHORT), 2))
        return wrappers.TransformReward(
            wrappers.RescaleAction(env, np.float32(0), np.float32(9)), abs
        )

    model = PPO("MlpPolicy", wrapped(), seed=0)
    expected = by_hand(acting(model), wrapped())
    assert cost(model) == expected
    assert cost(acting(model), wrapped()) == expected
    with pytest.raises(ValueError, match=r"observes shape \(66,\), not \(33,\)"):
        cost(model.policy, "paper")


def test_a_wrappers_statistics_are_used_and_left_alone():
    env = wrappers.NormalizeObservation(central(**SHORT))
    env.reset(seed=0)
    count, found = env.obs_rms.count, cost(lambda seen: seen[:9], env=env)
    assert env.obs_rms.count == count
    env.update_running_mean = False
    assert found == by_hand(lambda seen: seen[:9], env)


def test_stacked_frames_in_sb3():
    envs = VecFrameStack(VecNormalize(MecVecEnv(2, **SHORT)), 3)
    model = PPO("MlpPolicy", envs, n_steps=32, seed=0).learn(64)
    envs.venv.training = False
    envs.seed(2**40)
    seen, costs = envs.reset(), []
    for _ in range(12):
        seen, _, _, infos = envs.step(acting(model)(seen))
        costs += [info["cost"] for info in infos]
    assert cost(model) == pytest.approx(np.mean(costs))


def test_torch_outputs_and_bare_actions():
    torch.manual_seed(0)
    network = torch.nn.Linear(33, 9)

    class Bare:
        def predict(self, observation):
            return network(torch.tensor(observation))

    expected = by_hand(lambda seen: Bare().predict(seen).detach().numpy(), central(**SHORT))
    for policy in (network, Bare(), Bare().predict):
        assert cost(policy, **SHORT) == expected


@pytest.mark.parametrize(
    ("policy", "options", "cause"),
    [
        (lambda: PPO("MlpPolicy", central()), {"num_devices": 5}, r"observes shape \(33,\)"),
        (lambda: PPO("MlpPolicy", central(actions="plan")), {"actions": "rates"}, "'plan', not"),
        (lambda: lambda _: np.arange(9), {}, "pass actions='discrete'"),
        (lambda: lambda _: np.zeros(9), {"env": gymnasium.make("Pendulum-v1")}, "one of our"),
        (lambda: mec_agents.make("local"), {"env": central(actions="plan")}, "'rates', not 'plan'"),
    ],
)
def test_what_does_not_fit_is_refused(policy, options, cause):
    with pytest.raises(ValueError, match=cause):
        cost(policy(), **options)


def test_wrappers_inside_supersuits_copies_are_found():
    class Doubled(BaseParallelWrapper):
        def step(self, actions):
            seen, *rest = self.env.step(actions)
            return {name: 2 * own for name, own in seen.items()}, *rest

    options = SHORT | {"actions": "plan", "devices_only": True}
    model, team = (
        PPO("MlpPolicy", MecDeviceVecEnv(1, **options), seed=0),
        Doubled(mec_gym.parallel_env(**options)),
    )
    plain = cost(model)
    model.env.vec_envs = [SimpleNamespace(par_env=team)]  # as its ConcatVecEnv holds them
    assert cost(model) == cost(acting(model), env=team) != plain


def test_a_subclass_of_the_environment_is_not_bypassed():
    class Silent(mec_gym.MecCentralEnv):
        def step(self, action):
            return super().step(np.where(np.arange(9) % 2, -1, action))

    model = PPO("MlpPolicy", Silent(**SHORT), seed=0)
    assert cost(model) == by_hand(acting(model), Silent(**SHORT))
    assert cost(model) != by_hand(acting(model), central(**SHORT))

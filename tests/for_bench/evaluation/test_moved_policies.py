"""Policies that are scored away from where they were made, behind masks, or on other rewards."""

import gymnasium
import numpy as np
import pytest
from pettingzoo.utils.wrappers import BaseParallelWrapper
from stable_baselines3 import PPO

import mec_agents
import mec_gym
from helpers import split
from mec_bench import evaluate
from mec_gym import SplitConfig
from mec_gym.sb3 import MecVecEnv

HERE = SplitConfig(num_devices=4, horizon=40)
THERE = SplitConfig(
    num_devices=4, horizon=40, network="alexnet", device_macs_per_s=4e9, bandwidth_hz=5e6
)
QUICK = {"episodes": 2, "bound_episodes": 0}
LOCAL = np.tile([7, 0, 3, 0], 4)


@pytest.mark.parametrize("name", ["local", "offload", "greedy"])
def test_a_moved_rule_is_the_rule_made_there(name):
    agent = mec_agents.make(name, HERE)
    before = evaluate(agent, **QUICK).mean_cost
    expected = evaluate(mec_agents.make(name, THERE), **QUICK).mean_cost
    for result in (
        evaluate(agent, THERE, **QUICK),
        evaluate(agent.members, THERE, **QUICK),
        evaluate(agent, env=split(THERE), **QUICK),
    ):
        assert (result.mean_cost, result.caveats) == (expected, ())
    assert evaluate(agent, **QUICK).mean_cost == before


def test_a_moved_learner_keeps_what_it_learned_and_says_so():
    agent = mec_agents.make("priced-q", HERE).learn(300)
    twin = mec_agents.make("priced-q", THERE)
    twin.values = agent.values
    result = evaluate(agent, THERE, **QUICK)
    assert result.mean_cost == evaluate(twin, **QUICK).mean_cost
    assert result.mean_cost != evaluate(mec_agents.make("priced-q", THERE), **QUICK).mean_cost
    assert "trained elsewhere, on a scenario with another network" in str(result)
    assert "elsewhere" not in str(evaluate(agent, horizon=20, **QUICK))
    shared = (
        evaluate(own.members["wd_1"], THERE, devices_only=True, **QUICK) for own in (agent, twin)
    )
    assert len({result.mean_cost for result in shared}) == 1


def test_the_commands_say_that_an_agent_was_trained_elsewhere(cli):
    mec_agents.make("priced-q", HERE).learn(20).save("a.npz")
    line = "evaluate a.npz --episodes 2 --bound-episodes 0"
    assert "elsewhere" not in cli(line)[1]
    assert "trained elsewhere" in cli(f"{line} --set network=alexnet")[1]
    assert "trained elsewhere" in cli("watch a.npz --steps 1 --text --set drop_cost=9")[2]


def test_an_sb3_model_on_another_scenario_says_so():
    model = PPO("MlpPolicy", MecVecEnv(1, HERE), seed=0)
    assert "elsewhere" not in str(evaluate(model, **QUICK))
    assert "trained elsewhere" in str(evaluate(model, THERE, **QUICK))


def only_local():
    """In sb3-contrib's form: the masks of all entries in a row."""
    levels = (8, 2, 4, 2) * 4
    return np.concatenate([np.arange(n) == own for n, own in zip(levels, LOCAL, strict=True)])


class Masked(gymnasium.Wrapper):
    def action_masks(self):
        return only_local()


class MaskInInfo(gymnasium.Wrapper):
    def reset(self, **options):
        return super().reset(**options)[0], {"action_mask": only_local()}

    def step(self, action):
        return *super().step(action)[:4], {"action_mask": only_local()}


class MaskedTeam(BaseParallelWrapper):
    def action_masks(self, agent):
        return only_local()[:16]


def first_allowed(observation, action_masks=None):
    devices = len(observation) // 39
    if action_masks is None:
        return np.zeros(4 * devices, int)
    edges = np.cumsum((8, 2, 4, 2) * devices)[:-1]
    return np.array([own.argmax() for own in np.split(action_masks, edges)])


class Maskable(PPO):
    """It has the signature of sb3-contrib's MaskablePPO."""

    def predict(self, observation, state=None, deterministic=False, action_masks=None):
        if np.ndim(observation) == 2:
            return np.array([first_allowed(row) for row in observation]), None
        return first_allowed(observation, action_masks), None


def test_masks_reach_a_policy_that_takes_them():
    expected = evaluate(mec_agents.make("local", HERE), **QUICK).mean_cost
    for result in (
        evaluate(Maskable("MlpPolicy", Masked(split(HERE))), **QUICK),
        evaluate(first_allowed, env=gymnasium.Wrapper(Masked(split(HERE))), **QUICK),
        evaluate(first_allowed, env=MaskInInfo(split(HERE)), **QUICK),
        evaluate(first_allowed, env=MaskedTeam(mec_gym.parallel_env(HERE)), **QUICK),
    ):
        assert (result.mean_cost, result.caveats) == (expected, ())


def test_masks_that_are_missing_or_unused_are_said():
    assert "was given none" in str(evaluate(Maskable("MlpPolicy", split(HERE)), **QUICK))
    assert "was given none" in str(evaluate(first_allowed, env=split(HERE), **QUICK))
    assert "are ignored" in str(evaluate(lambda _: LOCAL, env=Masked(split(HERE)), **QUICK))


class Taxed(mec_gym.MecCentralEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward - 2, *rest


@pytest.mark.parametrize(
    ("config", "action"), [(HERE, LOCAL), (mec_gym.MecConfig(horizon=40), np.zeros(9))]
)
def test_an_environments_own_return_is_reported_when_it_differs(config, action):
    plain = evaluate(lambda _: action, env=mec_gym.MecCentralEnv(config), **QUICK)
    assert plain.mean_return is None
    taxed = evaluate(lambda _: action, env=Taxed(config), **QUICK)
    assert taxed.mean_cost == plain.mean_cost
    assert taxed.episode_returns == pytest.approx(-40 * (plain.episode_costs + 2))
    assert f"own return per episode {taxed.mean_return:.6g}" in str(taxed)


def test_a_models_reward_wrapper_is_scored_and_a_vector_subclass_is_named():
    halved = gymnasium.wrappers.TransformReward(split(HERE), lambda reward: reward / 2)
    result = evaluate(PPO("MlpPolicy", halved, seed=0), **QUICK)
    assert result.mean_return == pytest.approx(-20 * result.mean_cost)

    class Mine(MecVecEnv):
        pass

    assert "behind Mine" in str(evaluate(PPO("MlpPolicy", Mine(1, HERE)), **QUICK))

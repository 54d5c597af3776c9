import copy
import subprocess
import sys
import warnings

import gymnasium
import numpy as np
import pettingzoo
import pettingzoo.test
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from stable_baselines3.common.vec_env import SubprocVecEnv

import mec_gym
from helpers import central, configs, random_actions, split_action

# PettingZoo advises identical agents with numbered names. A server is neither.
ADVICE = ("Agents have different", "Observations are different shapes", "We recommend agents")
SOURCES = {
    "channel_source": mec_gym.GaussMarkovFading(),
    "arrival_source": mec_gym.BurstyArrivals(),
}
VARIANTS = [
    {},
    {"dynamics": "printed", "per_slot_rates": True},
    {"scenario": "handset", "actions": "plan"},
    {"actions": "discrete", "devices_only": True},
    SOURCES,
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", VARIANTS)
def test_gymnasium_and_sb3_checkers(options, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    check_env(central(**options))
    sb3_check_env(central(**options))


@pytest.mark.parametrize("options", VARIANTS)
def test_pettingzoo_checkers(options):
    options = options | {"horizon": 30}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pettingzoo.test.parallel_api_test(mec_gym.parallel_env(**options), 100)
        pettingzoo.test.parallel_seed_test(lambda: mec_gym.parallel_env(**options))
        pettingzoo.test.state_test(mec_gym.env(**options), mec_gym.parallel_env(**options))
        assert not caught
        pettingzoo.test.api_test(mec_gym.env(**options), 100)
    assert [w.message for w in caught if not str(w.message).startswith(ADVICE)] == []


@pytest.mark.skipif(not hasattr(pettingzoo, "make"), reason="this PettingZoo has no registry")
def test_pettingzoo_registry():
    assert pettingzoo.make("parallel", "mec_team_v0", max_cycles=7).config.horizon == 7
    assert isinstance(pettingzoo.make("aec", "mec_team_v0"), pettingzoo.AECEnv)


def test_import_is_light_and_the_module_form_of_the_id_works():
    code = (
        "import gymnasium, sys; gymnasium.make('mec_gym:MecCentral-v0').reset(seed=0); "
        "assert not {'torch', 'matplotlib', 'mec_agents'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@given(configs(horizon=12), st.integers(0, 2**32), st.booleans())
def test_central_and_parallel_are_one_system(config, seed, shared):
    one, team = central(config), mec_gym.parallel_env(config, shared_reward=shared)
    for episode_seed in (seed, None):
        one.reset(seed=episode_seed)
        team.reset(seed=episode_seed)
        for block, action in enumerate(random_actions(one, 12, seed), 1):
            observation, reward, terminated, truncated, info = one.step(action)
            seen, rewards, terminations, truncations, infos = team.step(split_action(team, action))
            assert np.array_equal(team.state(), observation)
            *devices, server = seen.values()
            assert np.array_equal(np.concatenate([*devices, server[:1]]), observation)
            assert np.array_equal(server[1:], [own[0] for own in devices])
            assert sum(rewards.values()) == pytest.approx(reward * (len(seen) if shared else 1))
            for key in set(info) - {"server_cost"}:
                assert sum(own.get(key, 0) for own in infos.values()) == pytest.approx(info[key])
            assert {terminated, *terminations.values()} == {False}
            assert {truncated, *truncations.values()} == {block == 12}
        assert team.agents == []
        assert list(seen) == team.possible_agents


def test_subprocess_vector_environments():
    def make():
        return gymnasium.make("mec_gym:MecCentral-v0")

    actions, single = random_actions(central(), 2), central()
    single.reset(seed=6)
    expected = single.step(actions[1])[0]
    farm = gymnasium.vector.AsyncVectorEnv([make] * 2, context="spawn")
    farm.reset(seed=5)
    assert np.array_equal(farm.step(actions)[0][1], expected)
    farm.close()
    farm = SubprocVecEnv([make] * 2)
    farm.seed(5)
    farm.reset()
    assert np.array_equal(farm.step(actions)[0][1], expected)
    farm.close()


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ([0] * 8 + [np.nan], r"nan at index \[8\]"),
        ([np.inf] + [0] * 8, "inf at index"),
        ([0] * 8, r"\(9,\), got shape \(8,\)"),
        ([[0] * 9], r"got shape \(1, 9\)"),
        ("go", "array of numbers"),
    ],
)
def test_a_bad_action_changes_nothing(action, cause):
    env = central(**SOURCES)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match=cause):
        env.step(action)
    assert data_equivalence(env.step(np.zeros(9)), twin.step(np.zeros(9)), exact=True)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"wd_1": None}, "'wd_1' is missing"),
        ({"sever": [0]}, "did you mean 'server'"),
        ({"wd_2": [0, np.nan]}, "'wd_2' must be finite"),
        ({"wd_0": [0], "server": [0, 0]}, r"'wd_0' must have shape \(2,\)"),
    ],
)
def test_a_bad_action_dict_changes_nothing(change, cause):
    env = mec_gym.parallel_env()
    env.reset(seed=0)
    twin, good = copy.deepcopy(env), split_action(env, np.zeros(9))
    with pytest.raises(ValueError, match=cause):
        env.step({name: own for name, own in (good | change).items() if own is not None})
    assert data_equivalence(env.step(good), twin.step(good), exact=True)


def test_the_aec_form_refuses_a_bad_action_on_its_own_turn():
    env = mec_gym.env()
    env.reset(seed=0)
    with pytest.raises(ValueError, match="'wd_0' must be finite"):
        env.step(np.array([np.nan, 0]))
    assert env.agent_selection == "wd_0"


def test_finite_actions_are_clipped():
    env, twin = central(), central()
    env.reset(seed=0)
    twin.reset(seed=0)
    for action in 3 * random_actions(env, 20):
        assert data_equivalence(env.step(action), twin.step(action.clip(-1, 1)), exact=True)


@pytest.mark.parametrize("make", [central, mec_gym.parallel_env, mec_gym.env])
def test_a_step_before_reset_is_refused(make):
    with pytest.raises(ResetNeeded, match="call reset"):
        make().step(np.zeros(9))


def test_a_step_after_the_horizon_is_refused():
    env = central(horizon=1)
    env.reset(seed=0)
    env.step(np.zeros(9))
    with pytest.raises(ResetNeeded, match="horizon=1"):
        env.step(np.zeros(9))

"""What other libraries do to an environment."""

import json
import pickle
import sys
import types

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Discrete

import mec_gym
from helpers import central
from mec_gym.sb3 import MecVecEnv

ID = "MecCentral-v0"


@pytest.mark.parametrize("kind", [TypeError, ValueError])
@pytest.mark.parametrize("options", [{}, {"config": mec_gym.MecConfig()}])
def test_a_probe_with_a_keyword(kind, options):
    with pytest.raises(kind, match="unexpected keyword argument 'frameskip'"):
        gymnasium.make(ID, frameskip=1, **options)


def test_a_reset_has_the_info_of_a_step_and_its_values_have_a_shape():
    env, team = central(), mec_gym.parallel_env()
    first, info = env.reset(seed=0)[1], env.step(np.zeros(9))[-1]
    assert first == dict.fromkeys(info, 0)
    assert all(isinstance(value, float) and value.shape == () for value in info.values())
    first = team.reset(seed=0)[1]
    infos = team.step({name: space.sample() for name, space in team.action_spaces.items()})[-1]
    assert first == {name: dict.fromkeys(own, 0) for name, own in infos.items()}
    assert team.observation_spaces["wd_0"] is team.observation_space("wd_0")


def test_pickled_copies_finish_the_episode_alike_and_then_differ():
    env = mec_gym.parallel_env(horizon=3)
    env.reset(seed=0)
    copies = [env, *(pickle.loads(pickle.dumps(env)) for _ in range(2))]
    action = {name: np.zeros(space.shape) for name, space in env.action_spaces.items()}
    for _ in range(3):
        assert len({repr(own.step(action)) for own in copies}) == 1
    assert len({repr(own.reset()) for own in copies}) == 3


@pytest.mark.parametrize("actions", ["rates", "plan", "discrete"])
def test_squeezed_actions_do_the_same(actions):
    """AgileRL squeezes each action, so the server's has the shape ()."""
    plain, squeezed = (mec_gym.parallel_env(actions=actions) for _ in range(2))
    plain.reset(seed=0)
    squeezed.reset(seed=0)
    for _ in range(3):
        action = {name: space.sample() for name, space in plain.action_spaces.items()}
        flat = {name: np.array(own).squeeze() for name, own in action.items()}
        assert repr(squeezed.step(flat)) == repr(plain.step(action))


def test_the_aec_form_warns_users_of_tianshou(monkeypatch, recwarn):
    monkeypatch.delitem(sys.modules, "tianshou", raising=False)
    mec_gym.env()
    monkeypatch.setitem(sys.modules, "tianshou", types.ModuleType("tianshou"))
    mec_gym.parallel_env()
    assert not recwarn
    with pytest.warns(UserWarning, match="n_step_return_horizon"):
        mec_gym.env()


def test_a_round_of_turns_from_any_agent_holds_its_reward_once_and_ends_at_its_next_turn():
    """The recipe for Tianshou, which reads `rewards` after every turn, rests on this."""
    turns, team = (
        make(actions="discrete", devices_only=True) for make in (mec_gym.env, mec_gym.parallel_env)
    )
    turns.reset(seed=0)
    team.reset(seed=0)
    names, log = team.possible_agents, []
    for _ in range(4 * len(names)):
        log.append({"turn": turns.agent_selection})
        turns.step(7)
        log[-1] |= turns.rewards
    for block in range(3):
        rewards = team.step(dict.fromkeys(names, 7))[1]
        for first, name in enumerate(names, block * len(names)):
            assert log[first]["turn"] == log[first + len(names)]["turn"] == name
            assert sum(entry[name] for entry in log[first:][: len(names)]) == rewards[name]
    assert any(rewards.values())


@pytest.mark.parametrize("make", [central, mec_gym.parallel_env, mec_gym.MecVectorEnv])
def test_render_without_a_mode_warns(make):
    with pytest.warns(UserWarning, match="render_mode"):
        assert make().render() is None


@pytest.mark.parametrize(
    "options",
    [
        {"config": mec_gym.load_scenario("handset", arrival_source=mec_gym.BurstyArrivals())},
        {"channel_source": mec_gym.ChannelTrace([10, 20], [0, 1]), "arrival_prob": np.ones(4) / 4},
    ],
)
def test_a_spec_is_remade_from_its_json(options):
    env = gymnasium.make(ID, **options)
    spec = EnvSpec.from_json(env.spec.to_json())
    assert gymnasium.make(spec).unwrapped.config == env.unwrapped.config
    assert gymnasium.make_vec(spec, 2).config == env.unwrapped.config


@pytest.mark.parametrize("limit", [30, 2000])
def test_max_episode_steps_is_the_length_of_an_episode(limit):
    single = gymnasium.make(ID, max_episode_steps=limit)
    vector = gymnasium.make_vec(ID, 1, max_episode_steps=limit)
    for env in (single, gymnasium.make(single.spec), vector):
        env.reset(seed=0)
        ends = [np.any(env.step(np.zeros(env.action_space.shape))[3]) for _ in range(limit)]
        assert ends == [False] * (limit - 1) + [True]


@pytest.mark.parametrize("make", [central, mec_gym.parallel_env, mec_gym.MecVectorEnv])
def test_a_reset_can_move_the_devices(make):
    env = make()
    moved = env.reset(seed=0, options={"layout_seed": 5})
    assert repr(moved) == repr(make(layout_seed=5).reset(seed=0))
    assert env.config.layout_seed == 5
    with pytest.warns(UserWarning, match="did you mean 'layout_seed'"):
        env.reset(options={"layoutseed": 1})


def test_the_sb3_form_passes_options_on_and_can_leave_out_its_infos():
    env = MecVecEnv(2, horizon=2, infos=False)
    env.set_options({"layout_seed": 5})
    env.reset()
    assert env.get_attr("config")[0].layout_seed == 5
    assert env.step(np.zeros((2, 9)))[3] == [{}, {}]
    assert set(env.step(np.zeros((2, 9)))[3][1]) == {"terminal_observation", "TimeLimit.truncated"}


def test_the_vector_form_renders_through_call_as_skrl_asks():
    envs = mec_gym.MecVectorEnv(2, render_mode="ansi", track_tasks=True)
    envs.reset(seed=0)
    assert envs.call("render") == envs.render()
    assert len(envs.call("tasks")) == 2
    with pytest.warns(UserWarning, match="render_mode"):
        assert mec_gym.MecVectorEnv(2).call("render") == (None, None)


def test_the_infos_of_tracked_tasks_stack_as_minari_stacks_them():
    """It takes plain dicts apart, and makes one array of each entry's values over the steps."""
    env = gymnasium.make("MecSplit-v0", track_tasks=True)
    env.action_space.seed(0)
    infos = [env.reset(seed=0)[1]]
    infos += [env.step(env.action_space.sample())[-1] for _ in range(20)]
    tables = [info["tasks"] for info in infos]
    assert len({len(table["device"]) for table in tables}) > 1
    assert all(isinstance(table, dict) and type(table) is not dict for table in tables)
    stacked = {key: np.asarray([info[key] for info in infos]) for key in infos[0]}
    assert all(values.dtype.kind in "fS" for values in stacked.values())
    assert stacked["tasks"].shape == (21, *tables[0].shape)
    for (text,), table in zip(stacked["tasks"], pickle.loads(pickle.dumps(tables)), strict=True):
        np.testing.assert_equal(json.loads(text), dict(table))


def test_the_split_model_has_the_forms_of_action_that_benchmarl_takes():
    for actions, kind in (("discrete", Discrete), ("continuous", Box)):
        team = mec_gym.parallel_env(scenario="cameras", actions=actions)
        assert all(type(space) is kind for space in team.action_spaces.values())

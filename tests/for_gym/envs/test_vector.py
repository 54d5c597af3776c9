import copy

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv

import mec_gym
from helpers import random_actions
from mec_gym.sb3 import MecVecEnv

ID = "MecCentral-v0"
SOURCES = {
    "channel_source": mec_gym.GaussMarkovFading(),
    "arrival_source": mec_gym.BurstyArrivals(),
}


def assert_same_info(ours, theirs):
    """Compares where Gymnasium's masks say that there is a value."""
    for key in (key for key in theirs if not key.startswith("_")):
        mask = ours[f"_{key}"]
        extra = theirs[f"_{key}"] & ~mask  # The zeros of a reset, which ours mask.
        assert theirs[f"_{key}"][mask].all()
        assert not extra.any() or not theirs[key][extra].any()
        if not mask.any():
            continue
        if key == "final_info":
            assert_same_info(ours[key], theirs[key])
        else:
            assert np.array_equal(np.stack(ours[key][mask]), np.stack(theirs[key][mask]))
    assert not any(ours[key].any() for key in set(ours) - set(theirs) if key.startswith("_"))


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(
    ("options", "threads"),
    [({}, 1), ({"num_devices": 70, "per_slot_rates": True}, 2), (SOURCES | {"num_devices": 64}, 1)],
)
def test_it_equals_single_environments_side_by_side(mode, options, threads, monkeypatch):
    monkeypatch.setattr("mec_gym.core.simulator._LEAST_SLICE", 1)
    options = options | {"horizon": 19}
    ours = gymnasium.make_vec(ID, 5, autoreset_mode=mode, threads=threads, **options)
    theirs = gymnasium.make_vec(ID, 5, "sync", {"autoreset_mode": mode}, **options)
    assert ours.metadata["autoreset_mode"] is mode
    assert np.array_equal(ours.reset(seed=11)[0], theirs.reset(seed=11)[0])
    for step, actions in enumerate(random_actions(ours, 70)):
        *results, info = ours.step(actions)
        *expected, expected_info = theirs.step(actions)
        assert data_equivalence(tuple(results), tuple(expected), exact=True)
        assert_same_info(info, expected_info)
        mask = results[3] & (mode is AutoresetMode.DISABLED) | (np.arange(5) * 7 == step)
        if mask.any():
            seed = 99 if step == 14 else None
            both = [env.reset(seed=seed, options={"reset_mask": mask})[0] for env in (ours, theirs)]
            assert np.array_equal(*both)


@pytest.mark.parametrize("mode", ["next_step", "same_step"])
def test_returned_arrays_are_never_overwritten(mode):
    envs = gymnasium.make_vec(ID, 3, horizon=4, autoreset_mode=mode)
    kept = [envs.reset(seed=0)]
    copies = [copy.deepcopy(kept[0])]
    for actions in random_actions(envs, 12):
        kept.append(envs.step(actions))
        copies.append(copy.deepcopy(kept[-1]))
    assert repr(kept) == repr(copies)


@pytest.mark.parametrize("threads", [1, 2])
def test_one_bad_action_stops_the_whole_step(threads, monkeypatch):
    monkeypatch.setattr("mec_gym.core.simulator._LEAST_SLICE", 1)
    envs = gymnasium.make_vec(ID, 200, threads=threads)
    envs.reset(seed=0)
    twin, actions = copy.deepcopy(envs), np.zeros((200, 9))
    bad = actions.copy()
    bad[199, 2] = np.nan
    with pytest.raises(ValueError, match=r"\[199, 2\]"):
        envs.step(bad)
    assert data_equivalence(envs.step(actions), twin.step(actions), exact=True)


def test_without_autoreset_an_ended_episode_must_be_reset():
    envs = gymnasium.make_vec(ID, 2, horizon=1, autoreset_mode="disabled")
    envs.reset(seed=0)
    envs.step(np.zeros((2, 9)))
    with pytest.raises(ResetNeeded, match="reset_mask"):
        envs.step(np.zeros((2, 9)))


def test_a_size_beyond_memory_is_refused():
    with pytest.raises(ValueError, match="GiB of memory"):
        gymnasium.make_vec(ID, 10**7, num_devices=10**5)


def test_the_sb3_form_equals_sb3s_own_wrapper():
    ours = MecVecEnv(3, horizon=5, seed=4)
    theirs = DummyVecEnv([lambda: gymnasium.make(ID, horizon=5)] * 3)
    theirs.seed(4)
    assert np.array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (12, 3, 9)):
        np.testing.assert_equal(ours.step(actions), theirs.step(actions))


def test_the_sb3_form_gives_each_environment_its_own_state():
    ours, single = MecVecEnv(3, seed=4), gymnasium.make(ID)
    assert ours.has_attr("state")
    assert not ours.has_attr("other")
    assert not hasattr(single.unwrapped, "state")
    ours.reset()
    single.reset(seed=5)
    (state,) = ours.get_attr("state", 1)
    assert np.array_equal(state.channel_gain, single.unwrapped.state.channel_gain)

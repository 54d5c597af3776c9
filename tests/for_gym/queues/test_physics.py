import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mec_gym
from helpers import central, configs, random_actions, states
from mec_gym import MecConfig, MecState
from mec_gym.queues.config import _PER_DEVICE, _SHARED, layout
from mec_gym.util import simd

W = 1e10


def place(env, queue, gain, arrivals=None, server=0.0):
    env.reset(seed=0)
    flags = np.arange(5) < np.array(arrivals or [0] * len(queue))[:, None]
    env.state = MecState(np.array(queue) * W, server * W, np.array(gain), flags)


@pytest.mark.parametrize(
    ("dynamics", "queues", "server", "cost", "radio"),
    [
        ("conserving", (3, 2, 0), 2, 12.6135017, 0.1 * (0.0015345 + 0.015728625)),
        ("printed", (3.5, 2, 1), 1, 12.6135002, 0.1 * 0.0015345),
    ],
)
def test_worked_example(dynamics, queues, server, cost, radio):
    env = central(num_devices=3, dynamics=dynamics)
    place(env, [3, 2, 2.5], [1e6, 1e6, 1e8], [2, 1, 0], server=2)
    _, reward, _, _, info = env.step([-0.4, 1, -0.6, 1, -0.4, 1, -0.2])
    assert env.state.device_queue / W == pytest.approx(queues)
    assert env.state.server_queue / W == pytest.approx(server)
    assert -reward == info["cost"] == pytest.approx(cost, abs=1e-7)
    assert info["radio_joules"] == pytest.approx(radio)
    assert info["device_cpu_joules"] == pytest.approx(2 * 1350 + 400)
    assert info["server_joules"] == pytest.approx(135)
    assert (info["device_queue_cycles"], info["server_queue_cycles"]) == (7.5 * W, 2 * W)


@pytest.mark.parametrize(("factor", "sent"), [(1.0, 1), (0.99995, 1), (0.9998, 0)])
def test_a_whole_task_goes_only_if_the_budget_covers_it(factor, sent):
    env = central(num_devices=1)
    place(env, [1], [1e8])
    *_, info = env.step(mec_gym.encode_action(env.config, 0, factor * 0.015728625, 0))
    assert info["offloaded_cycles"] == sent * W
    assert info["radio_joules"] == pytest.approx(sent * 0.0015728625)


def test_per_slot_rates_add_their_work_and_their_cubes():
    env = central(num_devices=1, per_slot_rates=True)
    place(env, [3], [1.0])
    *_, info = env.step([1, 0, -1, -1, -1, -1, 1, -1, -1, -1, -1])
    assert env.state.device_queue[0] == pytest.approx(1.5 * W)
    assert info["device_cpu_joules"] == pytest.approx(1e-28 * 0.1 * (1e11**3 + 5e10**3))
    assert info["server_joules"] == pytest.approx(1e-29 * 0.1 * 2.5e10**3)


def test_as_printed_offloaded_work_is_done_twice_and_power_has_no_cap():
    env = central(num_devices=1, dynamics="printed")
    place(env, [1], [1e-3])
    *_, info = env.step([-0.8, -1, -1])
    assert env.state.device_queue[0] == env.state.server_queue == pytest.approx(0.5 * W)
    assert info["radio_joules"] == pytest.approx(0.1 * 1.5e3 * 1023)


def test_as_printed_a_whole_task_is_never_sent():
    env = central(num_devices=1, dynamics="printed")
    place(env, [2], [1e12])
    assert env.step([-1, 1, -1])[-1]["offloaded_cycles"] == 0


def test_one_power_fits_several_cpu_rates():
    env, energies = central(num_devices=1), []
    for work in (0.5, 1.5, 2.5):
        place(env, [3], [1e6])
        energies.append(env.step([2 * work / 5 - 1, 1, -1])[-1]["radio_joules"])
    assert energies == pytest.approx([0.00015345] * 3)


@given(configs(dynamics="conserving"), st.integers(0, 2**32))
def test_work_is_conserved(config, seed):
    env = central(config)
    env.reset(seed=seed)
    seconds = config.slots_per_block * config.slot_seconds
    for action in random_actions(env, 30, seed):
        before = env.state
        device_hz, _, server_hz = mec_gym.decode_action(config, action)
        device_hz = device_hz.reshape(config.num_devices, -1).mean(axis=1)
        done = np.minimum(before.device_queue, device_hz * seconds).sum()
        done += min(before.server_queue, server_hz.mean() * seconds)
        env.step(action)
        total = before.device_queue.sum() + before.server_queue + before.arrivals.sum() * W - done
        after = env.state.device_queue.sum() + env.state.server_queue
        assert after == pytest.approx(total, abs=1e-5 * W * config.num_devices)


@given(configs(), st.integers(0, 2**32))
def test_channels_and_arrivals_ignore_actions(config, seed):
    gains, arrivals = states(config, 15, seed)
    env = central(config)
    env.reset(seed=seed)
    for block, action in enumerate(random_actions(env, 15, seed)):
        assert np.array_equal(env.state.channel_gain, gains[block])
        assert np.array_equal(env.state.arrivals, arrivals[block])
        env.step(action)


def test_draws_follow_their_distributions_and_are_independent():
    probs, means = (0.1, 0.4, 0.9), np.array([50, 60, 70])
    gains, arrivals = states(
        MecConfig(num_devices=3, arrival_prob=probs, mean_gain_db=means), 20000
    )
    fades = gains / 10 ** (means / 10)
    for k, prob in enumerate(probs):
        assert stats.kstest(fades[:, k], "expon").pvalue > 1e-3
        assert arrivals[:, k].mean(axis=0) == pytest.approx([prob] * 5, abs=0.012)
    columns = np.hstack([fades, arrivals.reshape(len(gains), -1)])
    correlations = np.corrcoef(np.hstack([columns[1:], columns[:-1]]).T)
    assert np.abs(correlations - np.eye(len(correlations))).max() < 0.03


def _extremes():
    ranges = _SHARED | _PER_DEVICE
    fields = {name: st.sampled_from(span) for name, span in ranges.items()}
    return st.fixed_dictionaries({}, optional=fields | {"dynamics": st.just("printed")})


@settings(max_examples=300)
@given(_extremes())
def test_the_most_extreme_legal_values_stay_finite(fields):
    env = central(**fields)
    env.reset(seed=0)
    for action in 1.5 * random_actions(env, 8):
        observation, _, _, _, info = env.step(action)
        assert env.observation_space.contains(observation)
        assert np.isfinite(list(info.values())).all()


def test_layout_is_uniform_in_the_disc_and_keeps_places_as_k_grows():
    many = MecConfig(num_devices=5000)
    places, gain_db = layout(many)
    distance = np.hypot(*places.T)
    assert distance.min() >= 10
    assert stats.kstest((distance**2 - 100) / (200**2 - 100), "uniform").pvalue > 1e-3
    shadow = gain_db - 174 + 30.6 + 37.6 * np.log10(distance)
    assert stats.kstest(shadow / 10, "norm").pvalue > 1e-3
    assert MecConfig().per_device("mean_gain_db") == pytest.approx(gain_db[:4], rel=1e-14)
    other = dataclasses.replace(many, layout_seed=1)
    assert not np.allclose(other.per_device("mean_gain_db"), gain_db)


@pytest.mark.parametrize(
    ("ours", "theirs", "top"),
    [
        (lambda values: np.copyto(values, list(map(simd.expm1, values))), np.expm1, 2.8),
        (simd.log_in_place, np.log, 80),
    ],
)
def test_simd_functions_match_the_c_library(ours, theirs, top):
    values = np.concatenate([np.logspace(-80, top, 50001), np.linspace(0.01, 3, 50001)])
    result = values.copy()
    ours(result)
    np.testing.assert_allclose(result, theirs(values), rtol=1e-15)


@given(configs(), st.integers(0, 100))
def test_observations_decode_to_the_state(config, seed):
    env = central(config)
    env.reset(seed=seed)
    for action in random_actions(env, 40, seed) - 0.5:
        seen = mec_gym.decode_observation(config, env.step(action)[0])
        assert seen.device_queue == pytest.approx(env.state.device_queue, abs=1e-7 * W)
        assert seen.server_queue == pytest.approx(env.state.server_queue, abs=1e-5 * W, rel=1e-4)
        assert seen.channel_gain == pytest.approx(env.state.channel_gain, rel=1e-5)
        assert np.array_equal(seen.arrivals, env.state.arrivals)


def test_a_policy_can_hit_a_task_boundary_from_a_long_queue():
    env = central(num_devices=1)
    place(env, [4000.3712], [1e9])
    observation, *_ = env.step([-1, -1, -1])
    head = mec_gym.decode_observation(env.config, observation).device_queue % W
    *_, info = env.step(mec_gym.encode_action(env.config, head / 0.5, 0, 0))
    assert env.state.device_queue[0] % W == 0
    assert info["offloaded_cycles"] == 0


@given(configs())
def test_actions_survive_a_trip_through_si_units(config):
    actions = random_actions(central(config), 3)
    for action in (actions, actions[0]):
        again = mec_gym.encode_action(config, *mec_gym.decode_action(config, action))
        np.testing.assert_allclose(again, action, atol=1e-6)

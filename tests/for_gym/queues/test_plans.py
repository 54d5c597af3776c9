import dataclasses

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mec_agents
import mec_gym
from helpers import central, configs, cost_of
from mec_gym import MecConfig
from mec_gym.queues.model import MODEL
from mec_gym.sb3 import MecDeviceVecEnv, MecVecEnv

HALF = 1.5 * (2**10 - 1) / 0.2  # At this gain, full power carries half a task.


def one_block(action, queue, server=0.0, **options):
    """The device's queue before arrivals, what it sent, and the server's queue after service."""
    env = central(num_devices=1, arrival_prob=0, **options)
    env.reset(seed=0)
    env.state = dataclasses.replace(
        env.state, device_queue=[queue * 1e10], server_queue=server * 1e10, channel_gain=[HALF]
    )
    sent = env.step(action)[-1]["offloaded_cycles"] / 1e10
    return env.state.device_queue[0] / 1e10, sent, env.state.server_queue / 1e10 - sent


@pytest.mark.parametrize(
    ("count", "share", "queue", "left", "sent"),
    [
        (3, 1, 4, 1, 0.5),
        (3, 0.5, 4, 1, 0.25),
        (3, 0, 4, 1, 0),
        (0, 1, 4, 4, 0),
        (5, 1, 2, 0, 0.5),  # There are only two.
        (6, 1, 9, 4, 0.5),  # The CPU does five, so five and a half is out of reach.
        (1, 1, 2.2, 2, 0.2),  # What is left of the first task fits the channel.
        (2, 1, 0, 0, 0),
    ],
)
def test_a_plan_by_hand(count, share, queue, left, sent):
    plan = [count / 3 - 1, 2 * share - 1, 0]
    assert one_block(plan, queue, 1.0, actions="plan") == pytest.approx((left, sent, 0.5))
    levels = [3 * count + 2 * share, 2]
    assert one_block(levels, queue, 1.0, actions="discrete") == pytest.approx((left, sent, 0.5))


def test_a_cpu_too_slow_to_finish_a_task_works_flat_out():
    assert one_block([1, -1, 1], 2, actions="plan", device_max_hz=4e9)[0] == pytest.approx(1.8)


@given(configs(horizon=15), st.sampled_from(["plan", "discrete"]), st.booleans())
def test_a_plan_is_the_default_action_that_it_stands_for(config, form, alone):
    planned, plain = central(config, actions=form, devices_only=alone), central(config)
    planned.action_space.seed(0)
    seen, _ = planned.reset(seed=1)
    plain.reset(seed=1)
    for _ in range(15):
        action, plain.state = planned.action_space.sample(), planned.state
        rates = MODEL.to_default(
            config, planned.simulator.spaces, seen[None].astype(float), action[None]
        )
        seen, reward, *_, info = planned.step(action)
        _, expected, *_, plain_info = plain.step(rates[0])
        assert reward == pytest.approx(expected, rel=1e-4, abs=1e-6)
        assert info["offloaded_cycles"] == pytest.approx(plain_info["offloaded_cycles"], abs=1e6)


@pytest.mark.parametrize(("name", "form"), [("MecPlan-v0", "plan"), ("MecDiscrete-v0", "discrete")])
def test_every_form_of_the_environment_agrees(name, form):
    one, many = gymnasium.make(name), gymnasium.make_vec(name, 2)
    team, sb3 = mec_gym.parallel_env(actions=form), MecVecEnv(2, seed=0, actions=form)
    for env in (one, many, team):
        env.reset(seed=0)
    sb3.reset()
    for _ in range(20):
        action = one.action_space.sample()
        parts = np.split(action, [2, 4, 6, 8]) if form == "plan" else action
        reward = one.step(action)[1]
        assert many.step(np.stack([action] * 2))[1][0] == reward
        assert sb3.step(np.stack([action] * 2))[1][0] == np.float32(reward)
        rewards = team.step(dict(zip(team.agents, parts, strict=True)))[1]
        assert sum(rewards.values()) == pytest.approx(reward)


@pytest.mark.parametrize("action", [[21, 0, 0, 0, 0], [0, 0, 0, 0, 5], [0.5] * 5, [-1] * 5])
def test_a_bad_level_changes_nothing(action):
    env = central(actions="discrete")
    seen, _ = env.reset(seed=0)
    with pytest.raises(ValueError, match="whole number from 0 to"):
        env.step(action)
    assert np.array_equal(env.simulator.observe()[0], seen)


def test_a_device_pays_what_its_sending_costs_the_server():
    env = mec_gym.parallel_env(
        devices_only=True, actions="plan", num_devices=2, arrival_prob=1, mean_gain_db=200
    )
    env.reset(seed=0)
    assert env.agents == ["wd_0", "wd_1"]
    for _ in range(2):
        _, rewards, _, _, infos = env.step({"wd_0": [-2 / 3, 1], "wd_1": [-2 / 3, 0]})
    # They send 1 and 0.5. Each task waits a block, and serving x of them costs 0.004 * x**3.
    charges = [1 + 0.004 * (1.5**3 - 0.5**3), 0.5 + 0.004 * (1.5**3 - 1)]
    assert [info["server_charge"] for info in infos.values()] == pytest.approx(charges)
    assert rewards["wd_0"] == pytest.approx(-5 - charges[0])


def test_the_rows_for_sb3_are_the_devices_of_the_parallel_environment():
    options = {"actions": "plan", "horizon": 6, "num_devices": 3}
    rows, team = (
        MecDeviceVecEnv(2, seed=4, **options),
        mec_gym.parallel_env(devices_only=True, **options),
    )
    assert np.array_equal(rows.reset()[3:], list(team.reset(seed=5)[0].values()))
    for actions in np.random.default_rng(0).uniform(-1, 1, (6, 6, 2)):
        _, rewards, dones, infos = rows.step(actions)
        seen, expected, *_ = team.step(dict(zip(team.agents, actions[3:], strict=True)))
        assert rewards[3:] == pytest.approx(list(expected.values()))
    assert dones.all()
    assert np.array_equal(infos[5]["terminal_observation"], seen["wd_2"])


def test_each_device_can_have_its_own_weights():
    config = MecConfig(num_devices=2, device_queue_weight=(1, 3), device_energy_weight=(1e-3, 2e-3))
    env = mec_gym.parallel_env(config, arrival_prob=1)
    env.reset(seed=0)
    for _ in range(2):
        rewards = env.step({"wd_0": [-0.6, -1], "wd_1": [-0.6, -1], "server": -1.0})[1]
    assert [rewards["wd_0"], rewards["wd_1"]] == pytest.approx([-5 - 0.4, -15 - 0.8])
    learned = cost_of(mec_agents.make("priced-q", config).learn(), episodes=100)
    assert learned == pytest.approx(mec_agents.lower_bound(config).cost, rel=0.01)


def test_the_best_constant_plan_beats_never_offloading():
    constant, local = (mec_agents.make(name).learn() for name in ("constant-plan", "local"))
    assert cost_of(constant) < 0.75 * cost_of(local)

"""An agent that is moved to another configuration."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest

import mec_agents
import mec_gym
from helpers import SMALL, cost_of
from mec_gym import MecConfig, load_scenario

HOME = MecConfig(num_devices=2, horizon=30)
# Dearer energy and faster CPUs: the learners' features and the range of a plan both change.
AWAY = load_scenario(
    "handset", num_devices=2, horizon=30, device_energy_weight=900, device_max_hz=3.4e9
)
SEEN = np.random.default_rng(0).uniform(-1, 1, (200, 17))
SETTINGS = SMALL | {
    "even": {"share": 0.3},
    "lyapunov": {"v": 0.7},
    "paper-q": {"initial_power": 0.3, "initial_server_rate": 0.6},
    "constant-plan": {"tasks": 0.5, "send": 0.5, "serve": 0.8},
}
TEAMS = [name for name in mec_agents.AGENTS if name not in (*SMALL, "constant-plan")] + ["ippo"]


def make(name, config):
    return mec_agents.make(name, config, 1, **SETTINGS.get(name, {}))


def actions(agent):
    return agent.predict(SEEN)[0]


@pytest.mark.parametrize("name", mec_agents.AGENTS)
def test_untrained_it_acts_as_one_made_there(name):
    # The discrete form's number of actions follows from the CPUs' speed.
    away = dataclasses.replace(AWAY, device_max_hz=2.4e9) if name == "dqn" else AWAY
    settings = vars(make(name, HOME).settings)
    native = mec_agents.make(name, away, 1, **settings)
    assert np.array_equal(actions(make(name, HOME).moved_to(away)), actions(native))


@pytest.mark.parametrize("name", mec_agents.AGENTS)
def test_trained_it_keeps_what_it_learned_and_leaves_the_original_alone(name, tmp_path):
    agent = make(name, HOME).learn(130)
    twin = copy.deepcopy(agent)
    same = agent.moved_to(dataclasses.replace(HOME))
    assert np.array_equal(actions(same), actions(agent))
    assert (same.steps, same.tuning_steps) == (agent.steps, agent.tuning_steps)

    moved = agent.moved_to(AWAY)
    assert (moved.config, moved.settings) == (AWAY, agent.settings)
    moved.save(tmp_path / "moved")
    loaded = mec_agents.load(tmp_path / "moved")
    assert np.array_equal(actions(loaded), actions(moved))
    assert np.array_equal(actions(loaded.learn(130)), actions(moved.learn(130)))

    same.learn(130)
    assert np.array_equal(actions(agent), actions(twin))
    assert np.array_equal(actions(agent.learn(130)), actions(twin.learn(130)))


def test_values_stay_the_same_where_the_features_differ():
    agent = mec_agents.make("priced-q", HOME).learn(200)
    moved = agent.moved_to(dataclasses.replace(AWAY, server_energy_weight=1e4))
    assert moved._devices.theta.shape != agent._devices.theta.shape
    assert moved._devices.tables[:80] == pytest.approx(agent._devices.tables[:80], rel=1e-3)
    old, new = agent._server, moved._server
    assert new.basis.knots[-1] > old.basis.knots[-1]
    queues = np.arange(1, 10)
    then, now = (np.interp(queues, own.basis.knots, own._values) for own in (old, new))
    assert now == pytest.approx(then, rel=0.01)


@pytest.mark.parametrize("name", ["priced-q", "binary", "lyapunov"])
def test_faster_cpus_do_not_make_it_work_faster(name):
    """An action is a share of the top speed, so the old action would cost 8 times the energy."""
    faster = MecConfig(device_max_hz=2e11, server_max_hz=2e11)
    moved = mec_agents.make(name, **SETTINGS.get(name, {})).learn().moved_to(faster)
    native = mec_agents.make(name, faster, **SETTINGS.get(name, {})).learn()
    assert cost_of(moved) == pytest.approx(cost_of(native), rel=0.005)


def test_the_price_has_the_new_weights_and_the_old_load():
    agent = make("ippo", HOME).learn(128)
    dear = dataclasses.replace(HOME, server_queue_weight=7, server_energy_weight=0.01)
    server = agent.moved_to(dear).members["server"]
    load = agent.members["server"].mean_load
    cube = 0.01 * 1e-29 * 1e30 / 0.5**2
    assert load > 0
    assert server.quote([-1, -1, -1]) == pytest.approx(7 + 3 * cube * load**2)


def test_optimal_says_when_it_cannot_be_solved_again():
    agent = make("optimal", HOME)
    bursts = dataclasses.replace(HOME, arrival_source=mec_gym.BurstyArrivals())
    with pytest.warns(UserWarning, match="cannot be solved.*independent draws"):
        assert np.array_equal(actions(agent.moved_to(bursts)), actions(agent))


@pytest.mark.parametrize(("hertz", "level"), [(1.4e11, 3), (6e10, 3), (3.8e11, 1)])
def test_dqn_keeps_its_count_of_tasks_when_the_number_of_actions_changes(hertz, level):
    """At 3.8e11 Hz the 9 levels are 0, 2.5, 5, ... tasks, and level 1 is rounded to 2."""
    agent = make("dqn", HOME)
    tasks = 2 if level == 1 else level
    agent.model.q_net.q_net[-1].bias.data[3 * tasks + 2] = 1e3
    moved = agent.moved_to(dataclasses.replace(HOME, device_max_hz=hertz))
    assert moved.model.action_space.n != agent.model.action_space.n
    assert (moved.decide(SEEN[:, :8], deterministic=True) == 3 * level + 2).all()


@pytest.mark.parametrize("name", ["ppo", "sac", "ippo", "dqn"])
def test_the_split_models_deep_agents_go_on_learning_in_the_new_scenario(name):
    home = load_scenario("cameras", num_devices=2)
    away = dataclasses.replace(home, arrival_prob=0.0)
    agent = make(name, home).learn(128)
    seen = np.random.default_rng(0).random((50, agent.spaces.observation_size))
    before = agent.predict(seen)[0]
    moved = agent.moved_to(away)
    assert np.array_equal(moved.predict(seen)[0], before)
    assert not moved.learn(128)._normalizer.get_original_reward().any()
    assert np.array_equal(agent.predict(seen)[0], before)


@pytest.mark.parametrize("name", TEAMS)
def test_members_know_their_team_also_when_copied(name):
    agent = make(name, HOME).learn(64)
    members = agent.members
    assert all(member.team is agent for member in members.values())
    moved = agent.moved_to(AWAY)
    assert all(member.team is moved for member in moved.members.values())
    assert members["server"].team is agent
    for twins in (copy.deepcopy(members), pickle.loads(pickle.dumps(members))):
        (team,) = {member.team for member in twins.values()}
        assert team is not agent
        assert np.array_equal(actions(team.moved_to(AWAY)), actions(moved))

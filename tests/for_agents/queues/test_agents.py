import copy
import dataclasses
import pickle
import sys

import numpy as np
import pytest

import mec_agents
import mec_gym
from helpers import REFERENCE, central, cost_of, split_action
from mec_agents.queues import device_search as search
from mec_agents.queues import hardware, offloading
from mec_agents.queues.device_learner import DeviceLearners
from mec_agents.queues.greedy_devices import GreedyDevices
from mec_agents.registry import is_deep
from mec_gym import MecConfig, load_scenario

TEAMS = [name for name in mec_agents.AGENTS if not is_deep(name) and name != "constant-plan"]
OPTIMUM = 17.42


def observations(config, count=20):
    env = central(config)
    env.action_space.seed(0)
    env.reset(seed=5)
    return np.array([env.step(env.action_space.sample())[0] for _ in range(count)])


@pytest.mark.parametrize(("name", "limit"), [("priced-q", 1.01), ("parametric-q", 1.04)])
@pytest.mark.parametrize("seed", [0, 1])
def test_500_blocks_reach_the_optimum(name, limit, seed):
    agent = mec_agents.make(name, REFERENCE, seed)
    assert cost_of(agent, episodes=4) > 2 * OPTIMUM
    assert cost_of(agent.learn(500), episodes=100) < limit * OPTIMUM


@pytest.mark.parametrize(
    "config",
    [
        MecConfig(mean_gain_db=(10, 25, 35, 45)),
        MecConfig(arrival_prob=0.85),
        MecConfig(arrival_prob=0.05),
        MecConfig(slots_per_block=2),
        MecConfig(slots_per_block=12),
        MecConfig(device_max_hz=5e10),
        MecConfig(per_slot_rates=True, num_devices=1),
        load_scenario("handset", arrival_prob=(0.1, 0.3, 0.5, 0.7)),
    ],
)
def test_the_same_settings_work_elsewhere(config):
    learned, solved = (mec_agents.make(name, config).learn() for name in ("priced-q", "optimal"))
    assert cost_of(learned) < 1.01 * cost_of(solved)


def test_a_server_with_dear_energy_keeps_up_with_a_flood():
    config = MecConfig(num_devices=30, server_energy_weight=1e-3)
    agent = mec_agents.make("parametric-q", config).learn()
    # Serving all 30 tasks in every block would cost 0.04 * 30**3 in energy.
    assert cost_of(agent, episodes=2) < 1080


def test_a_device_learns_from_its_own_stream_and_the_price_alone():
    """Replays one device's stream to a learner built for a system that differs in all else."""
    config = dataclasses.replace(REFERENCE, arrival_prob=(0.2, 0.6, 0.4, 0.4))
    team, stream = mec_agents.make("priced-q", config), []
    devices, act, update = team._devices, team._devices.act, team._devices.update

    def record(*block):
        action = act(block[0][None], devices.price[1:2])[0, 1]
        stream.append((devices.price[1], action, [part[1:2].copy() for part in block]))
        update(*block)

    devices.update = record
    team.learn(80)

    other = MecConfig(num_devices=1, arrival_prob=0.01, mean_gain_db=0, server_energy_weight=5)
    alone = DeviceLearners([hardware.devices(other)[0]._replace(discount=1.0)], team.settings)
    for price, action, block in stream:
        alone.price[:] = price
        assert np.array_equal(alone.act(block[0][None], alone.price)[0, 0], action)
        alone.update(*block)
    assert len(stream) == 80
    assert np.array_equal(alone.theta[0], team.members["wd_1"].theta)


@pytest.mark.parametrize("scheme", range(5))
@pytest.mark.parametrize("fields", [{}, {"device_max_hz": 3.3e10}, {"dynamics": "printed"}])
def test_the_fast_backup_makes_the_choices_of_best_keep(scheme, fields):
    rng, device = np.random.default_rng(scheme), hardware.devices(MecConfig(**fields))[0]
    table, anchors, pmf = rng.random(300).cumsum(), np.arange(0, 120, 7), rng.dirichlet([1] * 6)
    costs = offloading.send_costs(device, scheme, 0.3, 1.1, np.array([1e2, 1e4, 1e7]), 8, 119)

    def best(start, shift, channel):
        keep = search.best_keep(device, table, 8, float(start), shift)[0]
        send = min(
            (
                cost + table[start - drop + shift]
                for drop, cost in enumerate(channel[: start + 1])
                if (start - drop) % 8 == 0
            ),
            default=np.inf,
        )
        return (
            send
            if scheme in (offloading.EVEN, offloading.RANDOM) and send < np.inf
            else min(keep, send)
        )

    expected = [
        start / 8
        + pmf @ [np.mean([best(start, 8 * count, own) for own in costs]) for count in range(6)]
        for start in anchors
    ]
    assert search.backup(device, scheme, table, 8, anchors, pmf, costs) == pytest.approx(expected)


@pytest.mark.parametrize(("queue", "work", "sent"), [(0, 0, 0), (3, 2.5, 0.5), (7, 4.5, 0.5)])
def test_paper_q_clears_all_that_its_split_point_allows(queue, work, sent):
    env = central(num_devices=1)
    env.reset(seed=0)
    gain = 1.5 * (2**10 - 1) / 0.2  # Full power carries half a task.
    env.state = dataclasses.replace(env.state, device_queue=[queue * 1e10], channel_gain=[gain])
    agent = mec_agents.make("paper-q", env.config, initial_power=1)
    action = agent.predict(env.simulator.observe()[0])[0]
    assert (action[0] + 1) * 2.5 == pytest.approx(work, abs=1e-5)
    assert env.step(action)[-1]["offloaded_cycles"] / 1e10 == pytest.approx(sent, abs=1e-5)


@pytest.mark.parametrize("member", ["wd_0", "server"])
@pytest.mark.parametrize("true_gradient", [True, False])
def test_paper_q_gradients_against_finite_differences(member, true_gradient):
    config = load_scenario("handset", per_slot_rates=True)
    team = mec_agents.make("paper-q", config, true_gradient=true_gradient, initial_server_rate=0.7)
    learner = team._devices if member == "wd_0" else team._server.learner
    shape = (2, len(learner.theta), team.members[member]._observation_size)
    now, then = np.random.default_rng(0).uniform(-1, 1, shape)
    control, theta = learner.control[0], learner.theta[0]

    def gradients():
        return [part[0] for part in learner.gradients(now, np.array([cost()]), then)]

    def cost():
        if member == "wd_0":
            joules = config.slot_seconds * config.max_power_w * control[0]
            return 3 + config.device_energy_weight * joules
        hz = mec_gym.decode_action(config, np.append(np.zeros(24), 2 * control - 1))[2]
        joules = config.server_capacitance * config.slot_seconds * (hz**3).sum()
        return 3 + config.server_energy_weight * joules

    def differences(values):
        slopes = []
        for i in range(len(values)):
            losses = []
            for change in (1e-5, -2e-5):
                values[i] += change
                losses.append(gradients()[0] ** 2 / 2)
            values[i] += 1e-5
            slopes.append((losses[0] - losses[1]) / 2e-5)
        return slopes

    _, by_control, by_theta = gradients()
    assert by_theta == pytest.approx(differences(theta), rel=1e-5, abs=1e-9)
    assert (by_control == pytest.approx(differences(control), rel=1e-5)) is true_gradient


@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ("local", lambda sent: not sent.any()),
        ("binary", lambda sent: set(sent.round(4)) == {0, 1}),
        ("even", lambda sent: len(set(sent.round(4)) - {0}) == 1),
        ("random", lambda sent: len(set(sent.round(4))) > 100),
    ],
)
def test_baselines_keep_to_their_schemes(name, allowed):
    config = MecConfig(num_devices=1, mean_gain_db=72)
    agent, env = mec_agents.make(name, config).learn(100), central(config)
    seen, sent = env.reset(seed=0)[0], []
    for _ in range(300):
        seen, *_, info = env.step(agent.predict(seen)[0])
        sent.append(info["offloaded_cycles"] / config.task_cycles)
    assert allowed(np.array(sent))


@pytest.mark.parametrize("name", TEAMS)
def test_members_act_as_the_team_does(name):
    agent, env = mec_agents.make(name).learn(20), mec_gym.parallel_env()
    seen, _ = env.reset(seed=3)
    for _ in range(10):
        price = agent.members["server"].quote(seen["server"])
        actions = {key: member.act(seen[key], price) for key, member in agent.members.items()}
        expected = split_action(env, agent.predict(env.state())[0])
        assert all(np.array_equal(actions[key], expected[key]) for key in expected)
        seen, *_ = env.step(actions)


@pytest.mark.parametrize("name", TEAMS)
def test_a_loaded_agent_acts_and_learns_as_if_never_saved(name, tmp_path, monkeypatch):
    config = MecConfig(num_devices=2, arrival_prob=(0.3, 0.5), horizon=25)
    agent, seen = mec_agents.make(name, config, seed=3).learn(40), observations(config)
    agent.save(tmp_path / "agent")
    mec_agents.load(tmp_path / "agent")  # Numba's cache is read with pickle, the first time.
    monkeypatch.setattr(pickle, "load", None)
    loaded = mec_agents.load(tmp_path / "agent")
    assert (loaded.config, loaded.settings, loaded.steps) == (config, agent.settings, agent.steps)
    assert np.array_equal(loaded.predict(seen)[0], agent.predict(seen)[0])
    assert np.array_equal(loaded.learn(20).predict(seen)[0], agent.learn(20).predict(seen)[0])


def test_the_seed_decides_what_is_learned():
    first, again, other = (
        mec_agents.make("priced-q", seed=seed).learn(20).members["wd_0"].theta for seed in (0, 0, 1)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    agent = mec_agents.make("priced-q")
    agent.save(tmp_path / "agent.npz")

    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez_compressed", fail)
    with pytest.raises(OSError, match="disk full"):
        agent.learn(5).save(tmp_path / "agent.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["agent.npz"]
    assert mec_agents.load(tmp_path / "agent.npz").steps == 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda agent: agent.predict(observations(MecConfig(num_devices=5))[0]), "made for K=4"),
        (lambda agent: agent.predict(np.full(33, np.nan)), "finite"),
        (lambda agent: agent.learn(-1), "steps must be at least 0"),
        (lambda agent: mec_agents.make("priced_q"), "did you mean 'priced-q'"),
        (lambda agent: mec_agents.make("priced-q", stepsize=1), "did you mean 'step_size'"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, cause):
    agent = mec_agents.make("priced-q").learn(5)
    twin = copy.deepcopy(agent)
    with pytest.raises(ValueError, match=cause):
        call(agent)
    assert cost_of(agent.learn(5), episodes=2) == cost_of(twin.learn(5), episodes=2)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(ImportError, match=r"mec-gym\[sb3\]"):
        mec_agents.make("ppo")


@pytest.mark.parametrize(
    ("config", "limit"),
    [(load_scenario("handset"), 21.0), (MecConfig(num_devices=50, arrival_prob=0.1), 49.0)],
)
def test_paper_q_is_tuned_for_each_configuration_and_counts_the_steps_it_used(config, limit):
    agent = mec_agents.make("paper-q", config).learn()
    assert cost_of(agent) < limit
    assert (agent.steps, agent.used_steps) == (500, 1)
    assert agent.tuning_steps > 100_000


@pytest.mark.parametrize("factor", [10, 30])
def test_with_dear_energy_priced_q_minimises_the_long_run_cost(factor):
    config = MecConfig(device_energy_weight=factor * 1e-3)
    learned, solved = (mec_agents.make(name, config).learn() for name in ("priced-q", "optimal"))
    assert cost_of(learned) < 1.02 * cost_of(solved)


def test_under_bursts_priced_q_follows_what_it_has_just_seen():
    config = MecConfig(arrival_source=mec_gym.BurstyArrivals())
    blind = mec_agents.make("priced-q", config, follows_arrivals=False).learn(500)
    rival = cost_of(mec_agents.make("lyapunov", config).learn())
    assert cost_of(mec_agents.make("priced-q", config).learn(500)) < rival < cost_of(blind)


def test_on_independent_arrivals_it_loses_nothing_by_looking():
    costs = [
        cost_of(mec_agents.make("priced-q", follows_arrivals=on).learn()) for on in (True, False)
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-3)


def test_a_learner_that_follows_bursts_survives_saving_and_stays_local(tmp_path):
    config = MecConfig(num_devices=2, arrival_source=mec_gym.BurstyArrivals())
    agent, seen = mec_agents.make("priced-q", config).learn(260), observations(config)
    assert agent._devices.lean_theta.any()
    agent.save(tmp_path / "agent")
    loaded = mec_agents.load(tmp_path / "agent")
    assert np.array_equal(loaded.learn(20).predict(seen)[0], agent.learn(20).predict(seen)[0])
    assert np.array_equal(agent.members["wd_1"].act(seen[:, 8:16]), agent.predict(seen)[0][:, 2:4])


def test_blending_only_the_reachable_values_changes_no_action():
    config = MecConfig(num_devices=1, arrival_source=mec_gym.BurstyArrivals())
    devices, rng = mec_agents.make("priced-q", config).learn(130)._devices, np.random.default_rng(0)
    devices.blends[:] = 0.7, 1.3, 0.4
    squares = (np.arange(len(devices.tables)) / 8) ** 2
    for queue in [*rng.uniform(0, 12, 50), *rng.uniform(80, 400, 20)]:
        flags = rng.integers(0, rng.choice([2, 20]), 5)
        row = np.array([[[(queue - 5) / (queue + 5), queue % 1, 1.0, *flags]]])
        table = (
            0.7 * devices.tables
            + 1.3 * (flags.sum() - devices.usual[0]) * devices.slopes
            + 0.4 * squares
        )
        whole = GreedyDevices(hardware.devices(config), [table], [8])
        assert devices.act(row, np.ones(1)) == pytest.approx(whole.act(row, np.ones(1)), abs=1e-5)

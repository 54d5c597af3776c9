from pathlib import Path

import gymnasium
import numpy as np
import pytest
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import mec_agents
import mec_gym
from helpers import central, read_csv
from mec_bench import evaluate
from mec_gym import MecConfig

SHORT = MecConfig(horizon=30)
STEADY = np.array([0, 1] * 4 + [0])


def test_the_figures_are_those_of_a_plain_loop_over_the_standard_seeds():
    env, costs = central(SHORT), np.empty((5, 30))
    for episode, own in enumerate(costs):
        env.reset(seed=2**40 + episode)
        own[:] = [-env.step(STEADY)[1] for _ in own]
    result = evaluate(lambda observation: STEADY, SHORT, episodes=5)
    assert result.episode_costs == pytest.approx(costs.mean(axis=1))
    assert result.discounted_cost == pytest.approx((costs @ 0.99 ** np.arange(30)).mean())
    low, high = stats.ttest_1samp(costs.mean(axis=1), 0).confidence_interval()
    assert result.ci95 == pytest.approx((high - low) / 2)
    assert result.gap == pytest.approx(costs.mean() / mec_agents.lower_bound().cost - 1)


def test_an_agent_a_callable_and_dicts_give_the_same_result():
    agent = mec_agents.make("priced-q", SHORT).learn(50)
    forms = (
        lambda observation: agent.predict(observation)[0],
        agent.members,
        {name: member.act for name, member in agent.members.items()},
    )
    expected = evaluate(agent, episodes=3).episode_costs
    for policy in forms:
        assert np.array_equal(evaluate(policy, SHORT, episodes=3).episode_costs, expected)


def test_an_sb3_model_is_run_behind_its_normalisation():
    envs = VecNormalize(DummyVecEnv([lambda: gymnasium.make("MecCentral-v0")]))
    model = PPO("MlpPolicy", envs, n_steps=64, seed=0).learn(64)

    def cost(policy):
        return evaluate(policy, SHORT, episodes=2).mean_cost

    normalised = cost(lambda seen: model.predict(envs.normalize_obs(seen), deterministic=True)[0])
    assert cost(model) == pytest.approx(normalised, rel=1e-6)
    assert cost(model.policy) != pytest.approx(normalised, rel=1e-6)


def test_it_goes_on_without_a_bound():
    result = evaluate(lambda _: STEADY, MecConfig(horizon=5, dynamics="printed"), episodes=2)
    assert result.gap is None
    assert "printed" in str(result)


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ("priced-q", "callable or have a predict method"),
        (lambda _: [0, 0], r"shape \(9,\), got shape \(2,\)"),
        (lambda _: STEADY * np.nan, "finite"),
        ({"wd_0": len}, "'wd_1' is missing"),
        ({"sever": len}, "did you mean 'server'"),
        (mec_agents.make("local", MecConfig(num_devices=2)), "num_devices=2, not 4"),
    ],
)
def test_bad_policies_are_named(policy, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(policy, SHORT)


def test_members_hear_the_price_of_a_full_server():
    config = MecConfig(server_max_hz=4e10, horizon=200)
    agent = mec_agents.make("priced-q", config).learn(300)
    expected = evaluate(agent, episodes=3).episode_costs
    for policy in (agent.members, {name: own.act for name, own in agent.members.items()}):
        assert np.array_equal(evaluate(policy, config, episodes=3).episode_costs, expected)


def test_members_hear_it_in_a_given_environment_too():
    config = MecConfig(server_max_hz=2e10, horizon=100)
    agent = mec_agents.make("priced-q", config).learn(100)
    found = evaluate(agent.members, env=mec_gym.parallel_env(config), episodes=2)
    assert found.mean_cost == pytest.approx(evaluate(agent, episodes=2).mean_cost)


def test_an_overload_without_a_bound_says_that_its_cost_is_rising():
    assert "still rising" in str(
        evaluate(lambda _: STEADY, device_max_hz=1e9, horizon=40, episodes=4)
    )


def test_a_gap_that_would_mislead_says_so(cli):
    assert evaluate(mec_agents.make("priced-q").learn(), episodes=8).caveats == ()
    dear = evaluate(
        mec_agents.make("optimal", MecConfig(num_devices=1, device_energy_weight=0.1)), episodes=8
    )
    assert "too short for the queues to settle" in str(dear)
    assert "still rising" in str(evaluate(lambda _: -np.ones(9), episodes=2))
    for command in ("evaluate local", "compare --agents local --out a"):
        assert "too short" in cli(f"{command} --episodes 2 --set horizon=10")[1]
    assert "too short" in read_csv("a/summary.csv")[0]["caveat"]


def test_a_loose_bound_says_so(monkeypatch):
    loose = mec_agents.Bound(cost=10.0, price=1.0, error=1.0)
    monkeypatch.setattr("mec_bench.evaluation.evaluate.lower_bound", lambda config, **_: loose)
    assert "may be 10.0% below" in str(evaluate(lambda _: STEADY, SHORT, episodes=2))


def test_without_held_out_data_it_says_so_and_prints_no_interval(cli):
    Path("tasks.csv").write_text(
        "time,device\n" + "".join(f"{t / 3},=cam {t % 2}\n" for t in range(300))
    )
    Path("s.toml").write_text(
        "num_devices = 2\nhorizon = 40\n[arrival_source]\nkind = 'trace'\npath = 'tasks.csv'\n"
        "[channel_source]\nkind = 'trace'\nsnr_db = [40, 60]\ntimes_s = [0, 1]\n"
    )
    for line in ("evaluate local --tasks-csv out.csv", "compare --agents local --workers 1"):
        out = cli(f"{line} --config s.toml --episodes 3")[1]
        assert "share a trace's data" in out
        assert "±" not in out
    assert {row["label"] for row in read_csv("out.csv")} == {"'=cam 0", "'=cam 1"}


@pytest.mark.filterwarnings("ignore:a row of")
def test_evaluation_draws_from_the_held_out_part_and_cut_training_from_all_the_rest():
    trace = mec_gym.ChannelTrace(np.arange(100.0), np.arange(100) * 10, held_out=0.2)
    config, seen = MecConfig(num_devices=1, channel_source=trace, horizon=100), set()

    def policy(observation):
        seen.add(round(50 * observation[2]))
        return np.zeros(3)

    result = evaluate(policy, config, episodes=30)
    assert seen == set(range(80, 100))
    assert not any("share" in caveat for caveat in result.caveats)
    model = mec_agents.make("ppo", config, normalize_observations=False, epochs=1).learn(1).model
    assert set((50 * model.rollout_buffer.observations[..., 2]).round().ravel()) == set(range(80))

"""Intervals, marks and cautions of the split model's results."""

import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mec_agents
import mec_gym
from helpers import ROOT, read_csv, split
from mec_bench import evaluate
from mec_bench.evaluation.estimates import floor_of, gap_to, share_ci95
from mec_bench.report.rows import by_agent
from mec_bench.runs.experiment import Results
from mec_bench.runs.jobs import Run
from mec_gym import Network, SplitConfig

LAYOUTS = SplitConfig(num_devices=5, num_servers=1, layout_seed=None, horizon=20)
MEASURED = Network((0, 1, 2), (3e5, 4e4, 0), device_seconds=(0, 0.01, 0.09))


def test_cost_bound_and_gap_agree_and_the_interval_holds_the_exact_bound():
    agent = mec_agents.make("greedy", LAYOUTS)
    result = evaluate(agent, episodes=40)
    exact = evaluate(agent, episodes=40, bound_episodes=40)
    assert len(result.episode_bounds) == 4
    assert exact.bound == pytest.approx(exact.episode_bounds.mean())
    assert exact.bound_ci95 == 0
    assert result.gap == pytest.approx(result.mean_cost / result.bound - 1)
    assert abs(result.bound - exact.bound) < result.bound_ci95 < 0.25 * exact.bound
    assert abs(result.bound - exact.bound) < abs(result.episode_bounds.mean() - exact.bound)
    assert result.gap_ci95 > exact.gap_ci95
    assert "estimated from 4 of the 40 episodes" in str(result)


def test_a_table_has_one_bound_that_agrees_with_every_row(cli):
    options = "--config cameras --set num_devices=5 layout_seed=random horizon=20"
    out = cli(f"compare {options} --agents greedy local --episodes 12 --workers 1 --out a")[1]
    rows = read_csv("a/summary.csv")
    (bound,) = {float(row["bound"]) for row in rows}
    assert f"lower bound {bound:.5g} ±" in out
    for row in rows:
        assert float(row["gap"]) == pytest.approx(float(row["mean_cost"]) / bound - 1)


def test_the_gaps_interval_covers_the_truth_and_no_estimate_is_above_a_cost():
    rng = np.random.default_rng(0)
    covered = 0
    for _ in range(400):
        guides = rng.lognormal(0, 0.3, 100)
        bounds = guides * rng.normal(1, 0.05, 100)
        costs = (bounds * rng.uniform(1.2, 1.8, 100))[None]
        gap, ci95 = gap_to(floor_of(0, bounds[:4], guides, costs), costs)
        covered += abs(gap - 0.5) <= ci95
    assert 0.92 < covered / 400 < 0.995
    costs = np.array([[10.0, 10.0, 1.0, 1.0]])
    assert floor_of(9, [9, 9], None, costs).by_episode.tolist() == [9, 9, 1, 1]


@pytest.mark.parametrize(("rise", "is_said"), [(0.5, True), (0.0, False)])
def test_one_seeds_rising_cost_is_not_hidden_by_the_mean_over_seeds(tmp_path, rise, is_said):
    runs = [Run.plan(LAYOUTS, "priced-q", seed, episodes=3) for seed in range(5)]
    costs = np.array([9.0, 10.0, 11.0])
    steady = {"costs": costs, "discounted_costs": costs, "late_costs": costs, "latency": None}
    steady |= {"seconds": None, "steps": 0, "tuning_steps": 0}
    done = {run.key: steady for run in runs}
    done[runs[1].key] = steady | {"late_costs": costs + rise}  # 5% of its cost, 1% of the mean
    (row,) = by_agent(runs, Results(tmp_path, runs, done, [], {LAYOUTS: "no bound"}, ""))
    assert ("still rising" in row["caveat"]) == is_said


def test_a_rising_cost_is_said_beside_the_split_bound():
    config = SplitConfig(num_devices=1, network="resnet50", deadline_s=5, horizon=40)
    result = evaluate(mec_agents.make("local", config), episodes=6, bound_episodes=2)
    assert result.bound > 0
    assert "still rising" in str(result)


def test_the_interval_of_a_share():
    # The residuals are -2, 0 and 2 of 100 tasks, and Student's factor for three is 4.303.
    assert share_ci95([1, 3, 5], [100] * 3) == pytest.approx(4.303 * 2 / 3**0.5 / 100, rel=1e-3)
    assert share_ci95([0, 0, 0], [100] * 3) == 3 / 300


def test_drops_have_an_interval_and_a_percentile_at_the_deadline_is_marked(cli):
    result = evaluate(mec_agents.make("local", LAYOUTS), episodes=8, bound_episodes=0)
    assert 0.05 < result.dropped_share < 0.45
    assert result.latency.capped == ("p95_s", "p99_s")
    assert f"{result.dropped_share:.2%} +/- {result.dropped_ci95:.2%}" in str(result)
    options = "--config cameras --set num_devices=4 horizon=20 --episodes 3 --bound-episodes 0"
    assert "≥0.150" in cli(f"evaluate local {options}")[1]
    out = cli(f"sweep deadline_s 0.15 9 {options} --agents local --workers 1 --out a")[1]
    assert out.count("≥") == 2  # one row, and the footnote
    tight, loose = read_csv("a/sweep.csv")
    assert (tight["latency_p99_capped"], loose["latency_p99_capped"]) == ("1", "0")
    assert float(tight["dropped_ci95"]) > 0


def test_a_drop_that_is_cheaper_than_serving_is_warned_of():
    # The only plan in time takes 0.1 s at 3.5 W, which costs 0.7.
    config = SplitConfig(num_devices=1, network=Network((0, 2e9), (1e12, 0)), deadline_s=0.11)
    with pytest.warns(UserWarning, match="drop_cost=0.69 is below the 0.7 "):
        result = evaluate(lambda _: [0] * 4, config, drop_cost=0.69, horizon=2, bound_episodes=0)
    assert "cheaper than serving" in str(result)
    with warnings.catch_warnings(action="error"):
        split(config, drop_cost=0.71)


VARIANTS = {
    "measured": {"network": replace(MEASURED, server_seconds=(0, 0.001, 0.002))},
    "traces": {
        "channel_source": mec_gym.ChannelTrace([5, 25], [0, 0.05], fading=True),
        "arrival_source": mec_gym.ArrivalTrace(np.arange(40) / 17),
    },
    "fading": {"channel_source": mec_gym.GaussMarkovFading(0.5), "server_watts": 0},
    "cables": {
        "link_bits_per_s": 3e7,
        "downlink": True,
        "max_batch_size": 2,
        "server_macs_per_s": 10,
        "deadline_s": 0.6,
        "network": MEASURED,
    },
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("variant", VARIANTS)
def test_the_fields_that_are_called_idle_are_those_that_change_nothing(variant):
    config = SplitConfig(num_devices=3, horizon=30, arrival_prob=0.9, **VARIANTS[variant])

    def played(config):
        env = split(config, actions="continuous")
        actions = np.random.default_rng(0).uniform(-1, 1, (30, 12))
        env.reset(seed=0)
        return [own[1] for own in map(env.step, actions)]

    changes = {
        name: 0.7 * value or 0.01 for name, value in vars(config).items() if type(value) is float
    }
    changes["subbands"] = 2
    changes |= {"speed_mps": 5, "layout_seed": 1, "servers_in_reach": 5, "server_watts": 1}
    del changes["discount"]  # It weighs the discounted cost.
    expected = played(config)
    idle = {
        name for name in changes if played(replace(config, **{name: changes[name]})) == expected
    }
    assert idle == set(config.idle_fields())


def test_an_idle_field_is_warned_of_and_its_sweep_refused(cli):
    with pytest.warns(UserWarning, match="device_macs_per_s has no effect here, because"):
        split(network=MEASURED, device_macs_per_s=1e9)
    MEASURED.to_csv("timed.csv")
    options = "--set horizon=5 num_devices=2 --episodes 2 --bound-episodes 0 --workers 1"
    line = f"sweep device_macs_per_s 1e9 1e10 --config cameras {options} --set network=timed.csv"
    status, _, err = cli(line)
    assert (status, "measured device times" in err) == (2, True)
    assert not Path("runs").exists()
    assert cli(f"sweep arrival_prob 0.1 0.2 {options} --set mean_gain_db=60 --steps 0")[0] == 0
    assert cli(f"sweep shadowing_db 1 2 {options} --set mean_gain_db=60")[0] == 2
    out = cli(f"sweep bandwidth_hz 1e6 1e7 --config cameras {options} --agents local")[1]
    assert "bandwidth_hz had no effect" in out


def test_the_bound_shows_its_progress(cli, monkeypatch):
    shares = []
    mec_agents.lower_bound(replace(LAYOUTS, horizon=7), episodes=2, progress=shares.append)
    assert (shares == sorted(shares), shares[-1]) == (True, 1)
    clock = iter(range(0, 10**6, 3))
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    for horizon, command in ((8, "bound"), (9, "evaluate local")):
        err = cli(f"{command} --config cameras --set horizon={horizon} --episodes 2")[2]
        assert err.count("lower bound: ") > 2


def test_a_fixed_cut_is_scored_and_assumed_sizes_are_said(cli, tmp_path):
    model = ROOT / "mec_gym/networks/data/alexnet.onnx"
    Path("site.toml").write_text(f"scenario = 'cameras'\nnetwork = '{model}'\nhorizon = 20\n")
    options = "--config site.toml --episodes 2 --bound-episodes 0"
    out = cli(f"evaluate cut:node_max_pool2d {options}")[1]
    assert [line.split()[-2:] for line in out.splitlines() if "cut at" in line] == [
        ["node_max_pool2d", "100.0%"]
    ]
    assert "assume 8 bits" in out
    out = cli(f"sweep num_devices 2 3 {options} --agents cut:input --steps 9 --workers 1")[1]
    assert "assume 8 bits" in out
    status, _, err = cli(f"compare {options} --agents cut:nowhere")
    assert (status, "node_max_pool2d" in err) == (2, True)
    agent = mec_agents.make("cut:output", "site.toml")
    agent.save("a.npz")
    assert mec_agents.load("a.npz").settings.cut == "output"
    assert "assume" not in cli("evaluate local --config crowd --set horizon=2 --episodes 2")[1]


def test_a_measured_loss_is_said_and_the_time_to_decode_is_served():
    network = Network(
        (0, 0, 5, 9),
        (8e5, 1e5, 4e4, 0),
        encodings=("own", "jpeg90", "4bit", "own"),
        answers_changed=(0, 0.125, 0.02, 0),
        device_seconds=(0, 0.004, 0.03, 0.09),
        server_seconds=(0, -0.002, 0.003, 0.01),
    )
    config = SplitConfig(num_devices=1, network=network, num_cuts=4, arrival_prob=1, horizon=5)
    env = split(config, track_tasks=True, step_seconds=1)
    env.reset(seed=0)
    env.step([1, 0, 3, 1])
    log = env.tasks()
    assert [*log.cpu_s, *log.server_s, *log.offloaded_share] == pytest.approx([0.004, 0.012, 1])
    result = evaluate(mec_agents.make("greedy", config), episodes=2)
    assert "changes 12.5% of the answers" in str(result)
    assert "assume" not in str(result)
    assert 0 < result.bound <= result.mean_cost

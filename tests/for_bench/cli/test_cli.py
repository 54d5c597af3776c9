import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.axes import Axes

import mec_agents
import mec_gym
from helpers import read_csv
from mec_bench import evaluate
from mec_bench.output import csv_files
from mec_bench.runs.jobs import Run
from mec_bench.studies import reproduce, searches

SHORT = "--set horizon=20 num_devices=2"


def test_train_then_evaluate_then_go_on(cli):
    assert cli(f"train priced-q {SHORT} --steps 30 --settings step_size=0.25 --out a.npz")[0] == 0
    agent = mec_agents.load("a.npz")
    assert (agent.steps, agent.config.num_devices, agent.settings.step_size) == (30, 2, 0.25)
    status, out, _ = cli("evaluate a.npz --episodes 3 --deadline 1.5 --tasks-csv tasks.csv")
    expected = evaluate(agent, episodes=3, latency=True)
    assert status == 0
    assert f"{expected.mean_cost:.5g}" in out
    assert len(read_csv("tasks.csv")) == expected.latency.tasks
    assert cli("train a.npz --steps 5 --out a.npz")[0] == 2
    assert cli("train a.npz --steps 5 --out a.npz --force")[0] == 0
    assert mec_agents.load("a.npz").steps == 35


def test_bound(cli):
    words = cli("bound --set mean_gain_db=[55,65,75,95]")[1].split()
    assert float(words[2]) == pytest.approx(17.42, abs=0.01)


@pytest.mark.workers
def test_compare_writes_what_is_needed_to_repeat_it(cli):
    Path("s.toml").write_text("horizon = 20\nnum_devices = 2\n")
    line = "compare --agents priced-q ppo --steps 20 --seeds 2 --episodes 4 --workers 1 --config"
    status, out, _ = cli(f"{line} s.toml --out a")
    assert status == 0
    assert "gap" in out
    assert ") 20" in out
    assert ") Not model-free: it is given its own dynamics and costs" in out
    rows = read_csv("a/results.csv")
    assert [row["agent"] + row["seed"] for row in rows] == [
        "priced-q0",
        "priced-q1",
        "ppo0",
        "ppo1",
    ]
    expected = evaluate(mec_agents.make("priced-q", "a/config.toml", 1).learn(20), episodes=4)
    for name in ("mean_cost", "ci95", "discounted_cost", "gap"):
        assert float(rows[1][name]) == pytest.approx(getattr(expected, name))
    assert mec_gym.load_scenario("a/config.toml") == mec_gym.load_scenario("s.toml")
    assert "torch" in json.loads(Path("a/experiment.json").read_text())["versions"]
    assert Path("a/learning_curves.png").read_bytes().startswith(b"\x89PNG")


def test_the_plot_ranks_the_tables_costs(cli, monkeypatch):
    drawn = []
    monkeypatch.setattr(Axes, "errorbar", lambda _, cost, place, **__: drawn.append(cost))
    cli("compare --config cameras --agents local greedy --episodes 2 --bound-episodes 0 --out a")
    costs = [float(row["mean_cost"]) for row in read_csv("a/summary.csv")]
    assert drawn == pytest.approx(sorted(costs))


def test_compare_goes_on_without_a_bound(cli):
    status, out, err = cli(f"compare --agents local {SHORT} dynamics=printed --steps 5 --out a")
    assert status == 0
    assert "n/a" in out
    assert "no bound for dynamics='printed'" in err


def test_reproduce_writes_every_experiment(cli, monkeypatch):
    scale = reproduce.Scale(1, 2, 10, 5, 12, (0.2,), (2, 3), (1e-4,))
    monkeypatch.setattr(reproduce, "QUICK", scale)
    monkeypatch.setattr(reproduce, "_AGENTS", ("priced-q", "paper-q"))
    assert cli("reproduce --quick --out a")[0] == 0
    sizes = [len(read_csv(f"a/{name}.csv")) for name in reproduce._NAMES]
    assert sizes == [24, 24, 2, 4, 4]
    assert len(list(Path("a").glob("*.pdf"))) == len(list(Path("a").glob("*.png"))) == 5


@pytest.mark.parametrize(("study", "settings"), [("leaderboard", 4), ("robustness", 4)])
def test_the_studies_rank_their_agents(cli, study, settings):
    assert cli(f"{study} --agents local priced-q --seeds 1 --steps 40 --episodes 2 --out a")[0] == 0
    assert [row["agent"] for row in read_csv(f"a/{study}.csv")] == ["priced-q", "local"] * settings


def test_tune_keeps_the_better_setting(cli, monkeypatch):
    search = searches.Search({"initial_server_rate": 0.0}, [[{"initial_server_rate": 0.9}]])
    monkeypatch.setitem(searches.SEARCHES["queues"], "paper-q", search)
    assert (
        '"initial_server_rate": 0.9'
        in cli("tune paper-q --steps 1 --set horizon=50")[1].splitlines()[-1]
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("train priced_q", "did you mean 'priced-q'"),
        ("train priced-q --set num_device=3", "did you mean 'num_devices'"),
        ("train priced-q --set arrival_prob=nan", "arrival_prob must be from 0 to 1"),
        ("train priced-q --set num_devices=1e9", "at most 100,000"),
        ("train priced-q --out .", "is a folder"),
        ("train ppo", "mec-gym[sb3]"),
        ("evaluate junk.npz", "junk.npz is damaged"),
        ("evaluate absent.npz", "cannot read the agent file absent.npz"),
        ("evaluate four.npz --set num_devices=5", "made for num_devices=4, not 5"),
        ("bound --config absent.toml", "absent.toml"),
        ("bound --config handsett", "did you mean 'handset'"),
        ("bound --set device_max_hz=1e9", "overloaded"),
        ("compare --seeds 0", "'0' is not a whole number from 1"),
        ("compare --agents local --steps sac=5", "'sac', which is not among"),
        ("compare --agents local --out junk.npz", "is a file"),
        ("compare --agents local --ray nowhere", "HOST:PORT"),
        ("compair", "invalid choice"),
    ],
)
def test_a_mistake_gets_one_line(cli, monkeypatch, line, cause):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    Path("junk.npz").write_text("junk")
    mec_agents.make("local").save("four.npz")
    status, out, err = cli(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_text_in_a_csv_stays_text(tmp_path):
    csv_files.write_csv(tmp_path / "a.csv", [{"a": "=1+1", "b": 'x,"y"\n', "c": -1.5}])
    with open(tmp_path / "a.csv", newline="") as file:
        assert list(csv.reader(file))[1] == ["'=1+1", 'x,"y"\n', "-1.5", "1"]


def test_each_learner_is_judged_by_the_papers_stop_rule():
    result = Run.plan(mec_gym.MecConfig(), "parametric-q", 0, 150, episodes=2, trace=True).execute(
        int
    )
    agent, stops = mec_agents.make("parametric-q").learn(1), {}
    for block in range(2, 151):
        old = {name: member.theta.copy() for name, member in agent.members.items()}
        for name, member in agent.learn(1).members.items():
            if np.linalg.norm(member.theta - old[name]) <= 1e-3 * np.linalg.norm(old[name]):
                stops.setdefault(name, block)
    assert result["stops"] == stops
    assert len(stops) == 5


def test_a_search_climbs_until_both_neighbours_are_worse(cli, monkeypatch):
    ladder = [{"initial_server_rate": rate} for rate in (0.0, 0.1, 0.3, 0.7, 0.9, 1.0)]
    search = searches.Search({"initial_server_rate": 0.1, "initial_power": 1.0}, ladders=[ladder])
    monkeypatch.setitem(searches.SEARCHES["queues"], "paper-q", search)
    assert (
        '"initial_server_rate": 0.7'
        in cli("tune paper-q --steps 1 --workers 1 --out a")[1].splitlines()[-1]
    )
    assert len(read_csv("a/search-paper-q.csv")) == 5


def test_a_rung_may_change_two_settings_and_a_winner_at_the_edge_is_named(cli, monkeypatch):
    ladder = [{"initial_server_rate": rate, "initial_power": 1 - rate / 10} for rate in (0.1, 0.3)]
    monkeypatch.setitem(
        searches.SEARCHES["queues"], "paper-q", searches.Search(ladder[0], ladders=[ladder])
    )
    _, out, err = cli("tune paper-q --steps 1 --workers 1 --out a")
    assert json.loads(out.splitlines()[-1].removeprefix("Best settings:")) == ladder[1]
    assert "initial_server_rate, 0.3, is at the edge" in err

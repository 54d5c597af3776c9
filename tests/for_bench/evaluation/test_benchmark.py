from pathlib import Path

import numpy as np
import pytest
from matplotlib.axes import Axes

import mec_agents
import mec_bench
from helpers import read_csv
from mec_bench.evaluation.scores import score
from mec_bench.evaluation.sites import EPISODES

MINE = """
import mec_agents, mec_gym

class Mine(mec_agents.Agent):
    def act(self, observations, deterministic):
        return mec_gym.encode_action(self.config, cut=0)[None].repeat(len(observations), 0)
"""


def test_the_score_is_the_mean_of_the_middle_half():
    references = [np.full((2, 3), 10.0 * (1 + site)) for site in range(4)]
    costs = [own[:1] * ratio for own, ratio in zip(references, (0.1, 0.9, 1.3, 50), strict=True)]
    assert score(costs, references, one_policy=True) == pytest.approx((1.1, 1.1, 1.1))


def test_a_second_seed_that_costs_the_same_does_not_widen_the_interval():
    costs = np.array([[1.0, 2.0, 4.0, 3.0]])
    references = [np.ones((5, 4))]
    one = score([costs], references, one_policy=True)
    assert one.high - one.low > 1
    assert score([costs.repeat(2, 0)], references, one_policy=True) == pytest.approx(one)


def test_two_seeds_on_one_site_give_students_interval():
    costs = np.array([[0.9] * 4, [1.1] * 4])
    found = score([costs], [np.ones((5, 4))], one_policy=True)
    assert found.high - found.value == pytest.approx(12.706 * 0.1, rel=0.03)


@pytest.mark.parametrize("seeds", [2, 5])
@pytest.mark.parametrize("one_policy", [False, True])
def test_its_interval_seldom_misses_the_truth(one_policy, seeds):
    rng = np.random.default_rng(0)
    misses = 0
    for _ in range(100):
        episodes = rng.normal(1, 0.05, (6, 1, 8))
        luck = rng.normal(0, 0.03, (1 if one_policy else 6, seeds, 1))
        references = episodes + rng.normal(0, 0.01, (6, 5, 1))
        found = score(list(episodes + luck), list(references), one_policy)
        misses += not found.low < 1 < found.high
    assert misses <= 9


def test_a_rule_is_scored_against_the_published_reference_and_resumes(cli):
    line = "benchmark greedy --sites yard campus --out a"
    status, out, progress = cli(line)
    assert status == 0
    assert "greedy campus seed 0" in progress
    assert "2 of the 12 sites" in out
    assert f"The plot is {Path('a/sites.png')}" in out
    assert "one training seed" not in out
    site = mec_bench.benchmark_sites()["yard"]
    greedy = mec_agents.make("greedy", site)
    own = mec_bench.evaluate(greedy, "yard", episodes=EPISODES, bound_episodes=0)
    reference = mec_bench.published_runs("priced-q", site)
    rows = read_csv("a/sites.csv")
    expected = own.mean_cost / np.mean([run.mean_cost for run in reference])
    assert float(rows[0]["relative_cost"]) == pytest.approx(expected)
    mean = np.mean([float(row["relative_cost"]) for row in rows])
    assert float(read_csv("a/score.csv")[0]["score"]) == pytest.approx(mean)
    assert mec_bench.difference([own], reference).mean > 0
    assert "2 of 2 jobs are done" in cli(line)[2]


def test_a_sites_name_stands_for_a_scenario(cli):
    site = mec_bench.benchmark_sites()["campus"]
    greedy = mec_agents.make("greedy", site)
    named = mec_bench.evaluate(greedy, scenario="campus", episodes=2, bound_episodes=0)
    assert named.mean_cost == mec_bench.evaluate(greedy, episodes=2, bound_episodes=0).mean_cost
    assert cli("train greedy --config campus --out a.npz")[0] == 0
    assert mec_agents.load("a.npz").config == site
    with pytest.raises(ValueError, match="not both"):
        mec_bench.evaluate(greedy, site, scenario="campus")


def test_the_plot_of_a_few_sites_says_that_it_is_not_the_score(cli, monkeypatch):
    titles = []
    monkeypatch.setattr(Axes, "set_title", lambda _, title: titles.append(title))
    cli("benchmark offload --sites yard")
    assert "1 of the 12 sites, so it is not the suite's score" in titles[0]
    assert titles[0].startswith("offload: partial score")


def test_the_reference_comes_out_the_same(cli):
    assert cli("benchmark priced-q --sites yard --seeds 1 --out a")[0] == 0
    first, *_ = mec_bench.published_runs("priced-q", "yard")
    assert float(read_csv("a/sites.csv")[0]["mean_cost"]) == pytest.approx(first.mean_cost, 1e-4)
    (summary,) = read_csv("a/score.csv")
    assert summary["track"] == "each"
    assert "one training seed" in summary["caveat"]


def test_a_users_class_and_the_pretrained_agent_are_scored_as_they_are(cli):
    Path("mine_for_sites.py").write_text(MINE)
    assert "one policy for all" in cli("benchmark mine_for_sites:Mine --sites yard --out a")[1]
    assert "pretrained" in cli("benchmark credit-ppo --sites yard --out b")[2]
    scores = [float(read_csv(f"{folder}/score.csv")[0]["score"]) for folder in "ab"]
    assert scores[0] > 1.5 > 1.05 > scores[1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("tuned --track general", "must be trained first"),
        ("a.npz --track each", "scored as it is"),
        ("a.npz", "num_devices=16, not 8"),
        ("mine.py", "as mine:Class"),
        ("json:loads", "from such a class's act"),
        ("greedy local", "give one agent"),
        ("greedy --sites yrad", "yard"),
        ("lyapunov", "does not fit the split model"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(cli, line, cause):
    mec_agents.make("priced-q", "cameras").save("a.npz")
    status, _, error = cli(f"benchmark {line}")
    assert status == 2
    assert cause in error

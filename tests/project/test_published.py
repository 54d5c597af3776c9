"""Ties the published tables to behaviour: some of their cheap rows must come out the same."""

import json

import pytest

import mec_agents
from helpers import ROOT, read_csv
from mec_agents.registry import agent_class
from mec_bench.evaluation.episodes import simulate
from mec_bench.studies import cuts, published
from mec_bench.studies.searches import searches_for
from mec_gym import load_scenario

SEARCHED_ON = {
    "search": load_scenario("paper"),
    "k20-search": load_scenario("paper", num_devices=20),
    "k50-search": load_scenario("paper", num_devices=50),
    "split-search": load_scenario("cameras"),
}
SEARCH_FILES = [
    path
    for path in sorted((ROOT / "benchmarks/results/searches").glob("*.csv"))
    if not path.name.startswith("flat-")
]


def config_of(row):
    if "network" in row:
        return cuts.config_for(row["network"], float(row["mhz"]))
    if "sources" in row:
        return published.ROBUSTNESS_CONFIGS[row["sources"]]
    count = int(row.get("K") or row["num_devices"])
    return load_scenario(row.get("scenario", "paper"), num_devices=count)


@pytest.mark.parametrize(
    ("table", "start"),
    [
        ("leaderboard_runs.csv", ["paper", "4", "priced-q", "0"]),
        ("leaderboard_runs.csv", ["handset", "4", "binary", "1"]),
        ("robustness_runs.csv", ["both", "priced-q", "0"]),
        ("paper/cost_vs_devices.csv", ["4", "parametric-q"]),
        ("split/leaderboard_runs.csv", ["cameras", "16", "greedy", "0"]),
        ("split/leaderboard_runs.csv", ["street", "24", "offload", "0"]),
        ("split/leaderboard_runs.csv", ["factory", "12", "greedy", "0"]),
        ("split/cuts.csv", ["alexnet", "20", "priced-q", "0"]),
    ],
)
def test_a_published_row_comes_out_the_same(table, start):
    rows = read_csv(ROOT / "benchmarks/results" / table)
    (row,) = (row for row in rows if list(row.values())[: len(start)] == start)
    config = config_of(row)
    costs = []
    for seed in [int(row["seed"])] if "seed" in row else range(int(row["seeds"])):
        agent = mec_agents.make(row["agent"], config, seed).learn(int(row["train_steps"]))
        costs.append(simulate(agent, config, int(row["episodes"])).mean_cost)
    # Another processor rounds otherwise, which a learner can amplify a little.
    assert sum(costs) / len(costs) == pytest.approx(float(row["mean_cost"]), rel=1e-4)


@pytest.mark.parametrize("path", SEARCH_FILES, ids=lambda path: path.stem)
def test_an_agents_defaults_are_the_winner_of_its_search(path):
    rows = read_csv(path)
    agent = rows[0]["agent"]
    config = SEARCHED_ON[path.stem.removesuffix(f"-{agent}")]
    best = dict(searches_for(config)[agent].start)
    for row in rows:
        if row["kept"] == "1":
            best |= json.loads(row["change"])
    defaults = vars(agent_class(agent, config).make_settings(config, {}))
    assert {name: defaults[name] for name in best} == best

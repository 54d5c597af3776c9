"""The published tables: the leaderboard, and the study of correlated channels and arrivals."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from mec_bench.output.csv_files import write_csv
from mec_bench.report import plots, tables
from mec_bench.report.rows import by_agent, by_run, ranked, with_differences, with_episode_costs
from mec_bench.runs.experiment import Launch, Results, run_experiment
from mec_bench.runs.jobs import Run
from mec_gym import BurstyArrivals, GaussMarkovFading, MecConfig, load_scenario

# By model. Central learners are not run at K=50.
_BOARDS = {
    "queues": (("paper", 4), ("handset", 4), ("paper", 20), ("paper", 50)),
    "split": (("cameras", 16), ("crowd", 40), ("street", 24), ("factory", 12)),
}
_CENTRAL = ("ppo", "sac", "ppo-plan", "sac-plan")
_MOST_CENTRAL = 49
_SEEDLESS = {"queues": (), "split": ("local", "offload", "airtime", "greedy")}
TOO_SLOW = ("rollout",)  # for all the standard episodes
ROBUSTNESS_AGENTS = ("priced-q", "lyapunov", "dqn")
_FADING = GaussMarkovFading(0.95)
ROBUSTNESS_CONFIGS = {
    "independent": MecConfig(),
    "correlated fading": MecConfig(channel_source=_FADING),
    "bursty arrivals": MecConfig(arrival_source=BurstyArrivals()),
    "both": MecConfig(channel_source=_FADING, arrival_source=BurstyArrivals()),
}


def _publish(name: str, title: str, runs: list[Run], launch: Launch, *more: str) -> Results:
    """`more` names the files that the caller will write too."""
    outputs = [f"{name}{ending}" for ending in (".csv", ".md", ".png", "_runs.csv")]
    results = run_experiment(name, runs, [*outputs, *more], launch)
    runs = list(results.runs)
    if rows := with_differences(runs, results):
        write_csv(results.path(f"{name}.csv"), ranked(rows, list(runs[0].labels)))
        write_csv(results.path(f"{name}_runs.csv"), by_run(runs, results))
        tables.write_markdown(results.path(f"{name}.md"), title, runs, results)
    tables.show(runs, results)
    return results


def leaderboard(
    model: str,
    agents: Sequence[str],
    seeds: int,
    steps: Mapping[str, int],
    episodes: int,
    launch: Launch,
) -> None:
    boards = _BOARDS[model]
    runs = []
    for (scenario, count), agent in product(boards, agents):
        if count > _MOST_CENTRAL and agent in _CENTRAL:
            continue
        config = load_scenario(scenario, num_devices=count)
        labels = {"scenario": scenario, "K": count}
        runs += [
            Run.plan(config, agent, seed, steps.get(agent), episodes=episodes, labels=labels)
            for seed in range(1 if agent in _SEEDLESS[model] else seeds)
        ]
    costs_file = f"{model}_costs.csv"
    results = _publish("leaderboard", "Leaderboard", runs, launch, costs_file)
    if costs := with_episode_costs(results.runs, results):
        write_csv(results.path(costs_file), costs)
    rows = [row for row in by_agent(results.runs, results) if row["gap"] is not None]
    columns = 2 if len(boards) == 4 else len(boards)
    stem = results.path("leaderboard")
    shape = {"columns": columns, "rows": len(boards) // columns}
    with plots.figure(stem, formats=["png"], legend=False, panel=(4.2, 3.2), **shape) as axes:
        for axis, board in zip(axes, boards, strict=True):
            if own := [row for row in rows if (row["scenario"], row["K"]) == board]:
                plots.draw_gaps(axis, own, max(100, 500 * min(row["gap"] for row in own)))
            axis.set_title("{}, K = {}".format(*board))
    results.finish()


def robustness(
    agents: Sequence[str], seeds: int, steps: Mapping[str, int], episodes: int, launch: Launch
) -> None:
    runs = []
    for (name, config), agent, seed in product(ROBUSTNESS_CONFIGS.items(), agents, range(seeds)):
        options: dict[str, Any] = {"episodes": episodes, "labels": {"sources": name}}
        runs.append(Run.plan(config, agent, seed, steps.get(agent), latency=True, **options))
    _publish("robustness", "Correlated fading and bursty arrivals", runs, launch).finish()

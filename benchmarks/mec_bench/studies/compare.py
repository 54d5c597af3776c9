"""`mec-gym compare`: trains agents on one configuration and evaluates them on the same episodes."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import tomli_w

from mec_bench.output.csv_files import write_csv
from mec_bench.report import plots, tables
from mec_bench.report.rows import by_run, with_differences
from mec_bench.runs.experiment import Launch, Results, run_experiment
from mec_bench.runs.jobs import CURVE_EPISODES, Run
from mec_bench.runs.saved import saved_runs
from mec_gym.catalog.stored import to_dict
from mec_gym.core.config import Config
from mec_gym.util.files import atomic_open

_OUTPUTS = (
    "results.csv",
    "summary.csv",
    "learning_curves.csv",
    "learning_curves.png",
    "config.toml",
)


def _draw(stem: Path, runs: Sequence[Run], results: Results) -> None:
    height = max(2.4, 0.35 * len({run.agent for run in runs}))
    with plots.figure(stem, 2, ["png"], panel=(3.7, height)) as (curves, final):
        plots.draw_learning_curves(curves, runs, results)
        episodes = min(CURVE_EPISODES, runs[0].episodes)
        curves.set_ylabel(f"cost per step on the first {episodes} episodes")
        plots.draw_final_costs(final, runs, results)


def compare(
    config: Config,
    agents: Sequence[str],
    seeds: int,
    steps: Mapping[str, int],
    episodes: int,
    latency: bool,
    launch: Launch,
    saved: Mapping[str, Sequence[Path]],
) -> None:
    """`agents` are trained first. `saved` has the files of each row that is only evaluated."""
    runs = [
        Run.plan(
            config, name, seed, steps.get(name), episodes=episodes, curve=True, latency=latency
        )
        for name in agents
        for seed in range(seeds)
    ]
    for name, paths in saved.items():
        runs += saved_runs(config, name, paths, episodes=episodes, curve=True, latency=latency)
    results = run_experiment("compare", runs, _OUTPUTS, launch, grows=True)
    runs = list(results.runs)
    folder = results.path("")
    with atomic_open(folder / "config.toml") as file:
        tomli_w.dump(to_dict(config), file)
    if rows := by_run(runs, results):
        write_csv(folder / "results.csv", rows)
        write_csv(folder / "summary.csv", with_differences(runs, results))
        curves = [
            {"agent": run.agent, "seed": run.seed, "train_steps": done, "mean_cost": cost}
            for run, result in results.of(runs)
            for done, cost in result["curve"]
        ]
        write_csv(folder / "learning_curves.csv", curves)
        _draw(folder / "learning_curves", runs, results)
    tables.show(runs, results)
    if rows:
        print(f"The plot is {results.folder / 'learning_curves.png'}")
    results.finish()

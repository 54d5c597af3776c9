"""`mec-gym compare`: trains agents on one configuration and evaluates them on the same episodes."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import tomli_w

from mec_bench.output.csv_files import write_csv
from mec_bench.report import plots, tables
from mec_bench.report.rows import by_run, with_differences
from mec_bench.runs.experiment import Launch, run_experiment
from mec_bench.runs.jobs import Run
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
        with plots.figure(folder / "learning_curves", formats=["png"]) as (axis,):
            plots.draw_learning_curves(axis, runs, results)
    tables.show(runs, results)
    if rows:
        print(f"The plot is {results.folder / 'learning_curves.png'}")
    results.finish()

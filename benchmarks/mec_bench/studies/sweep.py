"""`mec-gym sweep`: varies one field, and compares some agents at each value."""

from collections.abc import Mapping, Sequence
from typing import Any

from mec_bench.output.csv_files import write_csv
from mec_bench.report import plots, tables
from mec_bench.runs.experiment import Launch, run_experiment
from mec_bench.runs.jobs import Run
from mec_gym.core.config import Config

_PANELS = {  # a column, and its title, scale and interval
    "mean_cost": ("cost per block", 1, "ci95"),
    "dropped_share": ("tasks dropped (%)", 100, None),
    "latency_p99_s": ("99th percentile of latency (s)", 1, None),
}


def sweep(
    field: str,
    configs: Mapping[Any, Config],
    agents: Sequence[str],
    seeds: int,
    steps: Mapping[str, int],
    episodes: int,
    latency: bool,
    launch: Launch,
) -> None:
    """`configs` has the configuration for each of the field's values."""
    runs = [
        Run.plan(
            config,
            name,
            seed,
            steps.get(name),
            episodes=episodes,
            latency=latency,
            labels={field: value},
        )
        for value, config in configs.items()
        for name in agents
        for seed in range(seeds)
    ]
    results = run_experiment("sweep", runs, ("sweep.csv", "sweep_runs.csv", "sweep.png"), launch)
    if rows := tables.by_agent(results.runs, results):
        write_csv(results.path("sweep.csv"), rows)
        write_csv(results.path("sweep_runs.csv"), tables.by_run(results.runs, results))
        if any(isinstance(row[field], str) for row in rows):
            rows = [row | {field: plots.as_text(str(row[field]))} for row in rows]
        panels = {name: own for name, own in _PANELS.items() if any(name in row for row in rows)}
        with plots.figure(results.path("sweep"), len(panels), ["png"]) as axes:
            for axis, (name, (title, scale, error)) in zip(axes, panels.items(), strict=True):
                own = [row | {name: scale * row[name]} for row in rows if name in row]
                plots.draw_sweep(axis, own, field, name, error)
                axis.set(xlabel=field, ylabel=title)
            plots.log_costs(axes[0])
    tables.show(results.runs, results)
    results.finish()

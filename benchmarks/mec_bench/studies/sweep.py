"""`mec-gym sweep`: varies one field, and compares some agents at each value."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from mec_bench.evaluation.estimates import identical
from mec_bench.output.csv_files import write_csv
from mec_bench.report import plots, tables
from mec_bench.report.rows import Row, by_agent, by_run
from mec_bench.runs.experiment import Launch, run_experiment
from mec_bench.runs.jobs import Run
from mec_gym.catalog.cautions import idle_message
from mec_gym.core.config import Config

_OUTPUTS = ("sweep.csv", "sweep_runs.csv", "sweep.png")
_PANELS = {  # a column's title, and the column of its interval
    "mean_cost": ("cost per step", "ci95"),
    "dropped_share": ("tasks dropped", "dropped_ci95"),
    "latency_p99_s": ("99th percentile of latency (s)", "latency_p99_ci95"),
}


def _check_effect(field: str, configs: Collection[Config]) -> None:
    """Refuse a sweep whose line would be flat by construction."""
    reasons = [config.idle_fields().get(field, "") for config in configs]
    if all(reasons):
        raise ValueError(
            f"{idle_message(field, reasons[0])}, so a sweep over it would show a flat line; sweep "
            "another field, or change that in the scenario"
        )


def _is_flat(rows: Sequence[Row], field: str) -> bool:
    """Whether there are several values, and each agent costs the same at all of them."""
    costs: dict[str, list[float]] = {}
    for row in rows:
        costs.setdefault(row["agent"], []).append(row["mean_cost"])
    return len({row[field] for row in rows}) > 1 and all(map(identical, costs.values()))


def _draw(stem: Path, rows: Sequence[Row], field: str) -> None:
    if any(isinstance(row[field], str) for row in rows):
        rows = [row | {field: plots.as_text(str(row[field]))} for row in rows]
    columns = [column for column in _PANELS if any(column in row for row in rows)]
    with plots.figure(stem, len(columns), ["png"]) as axes:
        panels = dict(zip(columns, axes, strict=True))
        for column, axis in panels.items():
            title, interval = _PANELS[column]
            plots.draw_sweep(axis, [row for row in rows if column in row], field, column, interval)
            axis.set(xlabel=field, ylabel=title)
        plots.log_costs(panels["mean_cost"], min(row["mean_cost"] for row in rows))
        if "latency_p99_s" in panels:
            panels["latency_p99_s"].set_ylim(bottom=0)
        if "dropped_share" in panels:
            plots.log_shares(panels["dropped_share"])
        if capped := [row for row in rows if row.get("latency_p99_capped")]:
            xs = [row[field] for row in capped]
            ys = [row["latency_p99_s"] for row in capped]
            label = "only the\ndeadline"
            panels["latency_p99_s"].plot(xs, ys, "ko", markersize=8, fillstyle="none", label=label)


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
    _check_effect(field, configs.values())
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
    results = run_experiment("sweep", runs, _OUTPUTS, launch)
    if rows := by_agent(results.runs, results):
        write_csv(results.path("sweep.csv"), rows)
        write_csv(results.path("sweep_runs.csv"), by_run(results.runs, results))
        _draw(results.path("sweep"), rows, field)
    tables.show(results.runs, results)
    if _is_flat(rows, field):
        print(f"Caution: {field} had no effect on the cost of any of these agents.")
    results.finish()

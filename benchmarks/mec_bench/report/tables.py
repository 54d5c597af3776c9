"""Rows of results: one for each run, or one for each agent over its seeds."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mec_bench.evaluation.caveats import caveats
from mec_bench.evaluation.estimates import gap_to, spread, with_interval
from mec_bench.output.console import note, print_table
from mec_bench.runs.experiment import Results
from mec_bench.runs.jobs import Result, Run
from mec_gym.catalog.scenarios import scenario_name
from mec_gym.util.files import atomic_open

Row = dict[str, Any]
_LATENCY_COLUMNS = {
    "mean_s": "latency_mean_s",
    "p99_s": "latency_p99_s",
    "unfinished": "unfinished",
    "dropped_share": "dropped_share",
    "joules_per_task": "joules_per_task",
}
_OPTIONAL = {
    "mean latency (s)": ("latency_mean_s", "#.3g"),
    "99% (s)": ("latency_p99_s", "#.3g"),
    "dropped": ("dropped_share", ".2%"),
    "joules a task": ("joules_per_task", "#.3g"),
    "usual cut": ("usual_cut", "s"),
}
_ALSO = "; also, "


def _figures(run: Run, results: Sequence[Result], experiment: Results) -> Row:
    costs, discounted = (
        np.array([r[name] for r in results]) for name in ("costs", "discounted_costs")
    )
    late = (
        np.mean([r["late_costs"] for r in results], axis=0) if "late_costs" in results[0] else None
    )
    bound = experiment.bound(run)
    gap = gap_to(bound["cost"], bound.get("episode_costs"), costs)
    row = {
        "mean_cost": float(costs.mean()),
        "ci95": spread(costs),
        "discounted_cost": float(discounted.mean()),
        "discounted_ci95": spread(discounted),
        "bound": gap.bound,
        "gap": gap.gap,
        "episodes": costs.shape[1],
        "train_steps": round(np.mean([result["steps"] for result in results])),
        "tuning_steps": round(np.mean([result["tuning_steps"] for result in results])),
        "train_seconds": round(float(np.mean([result["seconds"] for result in results])), 3),
    }
    if (results[0]["latency"] or {}).get("cut_names"):
        mean = np.mean([result["latency"]["cut_shares"] for result in results], axis=0)
        row["usual_cut"] = results[0]["latency"]["cut_names"][mean.argmax()]
        row["usual_cut_share"] = float(mean.max())
    if "episode_costs" in bound:
        row["gap_ci95"] = gap.ci95
    if results[0]["latency"] and results[0]["latency"]["tasks"]:
        for name, column in _LATENCY_COLUMNS.items():
            if None not in (values := [result["latency"].get(name) for result in results]):
                row[column] = float(np.mean(values))
    return row | {
        "caveat": _ALSO.join(caveats(run.config, bound, costs.mean(axis=0), late)),
        "knows": results[0].get("knows", ""),
        "made_by": experiment.made_by,
    }


def by_run(runs: Sequence[Run], results: Results) -> list[Row]:
    return [
        run.labels | {"agent": run.agent, "seed": run.seed} | _figures(run, [result], results)
        for run, result in results.of(runs)
    ]


def grouped(runs: Sequence[Run], results: Results) -> list[tuple[Run, list[Result]]]:
    """The results of runs that differ only in their seed, with the first such run."""
    groups: dict[tuple[Any, ...], tuple[Run, list[Result]]] = {}
    for run, result in results.of(runs):
        groups.setdefault((*run.labels.values(), run.agent), (run, []))[1].append(result)
    return list(groups.values())


def by_agent(runs: Sequence[Run], results: Results) -> list[Row]:
    return [
        run.labels | {"agent": run.agent, "seeds": len(group)} | _figures(run, group, results)
        for run, group in grouped(runs, results)
    ]


def _footnotes(rows: Sequence[Row]) -> dict[str, str]:
    """The number that marks each distinct note on a gap or on a count of steps."""
    notes = dict.fromkeys(row[name] for name in ("caveat", "knows") for row in rows if row[name])
    return {text: f"({number})" for number, text in enumerate(notes, 1)}


def _footer(rows: Sequence[Row]) -> list[str]:
    given = {row["knows"] for row in rows}
    return [
        f"{mark} Not model-free: it is given {text}."
        if text in given
        else f"{mark} Caution: {text}."
        for text, mark in _footnotes(rows).items()
    ]


def _optional(name: str, form: str, row: Row) -> str:
    return format(row[name], form) if name in row else "n/a"


def _cells(rows: Sequence[Row], labels: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    marks = {"": ""} | {text: f"{mark} " for text, mark in _footnotes(rows).items()}

    def gap(row: Row) -> str:
        if row["gap"] is None:
            return "n/a"
        return with_interval(row["gap"], row.get("gap_ci95"), forms="+.1% .1%")

    columns = {
        "cost per block (95%)": lambda row: with_interval(row["mean_cost"], row["ci95"]),
        "gap": lambda row: marks[row["caveat"]] + gap(row),
        "discounted": lambda row: f"{row['discounted_cost']:,.1f}",
        "seeds": lambda row: str(row["seeds"]),
        "steps": lambda row: f"{marks[row['knows']]}{row['train_steps'] + row['tuning_steps']:,}",
        "seconds": lambda row: f"{row['train_seconds']:.1f}",
    }
    for title, (name, form) in _OPTIONAL.items():
        if any(name in row for row in rows):
            columns[title] = partial(_optional, name, form)
    if "dropped" in columns:  # With deadlines, nothing lasts long enough for a discount to tell.
        del columns["discounted"]
    names = [*labels, "agent"]
    return [*names, *columns], [
        [*(str(row[name]) for name in names), *(cell(row) for cell in columns.values())]
        for row in rows
    ]


def ranked(rows: Sequence[Row], labels: Sequence[str]) -> list[Row]:
    """Cheapest first within each setting of the labels."""
    order = list(dict.fromkeys(tuple(row[name] for name in labels) for row in rows))
    return sorted(rows, key=lambda r: (order.index(tuple(r[n] for n in labels)), r["mean_cost"]))


def show(runs: Sequence[Run], results: Results) -> None:
    """Print the ranked table, and each configuration's bound or why it has none."""
    labels = list(runs[0].labels)
    if rows := ranked(by_agent(runs, results), labels):
        print_table(*_cells(rows, labels), text_columns=len(labels) + 1)
        for line in _footer(rows):
            print(line)
    reasons = set()
    for run in {run.config: run for run in runs}.values():
        bound = results.bound(run)
        where = f"{scenario_name(run.config)}: "
        if bound["cost"] is None:
            if bound["reason"] not in reasons:
                note(where + bound["reason"])
            reasons.add(bound["reason"])
        else:
            print(f"{where}lower bound {bound['cost']:.5g} per block")


def write_markdown(path: Path, title: str, runs: Sequence[Run], results: Results) -> None:
    """For the published studies, whose labels are our own text."""
    labels = list(runs[0].labels)
    rows = ranked(by_agent(runs, results), labels)
    header, cells = _cells(rows, labels)
    rule = ["---" if i <= len(labels) else "---:" for i in range(len(header))]
    with atomic_open(path, text=True) as file:
        file.write(f"# {title}\n\n")
        file.writelines(f"| {' | '.join(row)} |\n" for row in [header, rule, *cells])
        file.writelines(
            f"\n{line}\n" for line in [*_footer(rows), f"Made by mec-gym {results.made_by}."]
        )

"""Rows of results: one for each run, or one for each agent over its seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mec_bench.evaluation.caveats import caveats, cost_caveats
from mec_bench.evaluation.differences import standings
from mec_bench.evaluation.estimates import Floor, floor_of, gap_to, half_width, share_ci95, spread
from mec_bench.evaluation.published import cost_columns
from mec_bench.runs.experiment import Results
from mec_bench.runs.jobs import Result, Run

Row = dict[str, Any]
ALSO = "; also, "  # joins the cautions of one row
_ONE_SEED = (
    "this agent or the best has one training seed, so the difference is between two trained "
    "policies and cannot speak for their methods; use more seeds"
)
_LATENCY_COLUMNS = {
    "mean_s": "latency_mean_s",
    "p99_s": "latency_p99_s",
    "unfinished": "unfinished",
    "dropped_share": "dropped_share",
    "joules_per_task": "joules_per_task",
    "batch_size": "batch_size",
    "cloud_share": "cloud_share",
    "answers_changed": "answers_changed",
}


def caution_lines(row: Row, column: str = "caveat") -> list[str]:
    return [f"Caution: {text}." for text in row.get(column, "").split(ALSO) if text]


def floor_for(run: Run, experiment: Results) -> Floor | None:
    """The bound on the episodes of a run. It is the same for all runs of one configuration."""
    bound = experiment.bound(run)
    if bound["cost"] is None:
        return None
    alike = [other for other in experiment.runs if other.config == run.config]
    costs = [result["costs"] for _, result in experiment.of(alike)]
    table = np.array(costs or [[np.inf] * run.episodes])
    return floor_of(bound["cost"], bound.get("episode_costs"), bound.get("guides"), table)


def _mean(results: Sequence[Result], name: str) -> Any:
    return np.mean([result[name] for result in results], axis=0)


def _usual_cut(latencies: Sequence[Result]) -> Row:
    if not latencies[0].get("cut_names"):
        return {}
    shares = _mean(latencies, "cut_shares")
    name = latencies[0]["cut_names"][shares.argmax()]
    return {"usual_cut": name, "usual_cut_share": float(shares.max())}


def _latency(latencies: Sequence[Result]) -> Row:
    """Results that an earlier version stored have no intervals and no marks."""
    row: Row = {}
    for name, column in _LATENCY_COLUMNS.items():
        if all(own.get(name) is not None for own in latencies):
            row[column] = float(_mean(latencies, name))
    if all(own.get("p99_ci95") is not None for own in latencies):
        between_seeds = half_width([own["p99_s"] for own in latencies])
        row["latency_p99_ci95"] = float(np.hypot(_mean(latencies, "p99_ci95"), between_seeds))
    if "dropped_share" not in row:
        return row
    if all(own.get("episode_drops") for own in latencies):
        counts = np.array([own["episode_drops"] for own in latencies])
        dropped, ended = np.moveaxis(counts, -1, 0)
        row["dropped_ci95"] = share_ci95(dropped, ended)
    capped = ("p99_s" in own.get("capped", ()) or own["dropped_share"] > 0.01 for own in latencies)
    row["latency_p99_capped"] = int(any(capped))
    return row


def _costs(results: Sequence[Result]) -> tuple[np.ndarray, np.ndarray | None]:
    """Each episode's mean cost over the seeds: in all of it, and in its last quarter."""
    late = _mean(results, "late_costs") if "late_costs" in results[0] else None
    return _mean(results, "costs"), late


def _cautions(run: Run, results: Sequence[Result], bound: Result) -> list[str]:
    """Those of the mean over the seeds, and those of any one seed, which the mean can hide."""
    found = [text for result in results for text in result.get("cautions", ())]
    found += caveats(run.config, bound, *_costs(results))
    if len(results) > 1:
        for result in results:
            found += cost_caveats(run.config, bound, *_costs([result]))
    return list(dict.fromkeys(found))


def _figures(run: Run, results: Sequence[Result], experiment: Results) -> Row:
    costs = np.array([result["costs"] for result in results])
    discounted = np.array([result["discounted_costs"] for result in results])
    bound = experiment.bound(run)
    floor = floor_for(run, experiment)
    gap, gap_ci95 = (None, None) if floor is None else gap_to(floor, costs)
    is_timed = results[0]["seconds"] is not None  # A saved agent's training was not.
    row: Row = {
        "mean_cost": float(costs.mean()),
        "ci95": spread(costs),
        "discounted_cost": float(discounted.mean()),
        "discounted_ci95": spread(discounted),
        "bound": None if floor is None else floor.mean,
        "gap": gap,
        "episodes": costs.shape[1],
        "train_steps": round(_mean(results, "steps")),
        "tuning_steps": round(_mean(results, "tuning_steps")),
        "train_seconds": round(float(_mean(results, "seconds")), 3) if is_timed else None,
    }
    latencies = [result["latency"] or {} for result in results]
    row |= _usual_cut(latencies)
    if floor is not None and "episode_costs" in bound:
        row["gap_ci95"] = gap_ci95
        row["bound_ci95"] = floor.ci95
    if latencies[0].get("tasks"):
        row |= _latency(latencies)
    return row | {
        "caveat": ALSO.join(_cautions(run, results, bound)),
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
        _, group = groups.setdefault((*run.labels.values(), run.agent), (run, []))
        group.append(result)
    return list(groups.values())


def by_agent(runs: Sequence[Run], results: Results) -> list[Row]:
    return [
        run.labels | {"agent": run.agent, "seeds": len(group)} | _figures(run, group, results)
        for run, group in grouped(runs, results)
    ]


def _is_rule(result: Result) -> bool:
    """An earlier version did not store it."""
    return result.get("is_rule", not result["steps"] and not result["tuning_steps"])


def _differences(groups: Sequence[list[Result]]) -> list[Row]:
    """Each agent's difference from the best of them."""
    if len(groups) < 2:
        return [{} for _ in groups]
    found = standings([np.array([result["costs"] for result in group]) for group in groups])
    has_one_seed = [len(group) == 1 and not _is_rule(group[0]) for group in groups]
    best = [standing.is_best for standing in found].index(True)
    return [
        {
            "difference": standing.difference,
            "difference_ci95": standing.ci95,
            "standing": "best" if standing.is_best else "tie" if standing.is_tied else "worse",
            "difference_caveat": _ONE_SEED if own or has_one_seed[best] else "",
        }
        for standing, own in zip(found, has_one_seed, strict=True)
    ]


def with_differences(runs: Sequence[Run], results: Results) -> list[Row]:
    """`by_agent`, with each agent's difference from the best that has the same labels."""
    boards: dict[tuple[Any, ...], list[Run]] = {}
    for run in runs:
        boards.setdefault(tuple(run.labels.values()), []).append(run)
    rows = []
    for board in boards.values():
        differences = _differences([group for _, group in grouped(board, results)])
        rows += [row | own for row, own in zip(by_agent(board, results), differences, strict=True)]
    return rows


def with_episode_costs(runs: Sequence[Run], results: Results) -> list[Row]:
    """A row for each run, as `published_runs` reads it."""
    rows = []
    for run, result in results.of(runs):
        row = {
            "agent": run.agent,
            "seed": run.seed,
            "is_rule": int(_is_rule(result)),
            "made_by": results.made_by,
        }
        rows.append(run.labels | row | cost_columns(result["costs"]))
    return rows


def ranked(rows: Sequence[Row], labels: Sequence[str]) -> list[Row]:
    """Cheapest first within each setting of the labels."""

    def setting(row: Row) -> tuple[Any, ...]:
        return tuple(row[name] for name in labels)

    order = list(dict.fromkeys(map(setting, rows)))
    return sorted(rows, key=lambda row: (order.index(setting(row)), row["mean_cost"]))

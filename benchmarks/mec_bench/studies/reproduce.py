"""`mec-gym reproduce`: the paper's four experiments, and a fifth on its decomposition."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import mec_gym
from mec_bench.output.csv_files import write_csv
from mec_bench.report import plots, tables
from mec_bench.report.rows import Row, by_agent, grouped
from mec_bench.runs.experiment import Launch, Results, run_experiment
from mec_bench.runs.jobs import STOP_TOLERANCE, Run
from mec_gym import MecConfig

_AGENTS = ("priced-q", "parametric-q", "paper-q", "binary", "even", "random")
_STOPS = "stop_rule.csv"


@dataclass(frozen=True)
class Scale:
    seeds: int
    episodes: int
    horizon: int
    steps: int  # of training, before an evaluation
    followed_steps: int  # of training, in the two experiments that follow it step by step
    arrival_probs: tuple[float, ...]
    devices: tuple[int, ...]
    server_weights: tuple[float, ...]


FULL = Scale(
    seeds=5,
    episodes=32,
    horizon=1000,
    steps=500,
    followed_steps=1000,
    arrival_probs=(0.1, 0.25, 0.4, 0.55, 0.7),
    devices=(4, 10, 20, 30, 40, 50),
    server_weights=(1e-6, 1e-5, 1e-4, 1e-3),
)
QUICK = Scale(
    seeds=1,
    episodes=4,
    horizon=300,
    steps=100,
    followed_steps=200,
    arrival_probs=(0.2, 0.4),
    devices=(4, 20, 50),
    server_weights=(1e-5, 1e-4),
)


class _Trace(NamedTuple):
    """An agent's training, step by step, as means over the seeds."""

    cost: np.ndarray
    device_change: np.ndarray  # the relative change of weights
    server_change: np.ndarray


def _plan(scale: Scale) -> dict[str, list[Run]]:
    """The runs of each experiment."""

    def runs(
        fields: dict[str, Any],
        agents: Sequence[str] = _AGENTS,
        steps: int = scale.steps,
        **more: Any,
    ) -> list[Run]:
        config = MecConfig(horizon=scale.horizon, **fields)
        return [
            Run.plan(config, agent, seed, steps, episodes=scale.episodes, labels=fields, **more)
            for agent in agents
            for seed in range(scale.seeds)
        ]

    plans: dict[str, list[Run]] = {name: [] for name in _NAMES}
    for agent in _AGENTS:
        # With its stop rule on, there would be no change of weights to show.
        settings = {"tolerance": 0} if agent == "paper-q" else None
        plans["convergence"] += runs(
            {"num_devices": 4},
            [agent],
            scale.followed_steps,
            settings=settings,
            trace=True,
            curve=True,
        )
    plans["cost_over_time"] = runs({"num_devices": 20}, steps=scale.followed_steps, trace=True)
    for prob in scale.arrival_probs:
        plans["cost_vs_arrivals"] += runs({"num_devices": 50, "arrival_prob": prob})
    for count in scale.devices:
        plans["cost_vs_devices"] += runs({"num_devices": count})
    for weight in scale.server_weights:
        for count in scale.devices:
            fields = {"server_energy_weight": weight, "num_devices": count}
            plans["unpriced_gap"] += runs(fields, ("parametric-q", "binary"))
    return plans


def _traces(runs: Sequence[Run], results: Results) -> dict[str, _Trace]:
    """By agent."""
    traces = {}
    for run, group in grouped(runs, results):
        by_step = np.array([result["trace"] for result in group], float).mean(axis=0)
        traces[run.agent] = _Trace(*by_step.T)
    return traces


def _smooth(values: np.ndarray, window: int) -> np.ndarray:
    """The mean of each value and those before it, up to `window` in all."""
    kernel = np.ones(window)
    return (np.convolve(values, kernel) / np.convolve(np.ones(len(values)), kernel))[: len(values)]


def _convergence_rows(runs: Sequence[Run], results: Results) -> list[Row]:
    traces = _traces(runs, results)
    rows: list[Row] = []
    for run, group in grouped(runs, results):
        curve = np.mean([result["curve"] for result in group], axis=0).tolist()
        evaluated = {int(step): cost for step, cost in curve}
        trace = traces[run.agent]
        changes = zip(trace.device_change.tolist(), trace.server_change.tolist(), strict=True)
        rows += [
            {
                "agent": run.agent,
                "block": step,
                "device_weight_change": None if step == 1 else devices,
                "server_weight_change": None if step == 1 else server,
                "evaluated_cost": evaluated.get(step),
            }
            for step, (devices, server) in enumerate(changes, 1)
        ]
    return rows


def _stop_rows(runs: Sequence[Run], results: Results) -> list[Row]:
    return [
        {
            "agent": run.agent,
            "seed": run.seed,
            "member": name,
            "stop_block": result["stops"].get(name),
        }
        for run, result in results.of(runs)
        if "stops" in result
        for name in mec_gym.parallel_env(run.config).possible_agents
    ]


def _draw_changes(axis: Any, learners: str, changes: dict[str, np.ndarray]) -> None:
    """Each agent's change of weights. The first step has none, nor does a step of rest."""
    for agent, change in changes.items():
        shown = np.where(change[1:] > 0, change[1:], np.nan)
        axis.plot(np.arange(2, len(change) + 1), shown, lw=0.6, **plots.style(agent, False))
    axis.axhline(STOP_TOLERANCE, color="grey", linestyle=":", label="stop rule")
    axis.set(title=f"Learners of the {learners}, K = 4", xscale="log", yscale="log")
    axis.set(xlabel="training steps", ylabel="relative change of weights")


def _convergence(stem: Path, runs: Sequence[Run], results: Results) -> None:
    write_csv(stem.with_suffix(".csv"), _convergence_rows(runs, results))
    write_csv(stem.with_name(_STOPS), _stop_rows(runs, results))
    traces = _traces(runs, results).items()
    with plots.figure(stem, 3) as (devices, server, policy):
        _draw_changes(devices, "devices", {agent: own.device_change for agent, own in traces})
        _draw_changes(server, "server", {agent: own.server_change for agent, own in traces})
        plots.draw_learning_curves(policy, runs, results)
        policy.set_title("Policy learned so far")


def _cost_over_time(stem: Path, runs: Sequence[Run], results: Results) -> None:
    traces = _traces(runs, results)
    rows = [
        {"agent": agent, "block": step, "cost": cost}
        for agent, trace in traces.items()
        for step, cost in enumerate(trace.cost.tolist(), 1)
    ]
    write_csv(stem.with_suffix(".csv"), rows)
    bound = results.bound(runs[0])["cost"]
    with plots.figure(stem) as (axis,):
        for agent, trace in traces.items():
            steps = np.arange(1, len(trace.cost) + 1)
            axis.plot(steps, _smooth(trace.cost, 25), **plots.style(agent, False))
        plots.draw_bound(axis, bound)
        axis.set(title="While learning, K = 20", xlabel="step")
        axis.set(ylabel="cost per step (mean of the last 25)")
        axis.set_ylim(bottom=0.8 * (bound or 0))
        plots.log_costs(axis)


def _sweep(
    stem: Path, runs: Sequence[Run], results: Results, *, field: str, label: str, title: str
) -> None:
    rows = by_agent(runs, results)
    write_csv(stem.with_suffix(".csv"), rows)
    with plots.figure(stem) as (axis,):
        plots.draw_sweep(axis, rows, field, "discounted_cost", "discounted_ci95")
        axis.set(title=title, xlabel=label, ylabel="discounted cost")
        plots.log_costs(axis)


def _unpriced_gap(stem: Path, runs: Sequence[Run], results: Results) -> None:
    rows = by_agent(runs, results)
    write_csv(stem.with_suffix(".csv"), rows)
    weights = list(dict.fromkeys(row["server_energy_weight"] for row in rows))
    with plots.figure(stem, len(weights)) as axes:
        for axis, weight in zip(axes, weights, strict=True):
            own = [
                row | {"percent": 100 * row["gap"], "error": 100 * row["ci95"] / row["bound"]}
                for row in rows
                if row["server_energy_weight"] == weight and row["gap"] is not None
            ]
            plots.draw_sweep(axis, own, "num_devices", "percent", "error")
            axis.set(title=f"server energy weight {weight:.0e}", xlabel="devices K")
        axes[0].set_ylabel("gap to the lower bound (%)")


# What writes each experiment's table and figure.
_REPORTS: dict[str, Callable[[Path, Sequence[Run], Results], None]] = {
    "convergence": _convergence,
    "cost_over_time": _cost_over_time,
    "cost_vs_arrivals": partial(
        _sweep, field="arrival_prob", label="arrival probability", title="K = 50"
    ),
    "cost_vs_devices": partial(
        _sweep, field="num_devices", label="devices K", title="Arrival probability 0.4"
    ),
    "unpriced_gap": _unpriced_gap,
}
_NAMES = tuple(_REPORTS)


def reproduce(scale: Scale, launch: Launch) -> None:
    plans = _plan(scale)
    outputs = [f"{name}.{kind}" for name in _NAMES for kind in ("csv", "png", "pdf")]
    every = [run for runs in plans.values() for run in runs]
    results = run_experiment("reproduce", every, [*outputs, _STOPS], launch)
    for name, runs in plans.items():
        if by_agent(runs, results):  # Unless all of its runs failed
            _REPORTS[name](results.path(name), runs, results)
    tables.show(plans["cost_vs_devices"], results)
    results.finish()

"""`mec-gym reproduce`: the paper's four experiments, and a fifth on its decomposition."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import mec_gym
from mec_bench.output.csv_files import write_csv
from mec_bench.report import plots, tables
from mec_bench.runs.experiment import Launch, Results, run_experiment
from mec_bench.runs.jobs import STOP_TOLERANCE, Run
from mec_gym import MecConfig

_AGENTS = ("priced-q", "parametric-q", "paper-q", "binary", "even", "random")
_STOPS = "stop_rule.csv"
_NAMES = ("convergence", "cost_over_time", "cost_vs_arrivals", "cost_vs_devices", "unpriced_gap")


@dataclass(frozen=True)
class Scale:
    seeds: int
    episodes: int
    horizon: int
    steps: int  # of training, before an evaluation
    blocks: int  # of the two experiments that follow training
    arrival_probs: tuple[float, ...]
    devices: tuple[int, ...]
    server_weights: tuple[float, ...]


FULL = Scale(
    3,
    32,
    1000,
    500,
    1000,
    (0.1, 0.25, 0.4, 0.55, 0.7),
    (4, 10, 20, 30, 40, 50),
    (1e-6, 1e-5, 1e-4, 1e-3),
)
QUICK = Scale(1, 4, 300, 100, 200, (0.2, 0.4), (4, 20, 50), (1e-5, 1e-4))


def _plan(scale: Scale) -> dict[str, list[Run]]:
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

    plans = (
        [
            run
            for agent in _AGENTS
            for run in runs(
                *({"num_devices": 4}, [agent], scale.blocks),
                # With its stop rule on, there would be no change of weights to show.
                settings={"tolerance": 0} if agent == "paper-q" else None,
                trace=True,
                curve=True,
            )
        ],
        runs({"num_devices": 20}, steps=scale.blocks, trace=True),
        [r for p in scale.arrival_probs for r in runs({"num_devices": 50, "arrival_prob": p})],
        [r for count in scale.devices for r in runs({"num_devices": count})],
        [
            run
            for weight in scale.server_weights
            for count in scale.devices
            for run in runs(
                {"server_energy_weight": weight, "num_devices": count}, ("parametric-q", "binary")
            )
        ],
    )
    return dict(zip(_NAMES, plans, strict=True))


def _traces(runs: Sequence[Run], results: Results) -> dict[str, np.ndarray]:
    """Each agent's mean over seeds of (cost, devices' change, server's change) in each block."""
    return {
        run.agent: np.array([result["trace"] for result in group], float).mean(axis=0)
        for run, group in tables.grouped(runs, results)
    }


def _smooth(values: np.ndarray, window: int) -> np.ndarray:
    """The mean of each value and those before it, up to `window` in all."""
    kernel = np.ones(window)
    return (np.convolve(values, kernel) / np.convolve(np.ones(len(values)), kernel))[: len(values)]


def _convergence(stem: Path, runs: Sequence[Run], results: Results) -> None:
    traces = _traces(runs, results)
    curves = {
        run.agent: {
            int(done): cost for done, cost in np.mean([r["curve"] for r in group], axis=0).tolist()
        }
        for run, group in tables.grouped(runs, results)
    }
    rows = [
        {
            "agent": agent,
            "block": block,
            "device_weight_change": None if block == 1 else devices,
            "server_weight_change": None if block == 1 else server,
            "evaluated_cost": curves[agent].get(block),
        }
        for agent, trace in traces.items()
        for block, (_, devices, server) in enumerate(trace.tolist(), 1)
    ]
    write_csv(stem.with_suffix(".csv"), rows)
    stops = [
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
    write_csv(stem.with_name(_STOPS), stops)
    with plots.figure(stem, 3) as axes:
        for column, title in ((1, "devices"), (2, "server")):
            axis = axes[column - 1]
            for agent, trace in traces.items():
                change = np.where(trace[1:, column] > 0, trace[1:, column], np.nan)
                axis.plot(np.arange(2, len(trace) + 1), change, lw=0.6, **plots.style(agent, False))
            axis.axhline(STOP_TOLERANCE, color="grey", linestyle=":", label="stop rule")
            axis.set(title=f"Learners of the {title}, K = 4", xscale="log", yscale="log")
            axis.set(xlabel="training blocks", ylabel="relative change of weights")
        plots.draw_learning_curves(axes[2], runs, results)
        axes[2].set_title("Policy learned so far")


def _cost_over_time(stem: Path, runs: Sequence[Run], results: Results) -> None:
    traces = _traces(runs, results)
    rows = [
        {"agent": agent, "block": block, "cost": cost}
        for agent, trace in traces.items()
        for block, cost in enumerate(trace[:, 0].tolist(), 1)
    ]
    write_csv(stem.with_suffix(".csv"), rows)
    with plots.figure(stem) as (axis,):
        for agent, trace in traces.items():
            blocks = np.arange(1, len(trace) + 1)
            axis.plot(blocks, _smooth(trace[:, 0], 25), **plots.style(agent, False))
        plots.draw_bound(axis, results.bound(runs[0])["cost"])
        axis.set(title="While learning, K = 20", xlabel="block")
        axis.set(ylabel="cost per block (mean of the last 25)")
        axis.set_ylim(bottom=0.8 * (results.bound(runs[0])["cost"] or 0))
        plots.log_costs(axis)


def _sweep(stem: Path, rows: list[tables.Row], field: str, label: str, title: str) -> None:
    write_csv(stem.with_suffix(".csv"), rows)
    with plots.figure(stem) as (axis,):
        plots.draw_sweep(axis, rows, field, "discounted_cost", "discounted_ci95")
        axis.set(title=title, xlabel=label, ylabel="discounted cost")
        plots.log_costs(axis)


def _unpriced_gap(stem: Path, rows: list[tables.Row]) -> None:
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


def reproduce(scale: Scale, launch: Launch) -> None:
    plans = _plan(scale)
    outputs = [f"{name}.{kind}" for name in _NAMES for kind in ("csv", "png", "pdf")]
    every = [run for runs in plans.values() for run in runs]
    results = run_experiment("reproduce", every, [*outputs, _STOPS], launch)
    stems = [results.path(name) for name in _NAMES]
    rows = [tables.by_agent(runs, results) for runs in plans.values()]
    if rows[0]:
        _convergence(stems[0], plans[_NAMES[0]], results)
    if rows[1]:
        _cost_over_time(stems[1], plans[_NAMES[1]], results)
    if rows[2]:
        _sweep(stems[2], rows[2], "arrival_prob", "arrival probability", "K = 50")
    if rows[3]:
        _sweep(stems[3], rows[3], "num_devices", "devices K", "Arrival probability 0.4")
    if rows[4]:
        _unpriced_gap(stems[4], rows[4])
    tables.show(plans["cost_vs_devices"], results)
    results.finish()

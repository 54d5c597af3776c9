"""The figures' common style: one colour and marker for each agent, in every figure."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from mec_bench.report.rows import Row, by_agent, floor_for, grouped, ranked
from mec_bench.runs.experiment import Results
from mec_bench.runs.jobs import CURVE_EPISODES, Run
from mec_gym.catalog.scenarios import scenario_name
from mec_gym.util.files import atomic_open

_STYLES = {  # Mostly the Okabe-Ito colours, which colour-blind readers can tell apart.
    "priced-q": ("#0072B2", "o"),
    "parametric-q": ("#56B4E9", "s"),
    "paper-q": ("#D55E00", "^"),
    "binary": ("#009E73", "D"),
    "even": ("#E69F00", "v"),
    "random": ("#CC79A7", "P"),
    "local": ("#888888", "x"),
    "lyapunov": ("#999933", "<"),
    "optimal": ("#000000", "+"),
    "ppo": ("#882255", "X"),
    "sac": ("#44AA99", "*"),
    "ippo": ("#332288", ">"),
    "constant-plan": ("#BBBBBB", "1"),
    "ppo-plan": ("#AA4499", "X"),
    "sac-plan": ("#117733", "*"),
    "ippo-plan": ("#7766CC", ">"),
    "offload": ("#D55E00", "^"),
    "airtime": ("#88CCEE", "1"),
    "rollout": ("#000000", "+"),
    "credit-ppo": ("#AA4499", "P"),
    "greedy": ("#E69F00", "v"),
    "tuned": ("#999933", "<"),
    "dqn": ("#CC6677", "d"),
}
_OTHER_STYLES = [  # for users' agents
    (colour, shape)
    for shape in "hpd"
    for colour in ("#E41A1C", "#A65628", "#F781BF", "#984EA3", "#4DAF4A")
]
_LONGEST_LABEL = 22  # characters in a line of the legend
_RC: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.3,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
}


def as_text(text: str) -> str:
    """Between dollar signs, matplotlib would take a user's text for a formula."""
    return text.replace("$", r"\$")


def style(agent: str, marker: bool = True, among: Sequence[str] = ()) -> dict[str, Any]:
    """Users' agents take the spare styles in their order `among` the figure's agents."""
    spare = [name for name in dict.fromkeys([*among, agent]) if name not in _STYLES]
    other = _OTHER_STYLES[spare.index(agent) % len(_OTHER_STYLES) if agent in spare else 0]
    colour, shape = _STYLES.get(agent, other)
    return {
        "color": colour,
        "marker": shape if marker else None,
        "label": as_text(textwrap.fill(agent, _LONGEST_LABEL)),
    }


@contextmanager
def figure(
    stem: Path,
    columns: int = 1,
    formats: Sequence[str] = ("png", "pdf"),
    legend: bool = True,
    rows: int = 1,
    panel: tuple[float, float] = (3.1, 2.4),
) -> Iterator[list[Axes]]:
    """Rows of axes with one legend, saved when the block ends."""
    with matplotlib.rc_context(_RC):
        width = panel[0] * columns + (1.2 if legend else 0)
        height = 0.9 + panel[1] * rows
        canvas = Figure(figsize=(max(width, 5.6), height), layout="constrained")
        axes = list(canvas.subplots(rows, columns, squeeze=False).flat)
        yield axes
        entries = {
            label: handle
            for axis in axes
            for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
        }
        if legend and entries:
            canvas.legend(entries.values(), entries.keys(), loc="outside right center")
        for kind in formats:
            undated = {"CreationDate": None} if kind == "pdf" else None
            with atomic_open(stem.with_suffix(f".{kind}")) as file:
                canvas.savefig(file, format=kind, dpi=170, metadata=undated)


def log_costs(axis: Axes, least: float | None = None) -> None:
    """A logarithmic y axis with plain numbers on it, unless the values are close together.

    `least` is the lowest value to show, where an interval may reach below 0.
    """
    low, high = axis.dataLim.intervaly
    if least is not None:
        low = max(low, least / 2)
    if low > 0 and high > 4 * low:
        axis.set_yscale("log")
        if least is not None:
            axis.set_ylim(bottom=low / 1.2)
        axis.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
        axis.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axis.yaxis.set_minor_formatter(NullFormatter())


def draw_bound(axis: Axes, bound: float | None) -> None:
    if bound:
        axis.axhline(bound, color="black", linestyle="--", linewidth=0.9, label="lower bound")


def draw_learning_curves(axis: Axes, runs: Sequence[Run], results: Results) -> None:
    """Each agent's mean over its seeds, in a band from the best seed to the worst."""
    agents = [run.agent for run in runs]
    for run, group in grouped(runs, results):
        curves = np.array([result["curve"] for result in group])
        steps = curves[0, :, 0]
        costs = curves[:, :, 1]
        own = style(run.agent, among=agents)
        if not steps.any():  # It does not learn.
            axis.axhline(costs.mean(), linestyle=":", **style(run.agent, False, agents))
            continue
        axis.plot(steps, costs.mean(axis=0), **own)
        axis.fill_between(steps, costs.min(0), costs.max(0), color=own["color"], alpha=0.15, lw=0)
    if (floor := floor_for(runs[0], results)) is not None:
        draw_bound(axis, floor.by_episode[:CURVE_EPISODES].mean())
    axis.set(xscale="log", xlabel="training steps", ylabel="cost per step")
    if any(result["tuning_steps"] for _, result in results.of(runs)):
        axis.set_xlabel("training steps, without those spent on tuning")
    lines = [scenario_name(runs[0].config)]
    knows = {run.agent: result.get("knows") for run, result in results.of(runs)}
    given = [name for name in knows if knows[name]]
    if 0 < len(given) < len(knows):
        lines.append("Not model-free: " + ", ".join(given))
    axis.set_title(as_text("\n".join(textwrap.fill(line, 56) for line in lines)))
    log_costs(axis)


def draw_final_costs(axis: Axes, runs: Sequence[Run], results: Results) -> None:
    """The table's costs, best on top. Early costs on a learning curve can dwarf what parts them."""
    agents = [run.agent for run in runs]
    rows = ranked(by_agent(runs, results), ())
    labels = []
    for place, row in enumerate(rows):
        own = style(row["agent"], among=agents)
        labels.append(f"{own.pop('label')}\n{row['mean_cost']:,.5g}")
        axis.errorbar(row["mean_cost"], place, xerr=row["ci95"], **own)
    if rows[0]["bound"]:
        axis.axvline(rows[0]["bound"], color="black", linestyle="--", linewidth=0.9)
    if rows[-1]["mean_cost"] > 10 * rows[0]["mean_cost"] > 0:
        axis.set_xscale("log")
    axis.set_yticks(range(len(rows)), labels)
    axis.set(ylim=(len(rows) - 0.5, -0.5), title="After training")
    axis.set_xlabel(f"cost per step on all {rows[0]['episodes']} episodes (95%)")


def draw_sweep(axis: Axes, rows: Sequence[Row], x: str, y: str, error: str | None) -> None:
    """A line for each agent. The names are the rows' columns."""
    agents = list(dict.fromkeys(row["agent"] for row in rows))
    for agent in agents:
        own = [row for row in rows if row["agent"] == agent]
        xs = [row[x] for row in own]
        ys = [row[y] for row in own]
        errors = None if error is None else [row.get(error) or 0.0 for row in own]
        axis.errorbar(xs, ys, errors, capsize=2, elinewidth=0.8, **style(agent, among=agents))


def log_shares(axis: Axes) -> None:
    """A y axis for shares that shows 1% as clearly as 50%, and has room for 0."""
    top = min(max(2 * axis.dataLim.y1, 0.02), 1.2)
    axis.set_yscale("symlog", linthresh=1e-4, linscale=0.5)
    axis.set_ylim(0, top)
    axis.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.10g}%"))
    axis.axhline(0.01, color="black", linestyle=":", linewidth=0.9, label="1% dropped")


def draw_gaps(axis: Axes, rows: Sequence[Row], most: float = 100.0) -> None:
    """A bar for each agent's gap to the bound, best on top. One beyond `most` is cut off."""
    rows = sorted(rows, key=lambda row: row["gap"], reverse=True)
    agents = sorted(row["agent"] for row in rows)
    limit = min(max(100 * rows[0]["gap"], 1.0), most)
    for place, row in enumerate(rows):
        gap = 100 * row["gap"]
        ci95 = 100 * row.get("gap_ci95", row["ci95"] / row["bound"])
        colour = style(row["agent"], among=agents)["color"]
        if gap > limit:
            axis.barh(place, limit, color=colour, hatch="///", edgecolor="white")
        else:
            whiskers = [[ci95], [min(ci95, limit - gap)]]
            axis.barh(place, gap, color=colour, xerr=whiskers, error_kw={"elinewidth": 0.8})
        end = min(max(gap + ci95, 0), limit)
        label = f"{gap:+,.1f}% ± {ci95:,.1f}" + ("*" if row["caveat"] else "")
        axis.text(end + 0.02 * limit, place, label, va="center", fontsize=8)
    axis.set_yticks(range(len(rows)), [as_text(row["agent"]) for row in rows])
    axis.set(xlim=(-0.02 * limit, 1.5 * limit), xlabel="gap to the lower bound (%)")
    if any(row["caveat"] for row in rows):
        axis.set_xlabel(axis.get_xlabel() + "\n* see the caution under the table")
    axis.grid(axis="y", visible=False)

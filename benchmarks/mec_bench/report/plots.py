"""The figures' common style: one colour and marker for each agent, in every figure."""

import textwrap
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from mec_bench.report.tables import Row, grouped
from mec_bench.runs.experiment import Results
from mec_bench.runs.jobs import Run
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
    "greedy": ("#E69F00", "v"),
    "tuned": ("#999933", "<"),
    "dqn": ("#CC6677", "d"),
}
_OTHER_STYLES = [  # for users' agents
    (colour, shape)
    for colour in ("#E41A1C", "#A65628", "#F781BF", "#984EA3", "#4DAF4A")
    for shape in "hpd"
]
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


def style(agent: str, marker: bool = True) -> dict[str, Any]:
    colour, shape = (
        _STYLES.get(agent) or _OTHER_STYLES[zlib.crc32(agent.encode()) % len(_OTHER_STYLES)]
    )
    return {
        "color": colour,
        "marker": shape if marker else None,
        "label": as_text(agent),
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
        canvas = Figure(
            figsize=(max(panel[0] * columns + 1.2 * legend, 5.6), 0.9 + panel[1] * rows),
            layout="constrained",
        )
        axes = list(canvas.subplots(rows, columns, squeeze=False).flat)
        yield axes
        entries = {
            label: handle
            for axis in axes
            for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
        }
        if legend and entries:
            canvas.legend(entries.values(), entries.keys(), loc="outside right upper")
        for kind in formats:
            undated = {"CreationDate": None} if kind == "pdf" else None
            with atomic_open(stem.with_suffix(f".{kind}")) as file:
                canvas.savefig(file, format=kind, dpi=170, metadata=undated)


def log_costs(axis: Axes) -> None:
    """A logarithmic y axis with plain numbers on it, unless the values are close together."""
    low, high = axis.dataLim.intervaly
    if low > 0 and high > 4 * low:
        axis.set_yscale("log")
        axis.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
        axis.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axis.yaxis.set_minor_formatter(NullFormatter())


def draw_bound(axis: Axes, bound: float | None) -> None:
    if bound:
        axis.axhline(bound, color="black", linestyle="--", linewidth=0.9, label="lower bound")


def draw_learning_curves(axis: Axes, runs: Sequence[Run], results: Results) -> None:
    """Each agent's mean over its seeds, in a band from the best seed to the worst."""
    for run, group in grouped(runs, results):
        curves = np.array([result["curve"] for result in group])
        steps, costs = curves[0, :, 0], curves[:, :, 1]
        own = style(run.agent)
        if not steps.any():  # It does not learn.
            axis.axhline(costs.mean(), linestyle=":", **style(run.agent, marker=False))
            continue
        axis.plot(steps, costs.mean(axis=0), **own)
        axis.fill_between(steps, costs.min(0), costs.max(0), color=own["color"], alpha=0.15, lw=0)
    draw_bound(axis, results.bound(runs[0])["cost"])
    axis.set(xscale="log", xlabel="training blocks", ylabel="cost per block")
    knows = {run.agent: result.get("knows") for run, result in results.of(runs)}
    given = [name for name in knows if knows[name]]
    if 0 < len(given) < len(knows):
        axis.set_title(textwrap.fill("Given their own dynamics and costs: " + ", ".join(given), 70))
    log_costs(axis)


def draw_sweep(axis: Axes, rows: Sequence[Row], x: str, y: str, error: str | None) -> None:
    for agent in dict.fromkeys(row["agent"] for row in rows):
        own = [row for row in rows if row["agent"] == agent]
        xs, ys = ([row[name] for row in own] for name in (x, y))
        errors = error and [row[error] for row in own]
        axis.errorbar(xs, ys, errors, capsize=2, elinewidth=0.8, **style(agent))


def draw_gaps(axis: Axes, rows: Sequence[Row], most: float = 100.0) -> None:
    """A bar for each agent's gap to the bound, best on top."""
    rows = sorted(rows, key=lambda row: row["gap"], reverse=True)
    gaps = np.array([100 * row["gap"] for row in rows])
    limit = min(max(gaps.max(), 1.0), most)  # A longer bar is cut off and hatched.
    bars = axis.barh(
        [row["agent"] for row in rows],
        np.minimum(gaps, limit),
        color=[style(row["agent"])["color"] for row in rows],
    )
    for bar, gap, row in zip(bars, gaps, rows, strict=True):
        if gap > limit:
            bar.set(hatch="///", edgecolor="white")
        place = max(bar.get_width(), 0) + 0.02 * limit, bar.get_y() + bar.get_height() / 2
        axis.text(*place, f"{gap:+,.1f}%" + "*" * bool(row["caveat"]), va="center", fontsize=8)
    axis.set(xlim=(-0.02 * limit, 1.3 * limit), xlabel="gap to the lower bound (%)")
    if any(row["caveat"] for row in rows):
        axis.set_xlabel(axis.get_xlabel() + "\n* see the caution under the table")
    axis.grid(axis="y", visible=False)

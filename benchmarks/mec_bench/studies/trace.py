"""``mec-gym trace``: what was understood of a log, as tables and a figure."""

import os
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mec_bench.output.console import print_table
from mec_bench.report.plots import figure
from mec_gym import ArrivalTrace, ChannelTrace, MecConfig
from mec_gym.sources.logs.devices import file_labels
from mec_gym.sources.logs.guess import guess_options
from mec_gym.sources.logs.log import Reading
from mec_gym.util import checks

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_LISTED = 12  # series, or lines on one topic
_POINTS = 1000  # A longer series is drawn as a band from its lowest values to its highest.
_BINS = 100


def trace(
    paths: Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str] | None = None,
    kind: str | None = None,
    **options: Any,
) -> ChannelTrace | ArrivalTrace:
    """Print what `from_csv` makes of these files, and save a plot in the folder `out`.

    `options` are those of `from_csv`. The `kind`, ``"channel"`` or ``"arrivals"``, and the time and
    SNR columns are guessed from the columns' names where they are not given.
    """
    files = [Path(path) for path in paths]
    if kind is not None:
        checks.choice("kind", kind, ("channel", "arrivals"))
    said = None if kind is None else kind == "channel"
    is_channel, options = guess_options(files[0], said, options)
    names = [str(path) for path in files]
    options = {"path": names if len(names) > 1 else names[0], **options}
    made: Any = ChannelTrace if is_channel else ArrivalTrace
    for name in options.keys() - made.csv_options():
        if name in ChannelTrace.csv_options() + ArrivalTrace.csv_options():
            kind = "a channel" if is_channel else "arrivals"
            raise ValueError(f"{name} is not an option for {kind}; remove it, or set the kind")
    found, reading = made.from_log(options)
    for doubt in reading.doubts + _cautions(found):
        warnings.warn(doubt, stacklevel=2)

    _print_facts(reading, "a channel" if is_channel else "arrivals of tasks")
    print_series = _print_channel if is_channel else _print_arrivals
    print_series(found)
    print("For a scenario file, with the path relative to that file:\n")
    print(_printable(tomli_w.dumps({found.config_field: {"kind": "trace", **options}}), "\n"))
    target = Path("runs/trace" if out is None else out) / f"{file_labels(files[:1])[0]}.png"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The table has the label in full.
        with figure(target, 2, formats=("png",)) as axes:
            draw = _draw_channel if is_channel else _draw_arrivals
            draw(axes, found)
            more = f" and {len(files) - 1} more" if len(files) > 1 else ""
            axes[0].set_title(_short(files[0].name, 36) + more, parse_math=False)
    print(f"Saved {_printable(str(target))}")
    return found


def _cautions(found: Any) -> list[str]:
    """For the default configuration, with a device for each series."""
    try:
        config = MecConfig(num_devices=found.num_series, **{found.config_field: found})
    except ValueError as error:
        return [f"with the default scenario, {error}"]
    return [f"with the default scenario, {text}" for text in found.cautions(config)]


def _printable(text: str, allowed: str = "") -> str:
    """A control character in a file must not reach the terminal."""
    return "".join(c if c.isprintable() or c in allowed else ascii(c)[1:-1] for c in text)


def _short(text: str, width: int) -> str:
    text = _printable(text)
    return text if len(text) <= width else text[: width - 3] + "..."


def _name(found: Any, series: int, width: int = 30) -> str:
    return f"{series}: {_short(found.labels[series], width)}" if found.labels else str(series)


def _print_facts(reading: Reading, kind: str) -> None:
    facts = {"file": [], "columns": [], "read as": [kind], "time": [], **reading.facts}
    if "values" in facts:
        facts.setdefault("gaps", ["none"])
    for topic, texts in facts.items():
        if not texts:
            continue
        texts = list(dict.fromkeys(texts))
        if len(texts) > _LISTED:
            texts[_LISTED:] = [f"and {len(texts) - _LISTED:,} more"]
        lines = [line for text in texts for line in textwrap.wrap(_short(text, 800), 88)]
        print(f"{topic:10}" + f"\n{'':10}".join(lines))


def _print_series(header: list[str], rows: list[list[str]], count: int) -> None:
    print_table(["series", *header], rows)
    if count > len(rows):
        print(f"These are the first {len(rows)} of {count:,} series.")


def _steps(found: ChannelTrace, series: int) -> tuple[np.ndarray, np.ndarray, float]:
    """A series' edges and values, and where its held-out stretch starts."""
    edges, values = found.steps(series)
    if not found.held_out:
        if len(values) == 1 and not found.duration_s:  # a constant
            edges = np.array([0.0, 1.0])
        return edges, values, 0
    later, more = found.for_evaluation().steps(series)
    return np.append(edges[:-1], later), np.append(values, more), later[0]


def _print_channel(found: ChannelTrace) -> None:
    rows = []
    for series in range(min(found.num_series, _LISTED)):
        edges, values, _ = _steps(found, series)
        steps = np.diff(edges)
        mean = np.average(values, weights=steps)
        levels = [f"{level:,.4g}" for level in (values.min(), mean, values.max())]
        times = ["constant", ""]
        if len(values) > 1 or found.duration_s:
            times = [f"{edges[-1]:,.10g}", f"{np.median(steps):,.4g}"]
        rows.append([_name(found, series), f"{len(values):,}", *times, *levels])
    unit = "dB" if found.rate_mbps is None else "Mbit/s"
    levels_header = [f"{what} ({unit})" for what in ("lowest", "mean", "highest")]
    _print_series(["rows", "span (s)", "step (s)", *levels_header], rows, found.num_series)


def _tasks(found: ArrivalTrace) -> tuple[list[np.ndarray], float]:
    """Each series' times, and the log's length: to the next whole second, if it has none."""
    cuts = np.searchsorted(np.asarray(found.series), range(1, found.num_series or 1))
    return np.split(found.times_s, cuts), found.duration_s or np.floor(found.times_s.max()) + 1


def _print_arrivals(found: ArrivalTrace) -> None:
    tasks, length = _tasks(found)
    rate = len(found.times_s) / length
    print(f"{'span':10}{length:,.10g} s, with {len(found.times_s):,} tasks: {rate:,.4g} a second")
    rows = []
    for series, times in enumerate(tasks[:_LISTED]):
        pause = np.diff(times, prepend=0, append=length).max()
        ends = [f"{time:,.10g}" for time in times[[0, -1]].round(6)] if times.size else ["", ""]
        rate = len(times) / length
        gap = f"{round(pause, 3):,.10g}"
        rows.append([_name(found, series), f"{len(times):,}", f"{rate:,.4g}", *ends, gap])
    header = ["tasks", "a second", "first (s)", "last (s)", "longest gap (s)"]
    _print_series(header, rows, len(tasks))


def _style(found: Any, series: int) -> dict[str, Any]:
    label = _name(found, series, 16).replace("$", r"\$") if found.num_series > 1 else None
    return {"color": _COLOURS[series], "label": label, "linewidth": 1.1}


def _finish(axes: list[Axes], found: Any, middle: float, end: float) -> None:
    axes[0].set(xlim=(0, end), xlabel="time (s)")
    axes[0].xaxis.set_major_locator(MaxNLocator(5))
    if found.held_out:
        axes[0].axvspan(middle, end, color="#888888", alpha=0.2, linewidth=0, label="held out")
    if found.num_series > len(_COLOURS):
        axes[1].set_title(f"the first {len(_COLOURS)} of {found.num_series:,} series")


def _draw_channel(axes: list[Axes], found: ChannelTrace) -> None:
    end = held_out_from = 0.0
    for series in range(min(found.num_series, len(_COLOURS))):
        edges, values, middle = _steps(found, series)
        if edges[-1] > end:
            end = edges[-1]
            held_out_from = middle
        style = _style(found, series)
        if len(values) <= _POINTS:
            axes[0].stairs(values, edges, baseline=None, **style)
        else:
            rows = np.unique(np.searchsorted(edges, np.linspace(0, edges[-2], _POINTS // 3)))
            low = np.minimum.reduceat(values, rows)
            high = np.maximum.reduceat(values, rows)
            band = (
                np.append(edges[rows], edges[-1]),
                np.append(low, low[-1]),
                np.append(high, high[-1]),
            )
            # With an outline, or a constant stretch would have no width.
            axes[0].fill_between(*band, step="post", alpha=0.7, **style | {"linewidth": 0.7})
        seconds, levels = np.histogram(values, 1000, weights=np.diff(edges))
        shares = 100 * np.append(0, seconds.cumsum()) / edges[-1]
        axes[1].plot(levels, shares, **style | {"label": None})
    what = "SNR (dB)" if found.rate_mbps is None else "rate (Mbit/s)"
    axes[0].set(ylabel=what)
    axes[1].set(xlabel=what, ylabel="time at or below (%)")
    # Series of different lengths are held out from different times; the longest one's is shown.
    _finish(axes, found, held_out_from, end)


def _draw_arrivals(axes: list[Axes], found: ArrivalTrace) -> None:
    tasks, length = _tasks(found)
    # Enough tasks in a bin that the rate is not just noise.
    bins = np.linspace(0, length, 1 + min(_BINS, max(len(found.times_s) // len(tasks) // 10, 10)))
    for series, times in enumerate(tasks[: len(_COLOURS)]):
        style = _style(found, series)
        before = np.searchsorted(times, bins)
        axes[0].stairs(np.diff(before) / bins[1], bins, baseline=None, **style)
        fine = np.linspace(0, length, _POINTS)
        axes[1].plot(fine, np.searchsorted(times, fine, "right"), **style | {"label": None})
    axes[0].set(ylabel=f"tasks a second, over {bins[1]:,.4g} s", ylim=(0, None))
    axes[1].set(xlim=(0, length), xlabel="time (s)", ylabel="tasks so far")
    axes[1].xaxis.set_major_locator(MaxNLocator(5))
    axes[1].yaxis.set_major_locator(MaxNLocator(6, integer=True))
    _finish(axes, found, (1 - found.held_out) * length, length)

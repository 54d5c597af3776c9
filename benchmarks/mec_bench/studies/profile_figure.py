"""The figure of ``mec-gym profile``: size against work, loss against size, and measured times."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

from mec_bench.report.plots import as_text, figure
from mec_gym.networks import Network
from mec_gym.networks.intervals import answers_intervals

BITS_PER_KB = 8000
_ROLE_COLOURS = {"device": "#0072B2", "server": "#D55E00"}
_ENCODING_COLOURS = ("#555555", "#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9")
_PLAIN_NUMBERS = FuncFormatter(lambda value, _: f"{value:,.10g}")


def measured_times(network: Network) -> dict[str, tuple[float, ...]]:
    both = {"device": network.device_seconds, "server": network.server_seconds}
    return {role: seconds for role, seconds in both.items() if seconds}


def draw(network: Network, kept: list[int], target: Path) -> None:
    panels = []
    if network.answers_changed:
        panels.append(_draw_losses)
    if measured_times(network):
        panels.append(_draw_times)
    with figure(target, 1 + len(panels), formats=("png",)) as axes:
        _draw_sizes(axes[0], network, kept)
        for panel, axis in zip(panels, axes[1:], strict=True):
            panel(axis, network)


def _work(network: Network) -> np.ndarray:
    return 100 * np.array(network.macs) / network.macs[-1]


def _sizes(network: Network) -> np.ndarray:
    """In kB, without the last cut, for which a logarithmic axis has no place."""
    return np.array(network.bits[: network.bits.index(0)]) / BITS_PER_KB


def _by_encoding(network: Network) -> list[tuple[list[int], dict[str, Any]]]:
    """Each encoding's rows and style. A width has one colour, and is a triangle if compressed."""
    encodings = (network.encodings or ("own",) * network.num_cuts)[: network.bits.index(0)]
    widths = dict.fromkeys(encoding.removesuffix("+zstd") for encoding in encodings)
    colours = dict(zip(widths, itertools.cycle(_ENCODING_COLOURS)))
    groups = []
    for encoding in dict.fromkeys(encodings):
        style = {
            "color": colours[encoding.removesuffix("+zstd")],
            "marker": "v" if encoding.endswith("zstd") else "o",
            "markersize": 3.5,
            "linestyle": "none",
            "label": as_text("own types" if encoding == "own" else encoding),
        }
        groups.append(([row for row, own in enumerate(encodings) if own == encoding], style))
    return groups


def _draw_sizes(axis: Axes, network: Network, kept: list[int]) -> None:
    sizes = _sizes(network)
    work = _work(network)[: len(sizes)]
    offered = [row for row in kept if row < len(sizes)]
    axis.axhline(sizes[0], color="black", linestyle="--", linewidth=0.9, label="the input")
    mark: dict[str, Any] = {"color": "#009E73", "markersize": 6}
    if network.encodings:
        mark = {"color": "black", "markersize": 8, "fillstyle": "none", "markeredgewidth": 0.7}
        for rows, style in _by_encoding(network):
            axis.plot(work[rows], sizes[rows], **style)
    else:
        axis.plot(work, sizes, color="#888888", marker=".", linewidth=0.8, label="all cuts")
    axis.plot(work[offered], sizes[offered], "o", label="offered", **mark)
    axis.set(xlim=(-3, 103), yscale="log", xlabel="MACs done (%)", ylabel="data sent (kB)")
    axis.set_ylim(min(sizes.min() / 1.5, sizes.max() / 15), sizes.max() * 1.5)  # Over a decade.
    axis.yaxis.set_major_formatter(_PLAIN_NUMBERS)
    title = f"{network.name}: {network.macs[-1] / 1e6:,.6g} million MACs".removeprefix(": ")
    axis.set_title(title, parse_math=False)


def _draw_losses(axis: Axes, network: Network) -> None:
    sizes = _sizes(network)
    losses = 100 * np.array(network.answers_changed)
    intervals = answers_intervals(network.to_dict())
    for rows, style in _by_encoding(network):
        if intervals:
            low, high = 100 * np.array(intervals)[rows].T
            axis.vlines(sizes[rows], low, high, color=style["color"], linewidth=0.7, alpha=0.4)
        axis.plot(sizes[rows], losses[rows], **style)
    axis.set(xscale="log", xlabel="data sent (kB)", ylabel="answers changed (%)")
    axis.set_xlim(min(sizes.min() / 1.5, sizes.max() / 15), sizes.max() * 1.5)
    axis.xaxis.set_major_formatter(_PLAIN_NUMBERS)
    axis.xaxis.set_minor_formatter(NullFormatter())
    if intervals:
        axis.set_title(f"{network.num_samples:,} samples, with 95% intervals")


def _draw_times(axis: Axes, network: Network) -> None:
    line = "." if network.encodings else ".-"
    for role, seconds in measured_times(network).items():
        colour = _ROLE_COLOURS[role]
        axis.plot(_work(network), 1000 * np.array(seconds), line, color=colour, label=role)
        axis.plot((0, 100), (0, 1000 * seconds[-1]), ":", color=colour, linewidth=0.9)
    axis.set(xlim=(-3, 103), xlabel="MACs done (%)", ylabel="measured time (ms)")
    axis.set_title("dotted: time in proportion to MACs")

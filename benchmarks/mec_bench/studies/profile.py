"""``mec-gym profile``: a network's cuts as a table, a CSV file and a figure."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from mec_bench.report.plots import figure
from mec_gym.networks import Network, load_network
from mec_gym.networks.network import offered_rows
from mec_gym.util import checks

_COLOURS = {"device": "#0072B2", "server": "#D55E00"}
_BITS_PER_KB = 8000


def profile(
    name_or_file: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    measure: bool | str = False,
    num_cuts: int = 8,
    **options: Any,
) -> Network:
    """Print a network's cuts, and save them and their plot in the folder `out`.

    The cuts that ``reduced(num_cuts)`` keeps are marked. `measure` and `options` go to
    `load_network`.
    """
    num_cuts = checks.whole("num_cuts", num_cuts, 2)
    folder = Path("runs/profile" if out is None else out)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):  # Find out before measuring.
        raise ValueError(f"cannot write in {folder}: {nearest} is not a writable folder")
    network = load_network(name_or_file, measure=measure, **options)
    kept = sorted(set(offered_rows(network, min(num_cuts, network.num_cuts))))
    _print_cuts(network, kept)

    source = Path(name_or_file)
    role = "-device" if measure is True else f"-{measure}" if measure else ""
    target = folder / f"{source.stem}{role}.csv"
    if target.exists() and source.exists() and target.samefile(source):
        target = target.with_stem(f"{target.stem}-profile")
    network.to_csv(target)
    with figure(target, 1 + bool(_times(network)), formats=("png",)) as axes:
        _draw_sizes(axes[0], network, kept)
        for axis in axes[1:]:
            _draw_times(axis, network)
    print(f"Saved {target} and {target.with_suffix('.png')}")
    return network


def _times(network: Network) -> dict[str, tuple[float, ...]]:
    both = {"device": network.device_seconds, "server": network.server_seconds}
    return {role: seconds for role, seconds in both.items() if seconds}


def _print_cuts(network: Network, kept: list[int]) -> None:
    """The names come last and whole, so that a long one moves no number and can be copied."""
    times = _times(network)
    header = ["cut", "MACs done", "of all", "kB sent", "of input"]
    header += [f"{role} ms" for role in times]
    rows = [
        [
            f"{cut} *" if cut in kept else f"{cut}  ",
            f"{macs:,.0f}",
            f"{macs / network.macs[-1]:.2%}",
            f"{bits / _BITS_PER_KB:,.3f}",
            f"{bits / network.bits[0]:.1%}",
            *(f"{1000 * seconds[cut]:,.3f}" for seconds in times.values()),
        ]
        for cut, (macs, bits) in enumerate(zip(network.macs, network.bits, strict=True))
    ]
    widths = [max(len(cell) for cell in column) for column in zip(header, *rows, strict=True)]
    for cells, name in zip([header, *rows], ["name", *network.names], strict=True):
        numbers = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        print(*numbers, name, sep="  ")
    print(f"* marks the {len(kept)} cuts that a device chooses from. Accuracy is not modelled.")


def _draw_sizes(axis: Axes, network: Network, kept: list[int]) -> None:
    end = network.bits.index(0)  # A logarithmic axis has no place for the last cut.
    work = 100 * np.array(network.macs[:end]) / network.macs[-1]
    sizes = np.array(network.bits[:end]) / _BITS_PER_KB
    offered = [cut for cut in kept if cut < end]
    axis.axhline(sizes[0], color="black", linestyle="--", linewidth=0.9, label="the input")
    axis.plot(work, sizes, color="#888888", marker=".", linewidth=0.8, label="all cuts")
    axis.plot(work[offered], sizes[offered], "o", color="#009E73", markersize=6, label="offered")
    axis.set(xlim=(-3, 103), yscale="log", xlabel="MACs done (%)", ylabel="data sent (kB)")
    axis.set_ylim(min(sizes.min() / 1.5, sizes.max() / 15), sizes.max() * 1.5)  # Over a decade.
    axis.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    title = f"{network.name}: {network.macs[-1] / 1e6:,.6g} million MACs".removeprefix(": ")
    axis.set_title(title, parse_math=False)


def _draw_times(axis: Axes, network: Network) -> None:
    work = 100 * np.array(network.macs) / network.macs[-1]
    for role, seconds in _times(network).items():
        axis.plot(work, 1000 * np.array(seconds), ".-", color=_COLOURS[role], label=role)
        axis.plot((0, 100), (0, 1000 * seconds[-1]), ":", color=_COLOURS[role], linewidth=0.9)
    axis.set(xlim=(-3, 103), xlabel="MACs done (%)", ylabel="measured time (ms)")
    axis.set_title("dotted: time in proportion to MACs")

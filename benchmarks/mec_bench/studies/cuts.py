"""`mec-gym cuts`: where each bundled network is cut as the band widens, and what cutting gains."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from mec_bench.evaluation.estimates import spread
from mec_bench.output.console import print_table
from mec_bench.output.csv_files import write_csv
from mec_bench.report import plots
from mec_bench.report.rows import by_run, grouped
from mec_bench.runs.experiment import Launch, run_experiment
from mec_bench.runs.jobs import Result, Run
from mec_gym import Network, SplitConfig, load_network

NETWORKS = ("alexnet", "vgg16", "resnet18", "resnet50", "mobilenet_v2", "vit_b_16")
BANDS_MHZ = (2, 5, 10, 20, 50, 100, 200)
_AGENTS = ("priced-q", "binary")
_EPISODES = 10
_OUTPUTS = ("cuts.csv", "cuts_saved.csv", "cuts.png")


class _Saving(NamedTuple):
    """The share of `binary`'s cost that `priced-q` saves, and half its 95% interval."""

    share: float
    ci95: float


def config_for(name: str, megahertz: float) -> SplitConfig:
    """`cameras` with one network. A large one gets rarer tasks and longer deadlines to match."""
    size = max(load_network(name).macs[-1] / 2e9, 1.0)
    return SplitConfig(
        network=name,
        bandwidth_hz=1e6 * megahertz,
        arrival_prob=1 / 3 / size,
        deadline_s=0.15 * size,
        drop_cost=3 * size,
        layout_seed=0,
    )


def _against_the_paper(network: Network) -> tuple[float, float]:
    """The median and the largest of a cut's bits, over the input's times the share of work left."""
    macs = np.array(network.macs)
    bits = np.array(network.bits)
    left = 1 - macs / macs[-1]
    inside = (macs > 0) & (left > 0.01)
    ratios = bits[inside] / (bits[0] * left[inside])
    return float(np.median(ratios)), float(ratios.max())


def _saving(with_cuts: Sequence[Result], without: Sequence[Result]) -> _Saving:
    """The runs are paired by seed, and their costs by episode."""
    costs = np.array([result["costs"] for result in with_cuts])
    binary_costs = np.array([result["costs"] for result in without])
    ratio = float(costs.mean() / binary_costs.mean())
    return _Saving(1 - ratio, spread(costs - ratio * binary_costs) / float(binary_costs.mean()))


def _draw(axis: Axes, name: str, shares: np.ndarray, savings: Sequence[_Saving]) -> None:
    """`shares` has, for each band, the share of the tasks at each cut."""
    network = load_network(name).reduced(SplitConfig.num_cuts)
    work = 100 * np.array(network.macs) / network.macs[-1]
    first = np.arange(len(work)) == 0
    last = np.array(network.bits) == 0
    places = np.arange(len(BANDS_MHZ))
    for label, colour, chosen in (
        ("sends the input", "#FEC44F", first),
        ("cuts inside", "#009E73", ~first & ~last),
        ("keeps everything", "#084594", last),
    ):
        x, y = np.meshgrid(places, work[chosen], indexing="ij")
        axis.scatter(x, y, 260 * shares[:, chosen], colour, alpha=0.85, lw=0)
        axis.scatter([], [], 60, colour, label=label)
    ticks = [
        f"{band}\n{round(100 * saving.share):+}%\n±{100 * saving.ci95:.0f}"
        for band, saving in zip(BANDS_MHZ, savings, strict=True)
    ]
    axis.set_xticks(places, ticks, fontsize=7)
    axis.set(title=name, ylim=(-10, 110), xlim=(-0.6, len(places) - 0.4))


def cuts(seeds: int, launch: Launch) -> None:
    runs = []
    for name, band, agent, seed in product(NETWORKS, BANDS_MHZ, _AGENTS, range(seeds)):
        labels = {"network": name, "mhz": band}
        config = config_for(name, band)
        runs.append(Run.plan(config, agent, seed, episodes=_EPISODES, labels=labels))
    results = run_experiment("cuts", runs, _OUTPUTS, launch, bounds=False)
    if results.failures:
        results.finish()
    done = {(*run.labels.values(), run.agent): group for run, group in grouped(runs, results)}
    write_csv(results.path("cuts.csv"), by_run(runs, results))
    rows = []
    cells = []
    with plots.figure(results.path("cuts"), 3, ["png"], rows=2, panel=(3.1, 2.6)) as axes:
        for axis, name in zip(axes, NETWORKS, strict=True):
            shares = []
            savings = []
            for band in BANDS_MHZ:
                with_cuts = done[name, band, "priced-q"]
                shares.append(np.mean([own["latency"]["cut_shares"] for own in with_cuts], axis=0))
                saved, ci95 = saving = _saving(with_cuts, done[name, band, "binary"])
                savings.append(saving)
                rows.append({"network": name, "mhz": band, "saved": saved, "ci95": ci95})
            _draw(axis, name, np.array(shares), savings)
            texts = [f"{round(100 * own.share):+}% ± {100 * own.ci95:.0f}" for own in savings]
            ratios = [f"{ratio:.1f}" for ratio in _against_the_paper(load_network(name))]
            cells.append([name, *texts, *ratios])
        axes[4].set_xlabel("band (MHz), and the cost saved against all-or-nothing (95% interval)")
        for axis in axes[::3]:
            axis.set_ylabel("work before the cut (%)\narea: share of tasks")
    write_csv(results.path("cuts_saved.csv"), rows)
    bands = [f"{band} MHz" for band in BANDS_MHZ]
    print_table(["cost saved", *bands, "bits over the paper's: median", "most"], cells)
    if seeds == 1:
        print("Caution: with one seed, the intervals leave out how much training varies.")
    results.finish()

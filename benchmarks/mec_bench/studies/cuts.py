"""`mec-gym cuts`: where each bundled network is cut as the band widens, and what cutting gains."""

import numpy as np

from mec_bench.output.console import print_table
from mec_bench.output.csv_files import write_csv
from mec_bench.report import plots, tables
from mec_bench.runs.experiment import Launch, run_experiment
from mec_bench.runs.jobs import Run
from mec_gym import Network, SplitConfig, load_network
from mec_gym.networks import NETWORKS

BANDS_MHZ = (2, 5, 10, 20, 50, 100, 200)
_AGENTS = ("priced-q", "binary")
_EPISODES = 10
_KINDS = {"sends the input": "#FEC44F", "cuts inside": "#009E73", "keeps everything": "#084594"}


def _config(name: str, megahertz: float) -> SplitConfig:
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
    macs, bits = np.array(network.macs), np.array(network.bits)
    left = 1 - macs / macs[-1]
    inside = (macs > 0) & (left > 0.01)
    ratios = bits[inside] / (bits[0] * left[inside])
    return float(np.median(ratios)), float(ratios.max())


def cuts(launch: Launch) -> None:
    runs = [
        Run.plan(
            _config(name, band), agent, 0, episodes=_EPISODES, labels={"network": name, "mhz": band}
        )
        for name in NETWORKS
        for band in BANDS_MHZ
        for agent in _AGENTS
    ]
    results = run_experiment("cuts", runs, ("cuts.csv", "cuts.png"), launch, bounds=False)
    if results.failures:
        results.finish()
    done = {(*run.labels.values(), run.agent): result for run, result in results.of(runs)}
    write_csv(results.path("cuts.csv"), tables.by_run(runs, results))
    cells = []
    with plots.figure(results.path("cuts"), 3, ["png"], rows=2) as axes:
        for axis, name in zip(axes, NETWORKS, strict=True):
            network = load_network(name)
            reduced, places = network.reduced(SplitConfig.num_cuts), np.arange(len(BANDS_MHZ))
            own, binary = ([done[name, band, agent] for band in BANDS_MHZ] for agent in _AGENTS)
            gains = [
                1 - np.mean(a["costs"]) / np.mean(b["costs"])
                for a, b in zip(own, binary, strict=True)
            ]
            shares = np.array([result["latency"]["cut_shares"] for result in own])
            work = 100 * np.array(reduced.macs) / reduced.macs[-1]
            kinds = np.where(np.array(reduced.bits) == 0, 2, np.arange(len(work)) > 0)
            for kind, (label, colour) in enumerate(_KINDS.items()):
                x, y = np.meshgrid(places, work[kinds == kind], indexing="ij")
                axis.scatter(x, y, 260 * shares[:, kinds == kind], colour, alpha=0.85, lw=0)
                axis.scatter([], [], 60, colour, label=label)
            ticks = [f"{band}\n{gain:+.0%}" for band, gain in zip(BANDS_MHZ, gains, strict=True)]
            axis.set_xticks(places, ticks, fontsize=7)
            axis.set(title=name, ylim=(-10, 110), xlim=(-0.6, len(places) - 0.4))
            ratios = (f"{ratio:.1f}" for ratio in _against_the_paper(network))
            cells.append([name, *(f"{gain:+.0%}" for gain in gains), *ratios])
        axes[4].set_xlabel("band (MHz), and the cost saved against all-or-nothing")
        for axis in axes[::3]:
            axis.set_ylabel("work before the cut (%)\narea: share of tasks")
    print_table(
        [
            "cost saved",
            *(f"{band} MHz" for band in BANDS_MHZ),
            "bits over the paper's: median",
            "most",
        ],
        cells,
    )
    results.finish()

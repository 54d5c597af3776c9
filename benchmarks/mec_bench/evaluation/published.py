"""The leaderboards' cost for every episode and seed: a CSV file with a row for each run."""

import csv
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mec_bench.evaluation.fingerprint import fingerprint
from mec_bench.evaluation.result import Evaluation
from mec_bench.evaluation.sites import benchmark_sites, site_if_named
from mec_bench.output.csv_files import FORMAT_VERSION
from mec_gym import load_scenario
from mec_gym.catalog.scenarios import scenario_name
from mec_gym.envs.view import configuration
from mec_gym.util import checks

FOLDER = Path(__file__).parent.parent / "costs"  # A file is published by copying it here.
_EPISODE = "episode_"


def cost_columns(costs: Sequence[float]) -> dict[str, float]:
    """A run's costs as the last columns of its row."""
    return {f"{_EPISODE}{index}": float(f"{cost:.7g}") for index, cost in enumerate(costs)}


def _rows() -> Iterator[dict[str, str]]:
    for path in sorted(FOLDER.glob("*.csv")):
        with path.open(encoding="utf-8", newline="") as file:
            for row in csv.DictReader(file):
                if int(row["format_version"]) > FORMAT_VERSION:
                    raise checks.newer_format(path, row["format_version"], FORMAT_VERSION)
                yield row


def _place(row: dict[str, str]) -> tuple[str, ...]:
    """A site of the test suite and its version, or a leaderboard's scenario and K."""
    if "site" in row:
        return "site", row["site"], row["suite"]
    return "scenario", row["scenario"], row["K"]


@cache
def _fingerprint_of(kind: str, name: str, number: str) -> dict[str, str]:
    if kind == "site":
        return fingerprint(benchmark_sites(int(number))[name])
    return fingerprint(load_scenario(name, num_devices=int(number)))


def published_runs(
    agent: str, config: Any = None, *, episodes: int | None = None, **fields: Any
) -> list[Evaluation]:
    """A baseline's runs on a leaderboard or a test site, one for each seed, for `difference`.

    They hold `episode_costs` alone: no bound and no latency, and their discounted costs are NaN.

    Args:
        agent: Its name on the leaderboard.
        config: A configuration, a scenario or a test site's name. The default is ``"paper"``.
        episodes: Keep only so many of the first episodes.
        **fields: Fields of the configuration to change, such as ``num_devices``.
    """
    config = configuration(*site_if_named(config), fields)
    where = scenario_name(config)
    wanted = fingerprint(config)
    every = list(_rows())
    rows = [row for row in every if _fingerprint_of(*_place(row)) == wanted]
    if not rows:
        boards = dict.fromkeys(
            f"{name} with num_devices={number}" if kind == "scenario" else "benchmark_sites()"
            for kind, name, number in map(_place, every)
        )
        raise ValueError(
            f"no costs are published for {where}, so train and evaluate the baseline there; "
            f"they are published for: {', '.join(boards) or 'none'}"
        )
    checks.choice(f"published agent on {where}", agent, dict.fromkeys(r["agent"] for r in rows))
    runs = []
    for row in (row for row in rows if row["agent"] == agent):
        costs = [float(cell) for name, cell in row.items() if name.startswith(_EPISODE) and cell]
        if episodes is not None:
            costs = costs[: checks.whole("episodes", episodes, 2, len(costs))]
        run = Evaluation(
            np.array(costs),
            np.full(len(costs), np.nan),
            no_bound_reason="the leaderboard has its gap",
            scenario=where,
            fingerprint=wanted,
            is_rule=row["is_rule"] == "1",
        )
        runs.append(run)
    return runs

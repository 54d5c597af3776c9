"""`mec-gym tune`: the search behind the default settings, on seeds apart from the evaluation's."""

import dataclasses
import json
from typing import Any

from mec_bench.evaluation.evaluate import FIRST_TUNING_SEED
from mec_bench.output.console import print_table
from mec_bench.output.csv_files import write_csv
from mec_bench.report import tables
from mec_bench.runs.experiment import Launch, default_folder, run_experiment
from mec_bench.runs.jobs import Run, digest
from mec_gym.catalog.stored import to_dict
from mec_gym.core.config import Config

_FIRST_TRAINING_SEED = 1000
_EPISODES = 32


@dataclasses.dataclass(frozen=True)
class Search:
    """Starts from `start`, and takes the stages in turn: each keeps the best of its changes."""

    start: dict[str, Any]
    stages: list[list[dict[str, Any]]]
    seeds: int = 1
    steps: int | None = None  # None: the agent's standard budget


def _each(name: str, *values: Any) -> list[dict[str, Any]]:
    return [{name: value} for value in values]


SEARCHES = {
    "paper-q": Search(
        {"step_size": 0.1, "step_blocks": 100},
        [
            _each("step_size", 0.001, 0.003, 0.01, 0.03, 0.3, 1.0),
            _each("step_blocks", 10, 1000),
        ],
        seeds=5,
    ),
    "ppo": Search(
        {
            "discount": 0.9,
            "normalize_observations": False,
            "normalize_rewards": True,
            "log_std_init": -2.0,
            "initial_power": 2.0,
            "minibatches": 8,
            "epochs": 3,
            "learning_rate": 2e-3,
            "width": 64,
            "relu": False,
        },
        [
            _each("discount", 0.95, 0.99),
            [{"normalize_observations": True}, {"normalize_rewards": False}],
            [*_each("log_std_init", -1.0, -2.5), {"initial_power": 0.0}],
            [*_each("minibatches", 2, 16), {"learning_rate": 5e-3}],
            [*_each("width", 32, 128), {"relu": True}],
            [{"minibatches": 32}, {"epochs": 6}],
        ],
        steps=2_000_000,
    ),
    "sac": Search(
        {
            "discount": 0.95,
            "normalize_observations": True,
            "normalize_rewards": True,
            "initial_entropy_weight": 0.005,
            "initial_power": 2.0,
            "batch_size": 256,
            "learning_rate": 1e-3,
            "width": 64,
        },
        [
            _each("discount", 0.9, 0.99),
            [{"normalize_observations": False}, {"normalize_rewards": False}],
            [{"initial_entropy_weight": 0.1}, {"initial_power": 0.0}],
            [{"batch_size": 512}, {"learning_rate": 4e-4}],
            _each("width", 32, 128),
        ],
    ),
}


def tune(agent: str, config: Config, steps: int | None, launch: Launch) -> None:
    search, folder = (
        SEARCHES[agent],
        launch.out or default_folder(f"tune-{agent}", digest([to_dict(config), steps])),
    )
    best, least, rows = search.start, float("inf"), []
    for stage, changes in enumerate([[{}, *search.stages[0]], *search.stages[1:]], 1):
        runs = [
            Run.plan(
                *(config, agent, _FIRST_TRAINING_SEED + seed, steps or search.steps, best | change),
                episodes=_EPISODES,
                first_seed=FIRST_TUNING_SEED,
                labels={"stage": stage, "change": json.dumps(change)},
            )
            for change in changes
            for seed in range(search.seeds)
        ]
        own = dataclasses.replace(launch, out=folder / f"stage-{stage}")
        results = run_experiment("tune", runs, ["results.csv"], own)
        found = tables.by_agent(runs, results)
        write_csv(results.path("results.csv"), found)
        results.finish()
        winner = min(found, key=lambda row: row["mean_cost"])
        kept = winner["mean_cost"] < least
        if kept:
            best, least = best | json.loads(winner["change"]), winner["mean_cost"]
        rows += [row | {"kept": int(kept and row is winner)} for row in found]
    write_csv(folder / f"search-{agent}.csv", rows)
    cells = [[row["change"], f"{row['mean_cost']:.5g}", "kept" * row["kept"]] for row in rows]
    print_table(["change", "cost per block", ""], cells)
    print("Best settings:", json.dumps(best))

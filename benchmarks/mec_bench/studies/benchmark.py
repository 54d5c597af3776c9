"""`mec-gym benchmark`: one method's cost on each test site, relative to `priced-q`'s there."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mec_agents import Agent, ready
from mec_agents.registry import agent_class
from mec_bench.evaluation import sites
from mec_bench.evaluation.differences import contrast
from mec_bench.evaluation.published import published_runs
from mec_bench.evaluation.scores import score
from mec_bench.output.console import note
from mec_bench.output.csv_files import write_csv
from mec_bench.report import benchmark as report
from mec_bench.report.rows import ALSO, Row, by_agent, grouped, with_episode_costs
from mec_bench.runs.experiment import Launch, Results, run_experiment
from mec_bench.runs.jobs import Run
from mec_bench.runs.saved import saved_runs
from mec_gym.core.config import Config
from mec_gym.util import checks

REFERENCE = "priced-q"
_SEEDS = 5
_OUTPUTS = ("score.csv", "sites.csv", "sites.png", "sites_costs.csv")


class Request(NamedTuple):
    agent: str
    files: Sequence[Path]  # if it is saved
    track: str | None
    seeds: int | None
    steps: int | None


def _learns(name: str, config: Config) -> bool:
    kind = agent_class(name, config)
    return kind.train is not Agent.train and kind.default_steps(config) > 0


def _settled(request: Request, config: Config) -> Request:
    """With its track, and with the file of a pretrained agent."""
    trains = request.seeds is not None or request.steps is not None
    if request.files:
        if trains or request.track == "each":
            raise ValueError("a saved agent is scored as it is; give a name to train on each site")
        return request._replace(track="general")
    if not _learns(request.agent, config):
        return request._replace(track="general", seeds=request.seeds or 1)
    if request.track == "each" or (trains and request.track is None):
        return request._replace(track="each")
    if not trains and (recipe := ready.general(request.agent)):
        note(f"Scoring the pretrained {request.agent}; --track each trains one on each site.")
        return request._replace(track="general", files=[recipe.path])
    if request.track == "general":
        raise ValueError(
            f"{request.agent} must be trained first; save it with mec-gym train and give that "
            "file, or use --track each"
        )
    return request._replace(track="each")


def _runs(request: Request, configs: Mapping[str, Config]) -> list[Run]:
    runs = []
    for site, config in configs.items():
        labels = {"suite": sites.VERSION, "site": site}
        options: dict[str, Any] = {"episodes": sites.EPISODES, "labels": labels}
        if request.files:
            runs += saved_runs(config, request.agent, request.files, **options)
            continue
        for seed in range(request.seeds or _SEEDS):
            runs.append(Run.plan(config, request.agent, seed, request.steps, **options))
    return runs


def _summarise(request: Request, runs: Sequence[Run], results: Results) -> None:
    groups = grouped(runs, results)
    costs = [np.array([result["costs"] for result in group]) for _, group in groups]
    references = [
        np.array([own.episode_costs for own in published_runs(REFERENCE, run.config)])
        for run, _ in groups
    ]
    rows = by_agent(runs, results)
    for row, own, reference in zip(rows, costs, references, strict=True):
        _, ci95 = contrast(own, reference)
        row["like_training"] = int(sites.SITES[row["site"]].like_training)
        row["reference_cost"] = float(reference.mean())
        row["relative_cost"] = float(own.mean() / reference.mean())
        row["relative_ci95"] = ci95 / float(reference.mean())
    found = score(costs, references, one_policy=request.track == "general")
    cautions = []
    if len(rows) < len(sites.SITES):
        cautions.append(
            f"this is {len(rows)} of the {len(sites.SITES)} sites, so it is not the suite's score"
        )
    if len(costs[0]) == 1 and not groups[0][1][0]["is_rule"]:
        cautions.append("with one training seed, the intervals cannot speak for the method")
    summary: Row = {"suite": sites.VERSION, "agent": request.agent, "track": request.track}
    summary |= {"score": found.value, "score_low": found.low, "score_high": found.high}
    summary |= {"seeds": len(costs[0]), "caveat": ALSO.join(cautions)}
    summary |= {"knows": rows[0]["knows"], "made_by": results.made_by}
    write_csv(results.path("sites.csv"), rows)
    write_csv(results.path("score.csv"), [summary])
    report.draw(results.path("sites"), rows, summary)
    report.show(rows, summary)
    print(f"The plot is {results.folder / 'sites.png'}")


def benchmark(request: Request, names: Sequence[str] | None, launch: Launch) -> None:
    configs = sites.benchmark_sites()
    checks.check_names("site", names or (), configs)
    configs = {name: configs[name] for name in names or configs}
    request = _settled(request, next(iter(configs.values())))
    results = run_experiment("benchmark", _runs(request, configs), _OUTPUTS, launch, bounds=False)
    if not results.failures:  # A score without a failed site would flatter the agent.
        write_csv(results.path("sites_costs.csv"), with_episode_costs(results.runs, results))
        _summarise(request, results.runs, results)
    results.finish()

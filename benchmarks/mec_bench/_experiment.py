"""Runs an experiment's unfinished jobs, stores each as it ends, and hands back all results."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from joblib import cpu_count
from rich.progress import TaskID

from mec_bench import _backends
from mec_bench._console import note, progress_bars
from mec_bench._jobs import BoundJob, Job, Result, Run
from mec_bench._store import Store, identity
from mec_gym import MecConfig


class FailedRunsError(RuntimeError):
    """Raised once everything else is written."""


@dataclass(frozen=True)
class Launch:
    """Where and how to run. None of it changes a result."""

    out: Path | None = None  # None: a folder under runs/ that is named after the experiment
    workers: int | None = None  # None: one a core
    ray: str | None = None
    command: str = ""


@dataclass(frozen=True)
class Results:
    folder: Path
    by_key: dict[str, Result]
    failures: list[str]
    bound_keys: dict[MecConfig, str]

    def of(self, runs: Sequence[Run]) -> Iterator[tuple[Run, Result]]:
        """The runs that finished, with their results."""
        return ((run, self.by_key[run.key]) for run in runs if run.key in self.by_key)

    def bound(self, run: Run) -> Result:
        return self.by_key.get(self.bound_keys[run.config], {"cost": None, "reason": "no bound"})

    def finish(self) -> None:
        print(f"Results are in {self.folder}")
        if self.failures:
            raise FailedRunsError(
                f"{len(self.failures)} run(s) failed, first {self.failures[0]}; the others are "
                "kept, and the same command retries what is missing"
            )


def run_experiment(
    name: str, runs: Sequence[Run], outputs: Sequence[str], launch: Launch
) -> Results:
    """Do the `runs`, and the bound of each of their configurations."""
    bounds = [BoundJob(config) for config in dict.fromkeys(run.config for run in runs)]
    jobs: list[Job] = list({job.key: job for job in [*runs, *bounds]}.values())
    folder = launch.out or Path("runs", f"{name}-{identity(name, jobs)[:8]}")
    store = Store(folder, name, jobs, outputs, launch.command)
    done = {job.key: result for job in jobs if (result := store.get(job)) is not None}
    todo = sorted((job for job in jobs if job.key not in done), key=lambda job: not job.is_slow)
    if done:
        note(f"Resuming {folder}: {len(done)} of {len(jobs)} jobs are done.")
    failures = _run(todo, store, done, launch) if todo else []
    return Results(folder, done, failures, {job.config: job.key for job in bounds})


def _run(todo: list[Job], store: Store, done: dict[str, Result], launch: Launch) -> list[str]:
    failures = []
    bars, tasks = progress_bars(), dict[str, TaskID]()
    overall = bars.add_task("all jobs", total=len(todo))

    def show(job: Job, count: int) -> None:
        if not job.size:
            return
        if job.key not in tasks:
            tasks[job.key] = bars.add_task(job.title, total=job.size)
        bars.update(tasks[job.key], completed=min(count, job.size))

    outcomes: Any = (
        _backends.on_ray(todo, launch.ray)
        if launch.ray is not None
        else _backends.on_cores(todo, launch.workers or cpu_count(), show)
    )
    with closing(outcomes):
        try:
            if bars.console.is_terminal:
                bars.start()
            for count, (job, outcome) in enumerate(outcomes, 1):
                if isinstance(outcome, str):
                    failures.append(f"{job.title}: {outcome}")
                    note(f"failed: {failures[-1]}")
                else:
                    store.put(job, outcome)
                    done[job.key] = outcome
                    if not bars.console.is_terminal:
                        note(f"[{count}/{len(todo)}] {job.title}")
                if job.key in tasks:
                    bars.remove_task(tasks.pop(job.key))
                bars.advance(overall)
        finally:
            if bars.console.is_terminal:
                bars.stop()
    return failures

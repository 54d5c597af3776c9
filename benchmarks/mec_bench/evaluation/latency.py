"""Statistics over the tasks of some episodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mec_gym import TaskLog

TASK_COLUMNS = (
    "episode",
    "task",
    "device",
    "arrival_s",
    "finished",
    "latency_s",
    "age_s",
    "offloaded_share",
)


@dataclass(frozen=True)
class Latency:
    """An unfinished task counts with its age, so the times are then lower limits.

    A figure is None where there is no task to work it out from.
    """

    tasks: int
    unfinished: int
    mean_s: float | None = None
    median_s: float | None = None
    p95_s: float | None = None
    p99_s: float | None = None
    # Late tasks, over those that finished or were late. A young unfinished one could go either way.
    deadline_miss_share: float | None = None
    joules_per_task: float | None = None  # all energy, the server's too, over finished tasks
    offloaded_share: float | None = None  # of the cycles that arrived
    fairness: float | None = None  # Jain's index of the devices' mean latencies; 1 is equal


class LatencyTally:
    def __init__(self, num_devices: int, deadline: float | None) -> None:
        self._deadline = deadline
        self._latencies: list[np.ndarray] = []
        self._by_device = np.zeros((2, num_devices))  # tasks, and their summed latency
        self._finished = self._late = self._decided = 0
        self._offloaded = self.joules = 0.0

    def add(self, log: TaskLog) -> None:
        self._latencies.append(log.latency_s)
        for total, weights in zip(self._by_device, (None, log.latency_s), strict=True):
            total += np.bincount(log.device, weights, len(total))
        self._finished += int(log.finished.sum())
        self._offloaded += float(log.offloaded_share.sum())
        if self._deadline is not None:
            late = log.latency_s > self._deadline * (1 + 1e-9)  # not by rounding alone
            self._late += int(late.sum())
            self._decided += int((late | log.finished).sum())

    def report(self) -> Latency:
        latencies = np.concatenate(self._latencies)
        if not latencies.size:
            return Latency(0, 0)
        counts, sums = self._by_device[:, self._by_device[0] > 0]
        means = sums / counts
        median, p95, p99 = np.percentile(latencies, [50, 95, 99]).tolist()
        return Latency(
            tasks=latencies.size,
            unfinished=latencies.size - self._finished,
            mean_s=float(latencies.mean()),
            median_s=median,
            p95_s=p95,
            p99_s=p99,
            deadline_miss_share=self._late / self._decided if self._decided else None,
            joules_per_task=self.joules / self._finished if self._finished else None,
            offloaded_share=self._offloaded / latencies.size,
            fairness=float(means.mean() ** 2 / (means**2).mean()),
        )


def task_rows(episode: int, log: TaskLog) -> Iterator[tuple[Any, ...]]:
    """Rows under `TASK_COLUMNS`. An unfinished task has an age in place of a latency."""
    columns = (log.device, log.arrival_s, log.finished, log.latency_s, log.offloaded_share)
    for task, row in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        device, arrival, finished, seconds, share = row
        times = (seconds, None) if finished else (None, seconds)
        yield episode, task, device, arrival, int(finished), *times, share

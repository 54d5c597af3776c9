"""Statistics over the tasks of some episodes."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any, Self

import numpy as np

from mec_bench.output.csv_files import RowWriter, csv_writer
from mec_gym import TaskLog
from mec_gym.catalog.models import model_of
from mec_gym.core.config import Config, for_evaluation
from mec_gym.core.feed import expected_tasks
from mec_gym.util import checks

_COLUMNS = (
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
    """An unfinished or dropped task counts with its age, so the times are then lower limits.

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
    dropped_share: float | None = None  # of the tasks that ended, in a model that drops them
    cut_shares: tuple[float, ...] | None = None  # of the tasks, at each index that a plan can have
    cut_names: tuple[str, ...] | None = None  # of those indices, if all devices have one network


class LatencyTally:
    def __init__(self, config: Config, deadline: float | None = None) -> None:
        self._config, self._deadline = config, deadline
        self._latencies: list[np.ndarray] = []
        self._by_device = np.zeros((2, config.num_devices))  # tasks, and their summed latency
        self._finished = self._dropped = self._late = self._decided = 0
        self._offloaded = self.joules = 0.0
        self._cuts = np.zeros(getattr(config, "num_cuts", 0), np.int64)
        self._write: RowWriter | None = None
        # What the model's log holds beyond any model's.
        self._more = [item.name for item in fields(model_of(config).simulator.log_type)][
            len(fields(TaskLog)) :
        ]

    @classmethod
    def wanted(
        cls, config: Config, episodes: int, asked: bool, deadline: float | None = None
    ) -> Self | None:
        """A tally, if one was asked for or the model's results always have one."""
        if not asked and not model_of(config).drops_tasks:
            return None
        size = 24 * episodes * expected_tasks(for_evaluation(config))
        checks.check_memory("the tasks' latencies", size, "use fewer episodes")
        return cls(config, deadline)

    def write_to(self, stack: ExitStack, path: str | PathLike[str]) -> None:
        """Also write a row for each task, until `stack` closes."""
        self._write = stack.enter_context(csv_writer(path, [*_COLUMNS, *self._more, "label"]))

    def _rows(self, episode: int, log: TaskLog) -> Iterator[tuple[Any, ...]]:
        """A task that did not finish has an age in place of a latency."""
        config = self._config
        named = (
            getattr(source, "device_labels", None)
            for source in (config.arrival_source, config.channel_source)
        )
        labels = next(filter(None, (name(config.num_devices) for name in named if name)), None)
        columns = [log.device, log.arrival_s, log.finished, log.latency_s, log.offloaded_share]
        columns += [getattr(log, name) for name in self._more]
        plain = (own.astype(np.int8) if own.dtype == bool else own for own in columns)
        for task, row in enumerate(zip(*(own.tolist() for own in plain), strict=True)):
            device, arrival, finished, seconds, *rest = row
            times = (seconds, None) if finished else (None, seconds)
            label = labels[device] if labels else f"wd_{device}"
            yield episode, task, device, arrival, finished, *times, *rest, label

    def add(self, episode: int, log: TaskLog) -> None:
        if self._write is not None:
            self._write(self._rows(episode, log))
        dropped = getattr(log, "dropped", np.zeros_like(log.finished))
        self._dropped += int(dropped.sum())
        if hasattr(log, "cut"):
            self._cuts += np.bincount(log.cut, minlength=len(self._cuts))
        self._latencies.append(log.latency_s)
        for total, weights in zip(self._by_device, (None, log.latency_s), strict=True):
            total += np.bincount(log.device, weights, len(total))
        self._finished += int(log.finished.sum())
        self._offloaded += float(log.offloaded_share.sum())
        if self._deadline is not None:
            late = dropped | (log.latency_s > self._deadline * (1 + 1e-9))  # not by rounding alone
            self._late += int(late.sum())
            self._decided += int((late | log.finished).sum())

    def report(self) -> Latency:
        latencies = np.concatenate(self._latencies)
        if not latencies.size:
            return Latency(0, 0)
        counts, sums = self._by_device[:, self._by_device[0] > 0]
        means, ended = sums / counts, self._dropped + self._finished
        networks = set(getattr(self._config, "networks", list)())
        cuts = self._cuts / latencies.size
        network = networks.pop() if len(networks) == 1 else None
        if network is not None:  # A short network repeats its last cut.
            last = network.bits.index(0)
            cuts[last], cuts[last + 1 :] = cuts[last:].sum(), 0.0
        median, p95, p99 = np.percentile(latencies, [50, 95, 99]).tolist()
        return Latency(
            tasks=latencies.size,
            unfinished=latencies.size - self._finished - self._dropped,
            mean_s=float(latencies.mean()),
            median_s=median,
            p95_s=p95,
            p99_s=p99,
            deadline_miss_share=self._late / self._decided if self._decided else None,
            joules_per_task=self.joules / self._finished if self._finished else None,
            offloaded_share=self._offloaded / latencies.size,
            fairness=float(means.mean() ** 2 / (means**2).mean()),
            dropped_share=self._dropped / ended if ended and "dropped" in self._more else None,
            cut_shares=tuple(cuts.tolist()) or None,
            cut_names=network and network.names,
        )

"""The CSV file with a row for each task."""

from contextlib import ExitStack
from dataclasses import fields
from os import PathLike

import numpy as np

from mec_bench.output.csv_files import csv_writer
from mec_gym import TaskLog
from mec_gym.catalog.models import model_of
from mec_gym.core.config import Config

_FIRST_COLUMNS = ("episode", "task", "device", "arrival_s", "finished", "latency_s", "age_s")


def _labels(config: Config) -> list[str]:
    """The devices' names in a trace, or else in PettingZoo."""
    for source in (config.arrival_source, config.channel_source):
        labelled = getattr(source, "device_labels", None)  # It is optional for a source.
        if labelled and (labels := labelled(config.num_devices)):
            return list(labels)
    return [f"wd_{k}" for k in range(config.num_devices)]


class TaskWriter:
    """Writes to `path` until `stack` closes."""

    def __init__(self, stack: ExitStack, path: str | PathLike[str], config: Config) -> None:
        logged = [field.name for field in fields(model_of(config).simulator.log_type)]
        others = [name for name in logged if name not in _FIRST_COLUMNS]
        self._columns = [*_FIRST_COLUMNS, *others, "label"]
        self._labels = np.array(_labels(config), object)
        self._write = stack.enter_context(csv_writer(path, self._columns))

    def write(self, episode: int, log: TaskLog) -> None:
        """A task that did not finish has an age in place of a latency."""
        seconds = log.latency_s.astype(object)
        values = vars(log) | {
            "episode": np.full(len(seconds), episode),
            "task": np.arange(len(seconds)),
            "latency_s": np.where(log.finished, seconds, np.array(None)),
            "age_s": np.where(log.finished, np.array(None), seconds),
            "label": self._labels[log.device],
        }
        columns = [values[name] for name in self._columns]
        plain = [own.astype(np.int8) if own.dtype == bool else own for own in columns]
        self._write(zip(*(own.tolist() for own in plain), strict=True))

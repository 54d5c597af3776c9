"""Turns the step's records of tasks into a log in SI units."""

from dataclasses import dataclass

import numpy as np

from mec_gym.core.model import Cuts
from mec_gym.core.simulator import TaskLog
from mec_gym.split.config import SplitConfig
from mec_gym.split.fixed import Fixed
from mec_gym.split.stages import DEVICE_PAYS, NUM_STAGES, SERVER, STAGES

_DEVICE_PAYS = DEVICE_PAYS[:, None]
_SERVER_PAYS = ~_DEVICE_PAYS


@dataclass(frozen=True)
class SplitTaskLog(TaskLog):
    """A dropped task is not `finished`, and its `latency_s` is its deadline."""

    dropped: np.ndarray
    cut: np.ndarray  # These four are its plan.
    server: np.ndarray  # the server's own number
    speed: np.ndarray
    power: np.ndarray
    cpu_wait_s: np.ndarray
    uplink_wait_s: np.ndarray
    server_wait_s: np.ndarray
    cpu_s: np.ndarray
    uplink_s: np.ndarray
    server_s: np.ndarray
    device_joules: np.ndarray  # CPU and radio
    server_joules: np.ndarray


def log_of(fixed: Fixed, tasks: np.ndarray) -> SplitTaskLog:
    """For an array of `TASK` records."""
    tasks = tasks.take(np.lexsort((tasks["born"], tasks["device"])))
    device = tasks["device"].astype(np.int64)
    cut = tasks["cut"].astype(np.int64)
    waited = tasks["waited"].T.copy()
    served = tasks["served"].T.copy()
    joules = served * tasks["watts"].T
    spent = waited + served
    times = {}
    for i, stage in enumerate(STAGES):
        times[f"{stage.name}_wait_s"] = waited[i]
        times[f"{stage.name}_s"] = served[i]
    server_work = fixed.cuts["server_s"]
    # Decoding can make a row's time on the server longer than the whole network's.
    planned_share = np.minimum(server_work[device, cut] / server_work[device, 0], 1.0)
    return SplitTaskLog(
        device=device,
        arrival_s=tasks["born"] * fixed.step_seconds,
        latency_s=spent.sum(axis=0),
        finished=tasks["stage"] == NUM_STAGES,
        offloaded_share=(spent[SERVER] > 0) * planned_share,
        dropped=tasks["dropped"].copy(),
        cut=cut,
        server=tasks["station"].astype(np.int64),
        speed=tasks["speed"].astype(np.int64),
        power=tasks["power"].astype(np.int64),
        device_joules=joules.sum(axis=0, where=_DEVICE_PAYS),
        server_joules=joules.sum(axis=0, where=_SERVER_PAYS),
        **times,
    )


def listed_cuts(config: SplitConfig) -> Cuts:
    indices = np.arange(config.num_cuts)
    network, *others = set(config.networks())
    if others:
        return Cuts(indices, None)
    return Cuts(np.minimum(indices, network.bits.index(0)), network.names)

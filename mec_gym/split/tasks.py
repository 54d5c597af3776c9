"""Turns the step's records of tasks into a log in SI units."""

from dataclasses import dataclass

import numpy as np

from mec_gym.core.simulator import TaskLog
from mec_gym.split import arrays as a
from mec_gym.split.arrays import Fixed
from mec_gym.split.physics import cpu_watts, radio_watts
from mec_gym.util.jit import jit

_TIMES = ("cpu_wait_s", "uplink_wait_s", "server_wait_s", "cpu_s", "uplink_s", "server_s")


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


@jit
def _device_joules(fixed: Fixed, rows: np.ndarray) -> np.ndarray:
    joules = np.empty(len(rows))
    for i, row in enumerate(rows):
        k, speed, power = (
            int(row[a.DEVICE]),
            fixed.speeds[int(row[a.SPEED])],
            fixed.powers[int(row[a.POWER])],
        )
        joules[i] = row[a.SERVED + a.CPU] * cpu_watts(fixed.hardware, k, speed)
        joules[i] += row[a.SERVED + a.UPLINK] * radio_watts(fixed.model, fixed.hardware, k, power)
    return joules


def log_of(fixed: Fixed, rows: np.ndarray) -> SplitTaskLog:
    rows = rows[np.lexsort((rows[:, a.BORN], rows[:, a.DEVICE]))]
    device, cut, server, speed, power = rows[
        :, [a.DEVICE, a.CUT, a.STATION, a.SPEED, a.POWER]
    ].T.astype(np.int64)
    work = fixed.cuts[device, :, a.SERVER]
    got_there = rows[:, a.WAITED + a.SERVER] + rows[:, a.SERVED + a.SERVER] > 0
    return SplitTaskLog(
        device,
        rows[:, a.BORN] * fixed.model[a.STEP],
        rows[:, a.WAITED :].sum(axis=1),
        rows[:, a.STAGE] == a.FINISHED,
        got_there * work[np.arange(len(rows)), cut] / work[:, 0],
        rows[:, a.STAGE] == a.DROPPED,
        cut,
        server,
        speed,
        power,
        **dict(zip(_TIMES, rows[:, a.WAITED :].T, strict=True)),
        device_joules=_device_joules(fixed, rows),
        server_joules=rows[:, a.SERVED + a.SERVER] * fixed.stations[server, a.SERVER_WATTS],
    )

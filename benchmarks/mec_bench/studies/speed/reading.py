"""Measures the time and memory that reading a log of the largest size takes."""

import gzip
import itertools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import mec_gym
from mec_gym.util import checks

SIZE = 63 * 2**20
_RUN_ROWS = 20_000


class _Log(NamedTuple):
    """Runs of the same rows, where ``@`` is each run's number or, with `day`, its date."""

    header: str
    row: Callable[[int, float], str]  # of the row's number in its run, and a level in dB
    options: dict[str, Any]
    day: str = ""


def _clock(row: int) -> str:
    return f"{row // 900:02}:{row // 15 % 60:02}:{row % 15 * 4:02}"


_SNR = {"column": "snr", "time_column": "time"}
LOGS = {
    "numbers": _Log("time,snr", lambda i, v: f"@{i:05},{v:.1f}", _SNR),
    "long numbers": _Log("time,snr", lambda i, v: f"@{i:05},{v!r}", _SNR),
    "decimal commas": _Log("time;snr", lambda i, v: f"@{i:05},5;{v:.2f}".replace(".", ","), _SNR),
    "dates": _Log("time,snr", lambda i, v: f"@ {_clock(i)},{v:.0f}", _SNR, "%Y-%m-%d"),
    "formatted dates": _Log(
        "time", lambda i, _: f"@ {_clock(i)}", {"time_format": "%d/%m/%y %H:%M:%S"}, "%d/%m/%y"
    ),
    "device labels": _Log("time,device", lambda i, v: f"@.{i:05},ue{int(v * 99) % 500}", {}),
    "a row for each device": _Log(
        "time,ue,snr", lambda i, v: f"@{i:05},{i % 8},{v:.0f}", _SNR | {"device_column": "ue"}
    ),
    "narrow rows": _Log("time,device", lambda i, v: f"{i % 10},{'ab'[v > 15]}", {}),
    "one column": _Log("snr", lambda _, v: f"{v:.0f}", {"column": "snr", "seconds_per_row": 1}),
    "counts": _Log("time,count", lambda i, v: f"@{i:05},{int(v) % 4}", {"count_column": "count"}),
    "JSON Lines": _Log("", lambda i, v: f'{{"time":@{i:05},"snr":{v:.0f}}}', _SNR),
    "gzip": _Log("time,snr", lambda i, v: f"@{i:05},{v:.1f}", _SNR),
}


def _write(path: Path, kind: str, size: int) -> None:
    log = LOGS[kind]
    levels = np.random.default_rng(0).normal(15, 6, _RUN_ROWS).tolist()
    run = "".join(f"{log.row(row, level)}\n" for row, level in enumerate(levels))
    with gzip.open(path, "wb", compresslevel=1) if kind == "gzip" else path.open("wb") as file:
        size -= file.write(f"{log.header}\n".encode())
        for number in itertools.count(1):
            day = date(2020, 1, 1) + timedelta(number)
            data = run.replace("@", day.strftime(log.day) or str(number)).encode()
            if len(data) > size:
                file.write(data[: data.rfind(b"\n", 0, size) + 1])
                return
            size -= file.write(data)


def _peak_bytes() -> int:
    if sys.platform == "linux":  # There getrusage would count the parent's memory too.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _read(path: str, options: dict[str, Any]) -> dict[str, float]:
    started = time.perf_counter()
    cpu = time.process_time()
    made: Any = mec_gym.ChannelTrace if "column" in options else mec_gym.ArrivalTrace
    with warnings.catch_warnings(action="ignore"):
        made.from_csv(path, **options)
    return {
        "seconds": time.perf_counter() - started,
        "cpu_seconds": time.process_time() - cpu,
        "peak_mb": _peak_bytes() / 1e6,
    }


def measure_reading(kind: str = "numbers", size: int = SIZE) -> dict[str, float]:
    """Write a log of one of the kinds in `LOGS`, and read it in a new process.

    Returns the `seconds` and `cpu_seconds` of the call, and the whole process's `peak_mb`. A small
    log is read first, so that compiling, which happens once for an install, is not counted.
    """
    options = LOGS[checks.choice("kind", kind, LOGS)].options
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log")
        _write(path, kind, 2000)
        _read(str(path), options)
        _write(path, kind, checks.whole("size", size, 2000))
        # As a script, so that it imports only mec_gym, and not the agents and their libraries.
        words = [sys.executable, "-P", __file__, str(path), json.dumps(options)]
        return json.loads(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    print(json.dumps(_read(sys.argv[1], json.loads(sys.argv[2]))))

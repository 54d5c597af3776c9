"""Runs jobs on local cores or on a Ray cluster. Each yields ``(job, result or error message)``."""

import importlib
import os
import pickle
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import suppress
from pathlib import Path

import cloudpickle
import psutil
from joblib.externals import loky

import mec_gym
from mec_bench.runs.jobs import Job, Report, Result
from mec_bench.runs.provenance import code
from mec_gym.util import checks

Outcome = tuple[Job, Result | str]
Progress = Callable[[Job, int], object]
_POLL_SECONDS = 0.25
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def attempt(job: Job, wanted: str, report: Report = lambda done: None) -> Result | str:
    """Run a job, if this process has the `wanted` code: the files can change during a long run."""
    if code() != wanted:
        return f"its worker has mec-gym {code()}, not {wanted}; use the same code throughout"
    try:
        return job.execute(report)
    except Exception as error:  # Any failure is this job's alone.
        return f"{type(error).__name__}: {error}"


def _serve_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _attempt_with_progress(job: Job, wanted: str, path: Path) -> Result | str:
    due = 0.0

    def report(done: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _POLL_SECONDS
            with suppress(OSError):
                path.write_text(str(done))

    report(0)
    return attempt(job, wanted, report)


def on_cores(jobs: Sequence[Job], workers: int, progress: Progress) -> Iterator[Outcome]:
    """Each worker is a pool of one process, so a crash takes no other job with it."""

    def new_worker() -> loky.ProcessPoolExecutor:
        return loky.ProcessPoolExecutor(
            1, initializer=_serve_parent, initargs=(os.getpid(),), env=_ONE_THREAD
        )

    waiting = list(reversed(jobs))
    idle = [new_worker() for _ in range(min(workers, len(jobs)))]
    busy: dict[futures.Future[Result | str], tuple[Job, loky.ProcessPoolExecutor]] = {}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        try:
            while waiting or busy:
                while waiting and idle:
                    job = waiting.pop()
                    worker = idle[-1]
                    future = worker.submit(
                        _attempt_with_progress, job, code(), Path(folder, job.key)
                    )
                    busy[future] = job, idle.pop()
                done, _ = futures.wait(busy, _POLL_SECONDS, futures.FIRST_COMPLETED)
                for future in done:
                    job, worker = busy.pop(future)
                    error = future.exception()
                    idle.append(worker if error is None else new_worker())
                    yield job, future.result() if error is None else _crash_message(error)
                for job, _ in busy.values():
                    with suppress(OSError, ValueError):  # not written yet, or being written
                        progress(job, int(Path(folder, job.key).read_text()))
        finally:
            for worker in idle:
                worker.shutdown()
            for _, worker in busy.values():
                worker.shutdown(kill_workers=True)


def _crash_message(error: BaseException) -> str:
    return (
        f"its worker process failed ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
    )


def _check_reachable(address: str) -> None:
    """Ray retries a dead address for many minutes, so ask once first."""
    if address == "auto":
        return
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise ValueError(f"--ray must be HOST:PORT, ray://HOST:PORT or auto, got {address!r}")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except OSError as error:
        raise ConnectionError(
            f"no Ray cluster answers at {address} ({error}); start one with: ray start --head"
        ) from None


def _node_task() -> Callable[[bytes], Result | str]:
    """A function that travels by value, so that a node with any version can say which it has."""
    wanted = mec_gym.__version__

    def run(payload: bytes) -> Result | str:
        found = importlib.import_module("mec_gym").__version__
        if found != wanted:
            return f"its Ray node has mec-gym {found}, not {wanted}; install the same on every node"
        function, *arguments = pickle.loads(payload)
        return function(*arguments)

    return run


def on_ray(jobs: Sequence[Job], address: str) -> Iterator[Outcome]:
    """Jobs and results travel through Ray, so nodes need mec-gym but no shared disk."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = checks.require("ray", "ray")
    _check_reachable(address)
    try:
        ray.init(address=address, logging_level="ERROR", log_to_driver=False)
    except (RuntimeError, ray.exceptions.RayError) as error:  # no token, or another Ray version
        raise ConnectionError(f"cannot join the Ray cluster at {address}: {error}") from None
    try:
        remote = ray.remote(num_cpus=1)(_node_task())
        pending = {remote.remote(cloudpickle.dumps((attempt, job, code()))): job for job in jobs}
        while pending:
            for reference in ray.wait(list(pending), timeout=1)[0]:
                try:
                    outcome = ray.get(reference)
                except ray.exceptions.RayError as error:
                    outcome = _crash_message(error)
                yield pending.pop(reference), outcome
    finally:
        ray.shutdown()

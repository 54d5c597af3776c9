"""`mec-gym speed`: our speed beside Gymnasium's own environments, in one run."""

import itertools
import os
import platform
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

import mec_agents
import mec_gym
from mec_bench.output.console import print_table
from mec_bench.runs.provenance import versions
from mec_bench.runs.store import write_json
from mec_gym.core.simulator import Simulator
from mec_gym.queues.model import MODEL

ENV_ID = "MecCentral-v0"
_ROUNDS = 7
_ALLOWANCE = 1.1  # Exactly linear or flat growth would miss its own limit every other time.
_START_UP = (
    f"import gymnasium; env = gymnasium.make('mec_gym:{ENV_ID}'); env.reset(seed=0); "
    "env.step(env.action_space.sample())"
)
Stepper = Callable[[int], None]  # takes this many steps


def _actions(space: Any, count: int = 16) -> Any:
    space.seed(0)
    return itertools.cycle([space.sample() for _ in range(count)])


def _single(name: str, **options: Any) -> Stepper:
    env = gymnasium.make(name, **options)
    actions = _actions(env.action_space, 16 if options.get("num_devices") else 1024)
    env.reset(seed=0)

    def run(steps: int) -> None:
        for action in itertools.islice(actions, steps):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run


def _vector(name: str, num_envs: int, **options: Any) -> Stepper:
    envs = gymnasium.make_vec(name, num_envs, "vector_entry_point", **options)
    actions = _actions(envs.action_space)
    envs.reset(seed=0)

    def run(steps: int) -> None:
        for action in itertools.islice(actions, steps):
            envs.step(action)

    return run


def _parallel() -> Stepper:
    env = mec_gym.parallel_env()
    streams = {name: _actions(env.action_space(name), 1024) for name in env.possible_agents}
    actions = itertools.cycle([{n: next(s) for n, s in streams.items()} for _ in range(1024)])
    env.reset(seed=0)

    def run(steps: int) -> None:
        for action in itertools.islice(actions, steps):
            env.step(action)
            if not env.agents:
                env.reset()

    return run


def _apart(threads: int) -> Stepper:
    """Two halves of 1024 environments that share nothing: what the machine gives a second thread.

    One compiled call does eight steps' worth, so the threads hardly ever wait for the interpreter.
    """
    halves = [MODEL.make(mec_gym.MecConfig(), 8 * 512) for _ in range(2)]
    rng = np.random.default_rng(0)
    actions = rng.uniform(-1, 1, (8 * 512, 9))
    for half in halves:
        half.reset(range(half.num_envs), [rng] * half.num_envs)

    def work(half: Simulator, steps: int) -> None:
        for _ in range(steps // 8):
            half.step(actions)

    def run(steps: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, halves, [steps] * 2))

    return run


def _seconds(action: Callable[..., object], *arguments: Any) -> float:
    started = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - started


def _rates(steps: int, *steppers: Stepper) -> list[float]:
    """Each stepper's median calls a second. They take turns, so that drift hits all alike."""
    for stepper in steppers:
        stepper(10)
    rounds = [[steps / _seconds(stepper, steps) for stepper in steppers] for _ in range(_ROUNDS)]
    return [statistics.median(own) for own in zip(*rounds, strict=True)]


def _peak_bytes(make: Callable[[], Stepper], steps: int) -> int:
    tracemalloc.start()
    try:
        make()(steps)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _row(
    what: str, ours: str, against: str, value: float, sign: str, target: float
) -> dict[str, Any]:
    met = value >= target if sign == ">=" else value <= target
    return {
        "what": what,
        "measured": ours,
        "against": against,
        "figure": round(value, 3),
        "target": f"{sign} {target:.3g}",
        "met": bool(met),
    }


def _throughput(scale: float) -> list[dict[str, Any]]:
    def ratio(what: str, ours: float, name: str, theirs: float, target: float) -> dict[str, Any]:
        return _row(
            what, f"{ours:,.0f} steps/s", f"{name}: {theirs:,.0f}", ours / theirs, ">=", target
        )

    single, pendulum, team = _rates(
        int(30_000 * scale), _single(ENV_ID), _single("Pendulum-v1"), _parallel()
    )
    steppers = _vector(ENV_ID, 1024), _vector("CartPole-v1", 1024), _vector(ENV_ID, 1024, threads=2)
    batch, cartpole, threaded, in_turn, side_by_side = (
        1024 * rate for rate in _rates(int(2002 * scale), *steppers, _apart(1), _apart(2))
    )
    return [
        ratio("one environment", single, "Pendulum-v1", pendulum, 2),
        ratio("1024 environments", batch, "CartPole-v1", cartpole, 0.5),
        ratio("1024 on two threads", threaded, "one thread", batch, 1.5),
        ratio("(control: unshared threads)", side_by_side, "one thread", in_turn, 1.5),
        ratio("parallel environment", team, "one environment", single, 1 / 3),
    ]


def _growth(
    what: str, small: Callable[[], Stepper], large: Callable[[], Stepper], steps: int, limit: float
) -> list[dict[str, Any]]:
    limit *= _ALLOWANCE
    fast, slow = (1e6 / rate for rate in _rates(steps, small(), large()))
    less, more = (_peak_bytes(make, steps) / 2**20 for make in (small, large))
    return [
        _row(f"time, {what}", f"{slow:,.1f} us/step", f"{fast:,.1f}", slow / fast, "<=", limit),
        _row(f"memory, {what}", f"{more:,.2f} MiB", f"{less:,.2f}", more / less, "<=", limit),
    ]


def _one_off(scale: float) -> list[dict[str, Any]]:
    def learn() -> None:
        mec_agents.make("priced-q", mec_gym.MecConfig(num_devices=50)).learn(500)

    def start_up() -> None:
        subprocess.run([sys.executable, "-c", _START_UP], check=True)

    def bound(count: int, layout: int) -> None:  # Another layout each time, to miss the cache.
        mec_agents.lower_bound(mec_gym.MecConfig(num_devices=count, layout_seed=layout))

    mec_agents.make("priced-q").learn(2)
    bound(1, 0)
    layouts = itertools.count()
    timed: list[tuple[str, Callable[[], None], float]] = [
        ("priced-q, 500 blocks at K=50", learn, 3),
        ("bound at K=4", lambda: bound(4, next(layouts)), 5),
        ("bound at K=50", lambda: bound(50, next(layouts)), 30),
        ("import, make and first step", start_up, 1.5),
    ]
    rows = []
    for what, action, limit in timed:
        seconds = statistics.median(_seconds(action) for _ in range(3 if scale >= 1 else 1))
        rows.append(_row(what, f"{seconds:.2f} s", "", seconds, "<=", limit))
    return rows


def _processor() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.split(":", 1)[1].strip() for line in lines if "model name" in line)
    return platform.processor() or platform.machine()


def speed(quick: bool, out: Path | None) -> None:
    scale = 0.1 if quick else 1.0
    rows = _throughput(scale)
    rows += _growth(
        "K=10,000 against 100",
        lambda: _single(ENV_ID, num_devices=100),
        lambda: _single(ENV_ID, num_devices=10_000),
        int(1000 * scale),
        100,
    )
    rows += _growth(
        "10,240 against 1,024 envs",
        lambda: _vector(ENV_ID, 1024),
        lambda: _vector(ENV_ID, 10_240),
        int(1001 * scale),
        10,
    )
    rows += _growth(
        "horizon 1e6 against 1,000",
        lambda: _single(ENV_ID),
        lambda: _single(ENV_ID, horizon=10**6),
        int(50_000 * scale),
        1,
    )
    rows += _one_off(scale)
    machine = f"{_processor()}, {os.cpu_count()} cores, {platform.system()}"
    cells = [[*map(str, list(row.values())[:-1]), "yes" if row["met"] else "NO"] for row in rows]
    print_table(["what", "measured", "against", "ratio or seconds", "target", "met"], cells)
    print(machine)
    if out is not None:
        write_json(out, {"machine": machine, "versions": versions(), "results": rows}, indent=1)

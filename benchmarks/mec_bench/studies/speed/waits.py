"""What users wait for besides steps: agents, bounds, reading a log, and starting up."""

import itertools
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

import mec_agents
import mec_gym
from mec_bench import evaluate
from mec_bench.studies.speed.reading import LOGS, measure_reading
from mec_bench.studies.speed.steppers import single
from mec_bench.studies.speed.timing import ALLOWANCE, Row, rates, row, seconds

_START_UP = (
    "import gymnasium; env = gymnasium.make('mec_gym:MecCentral-v0'); env.reset(seed=0); "
    "env.step(env.action_space.sample())"
)


def _whole_job(count: int) -> tuple[float, float]:
    """The seconds to learn 500 steps, evaluate 10 episodes and find the bound; and the gap."""
    started = time.perf_counter()
    agent = mec_agents.make("priced-q", mec_gym.MecConfig(num_devices=count)).learn(500)
    gap = evaluate(agent, episodes=10).gap or 0.0
    return time.perf_counter() - started, 100 * gap


def _many_devices(quick: bool) -> Iterator[Row]:
    _whole_job(2)
    (pendulum,) = rates(10_000, single("Pendulum-v1"))
    million = 1e6 / pendulum
    taken, gap = _whole_job(1000)
    against = f"a million of Pendulum-v1: {million:.1f} s"
    yield row(
        "K=1,000: learn, evaluate, bound", f"{taken:.1f} s", against, taken / million, "<=", 1
    )
    yield row("its gap in %", f"{gap:+.2f}%", "", gap, "<=", 0.5)
    if not quick:
        more, gap = _whole_job(10_000)
        what = "the same at K=10,000"
        yield row(what, f"{more:.1f} s", f"{taken:.1f} s", more / taken, "<=", 10 * ALLOWANCE)
        yield row("its gap in %", f"{gap:+.2f}%", "", gap, "<=", 0.5)


def _one_off(quick: bool) -> Iterator[Row]:
    layouts = itertools.count(1)  # Another each time, to miss the cache.

    def bound(scenario: str, **fields: int) -> Callable[[], object]:
        return lambda: mec_agents.lower_bound(
            mec_gym.load_scenario(scenario, layout_seed=next(layouts), **fields)
        )

    def learn() -> None:
        mec_agents.make("priced-q", mec_gym.MecConfig(num_devices=50)).learn(500)

    def start_up() -> None:
        subprocess.run([sys.executable, "-c", _START_UP], check=True)

    bound("cameras", horizon=5)()
    for what, action, limit, runs in (
        ("priced-q, 500 steps at K=50", learn, 3, 3),
        ("bound at K=4", bound("paper"), 5, 3),
        ("bound at K=50", bound("paper", num_devices=50), 30, 3),
        ("bound of cameras", bound("cameras"), 30, 1),
        ("import, make and first step", start_up, 1.5, 3),
    ):
        taken = statistics.median(seconds(action) for _ in range(1 if quick else runs))
        yield row(what, f"{taken:.2f} s", "", taken, "<=", limit)


def _reading(quick: bool) -> Iterator[Row]:
    results = {kind: measure_reading(kind) for kind in list(LOGS)[: 1 if quick else None]}
    for what, key, unit, limit in (("time", "seconds", "s", 10), ("memory", "peak_mb", "MB", 500)):
        kind = max(results, key=lambda kind: results[kind][key])
        worst = results[kind][key]
        against = f"worst of {len(results)}: {kind}"
        yield row(f"{what} to read 63 MiB", f"{worst:.4g} {unit}", against, worst, "<=", limit)


def measure(quick: bool) -> Iterator[Row]:
    return itertools.chain(_many_devices(quick), _one_off(quick), _reading(quick))

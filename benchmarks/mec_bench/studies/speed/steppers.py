"""Each form of an environment, as something that takes steps with varied random actions."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import gymnasium
import numpy as np

import mec_gym
from mec_bench.studies.speed.timing import Stepper
from mec_gym.core.simulator import Simulator
from mec_gym.queues.model import MODEL


def _actions(space: Any, count: int = 16) -> Any:
    space.seed(0)
    return itertools.cycle([space.sample() for _ in range(count)])


def single(name: str, **options: Any) -> Stepper:
    env = gymnasium.make(name, **options)
    actions = _actions(env.action_space, 16 if options.get("num_devices") else 1024)
    env.reset(seed=0)

    def run(steps: int) -> None:
        for action in itertools.islice(actions, steps):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run


def vector(name: str, num_envs: int, **options: Any) -> Stepper:
    envs = gymnasium.make_vec(name, num_envs, "vector_entry_point", **options)
    actions = _actions(envs.action_space)
    envs.reset(seed=0)

    def run(steps: int) -> None:
        for action in itertools.islice(actions, steps):
            envs.step(action)

    return run


def parallel() -> Stepper:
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


def for_sb3(num_envs: int, **options: Any) -> Stepper:
    from mec_gym.sb3 import MecVecEnv

    envs = MecVecEnv(num_envs, seed=0, **options)
    actions = _actions(gymnasium.vector.utils.batch_space(envs.action_space, num_envs))
    envs.reset()

    def run(steps: int) -> None:
        for action in itertools.islice(actions, steps):
            envs.step(action)

    return run


def apart(num_envs: int, threads: int) -> Stepper:
    """Two halves of a batch that share nothing: what the machine gives a second thread."""
    halves = [MODEL.make(mec_gym.MecConfig(), num_envs // 2) for _ in range(2)]
    actions = np.random.default_rng(0).uniform(-1, 1, (num_envs // 2, 9)).astype(np.float32)
    for half in halves:
        half.start(0)

    def work(half: Simulator, steps: int) -> None:
        for _ in range(steps):
            half.step(actions)

    def run(steps: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, halves, [steps] * 2))

    return run

"""`mec-gym bound --search`: how loose the split model's bound is.

With an episode known, a search changes one plan at a time. What it ends with is played in the real
simulator, so the episode's optimum lies between the bound and that cost.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

import mec_agents
from mec_agents.core.seeds import FIRST_SEED
from mec_bench.output.console import print_table, progress_of
from mec_gym import SplitConfig
from mec_gym.core.config import for_evaluation
from mec_gym.core.simulator import Simulator
from mec_gym.split.model import MODEL
from mec_gym.split.spaces import plan_levels

HORIZON = 60
EPISODES = 3
_SWEEPS = 3


def _batch(config: SplitConfig, count: int, seed: int) -> tuple[Simulator, np.ndarray]:
    """`count` copies of one episode, and their observations."""
    simulator = MODEL.make(config, count, actions="discrete")
    generators = [np.random.default_rng(seed) for _ in range(count)]
    return simulator, simulator.reset(range(count), generators)


def _play(agent: mec_agents.Agent, config: SplitConfig, seed: int) -> tuple[np.ndarray, float]:
    """The agent's plans (steps, K), as single indices, and its cost."""
    simulator, observations = _batch(config, 1, seed)
    plans = []
    cost = 0.0
    for _ in range(config.horizon):
        parts = agent.predict(observations[0])[0].reshape(-1, 4).T
        plans.append(np.ravel_multi_index(tuple(parts), plan_levels(config)).astype(float))
        observations, totals = simulator.step(plans[-1][None])
        cost -= totals[0, 0]
    return np.array(plans), cost / config.horizon


def improve(config: SplitConfig, seed: int, plans: np.ndarray) -> float:
    """Give each task in turn its best plan, in place. Returns the episode's new cost per step."""
    count = math.prod(plan_levels(config))
    ahead = 2 * math.ceil(np.max(config.deadline_s) / config.step_seconds)
    simulator, _ = _batch(config, count, seed)
    cost = 0.0
    for step in range(config.horizon):
        for k in np.flatnonzero(simulator.state(0).arrivals):
            trial = copy.deepcopy(simulator, {id(config): config})
            costs = np.zeros(count)
            for later in range(step, min(step + ahead, config.horizon)):
                actions = np.tile(plans[later], (count, 1))
                if later == step:
                    actions[:, k] = range(count)
                costs -= trial.step(actions)[1][0]
            if costs.min() < costs[int(plans[step, k])]:
                plans[step, k] = costs.argmin()
        cost -= simulator.step(np.tile(plans[step], (count, 1)))[1][0, 0]
    return cost / config.horizon


def looseness(config: Any) -> None:
    if not isinstance(config, SplitConfig):
        raise ValueError(
            "--search is for the split model; for this one, run mec-gym evaluate optimal"
        )
    agent = mec_agents.make("priced-q", config).learn()
    short = replace(for_evaluation(config), horizon=min(config.horizon, HORIZON))
    bound = mec_agents.lower_bound(short, episodes=EPISODES).cost
    online = []
    known = []
    with progress_of("search") as progress:
        for episode in range(EPISODES):
            plans, cost = _play(agent, short, FIRST_SEED + episode)
            online.append(cost)
            for sweep in range(1, _SWEEPS + 1):
                cost = min(cost, improve(short, FIRST_SEED + episode, plans))
                progress((episode + sweep / _SWEEPS) / EPISODES)
            known.append(cost)
    rows = [
        ("lower bound", bound),
        ("search, with the episode known", np.mean(known)),
        ("priced-q", np.mean(online)),
    ]
    print_table(
        [f"{EPISODES} episodes of {short.horizon} steps", "cost per step", "above the bound"],
        [
            (name, f"{cost:.4g}", f"{cost / bound - 1:+.0%}" if bound else "n/a")
            for name, cost in rows
        ],
    )

"""Plays an agent on training episodes, for agents that tune or solve themselves."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mec_agents.core.seeds import training_seed
from mec_gym.catalog.models import model_of
from mec_gym.core.config import cut_episodes


def play(
    act: Callable[[np.ndarray], np.ndarray], config: Any, seed: int, episodes: int, horizon: int
) -> Iterator[dict[str, np.ndarray]]:
    """Each step's info. `act` takes a batch of float64 central observations."""
    simulator = model_of(config).make(
        replace(cut_episodes(config, horizon), horizon=horizon), episodes
    )
    observations = simulator.start(training_seed(seed, 0, 2))
    for _ in range(horizon):
        observations, totals = simulator.step(act(observations.astype(float)).astype(float))
        yield dict(zip(simulator.info_keys, totals[1:], strict=True))

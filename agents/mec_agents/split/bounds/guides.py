"""A cheap figure for each standard episode that rises and falls with its bound.

The bound is too slow for all episodes, and differs much between them where layouts or loads do.
"""

import numpy as np

from mec_agents.core.seeds import FIRST_SEED
from mec_agents.split import planning
from mec_gym.core.config import for_evaluation
from mec_gym.split.config import SplitConfig
from mec_gym.split.fixed import fix
from mec_gym.split.model import MODEL


def guides(config: SplitConfig, episodes: int) -> list[float]:
    """The geometric mean of a priced rule's cost, and of what its tasks would cost with no queues.

    The first overstates what crowding does to the bound, and the second leaves it out.
    """
    config = for_evaluation(config)
    fixed = fix(config)
    priced = planning.plain_outlook(fixed)._replace(doubt=0.3)
    priced.prices["base"][config.num_devices :] = planning.mean_urgency(fixed)
    unqueued = planning.plain_outlook(fixed)
    unqueued.waits[:] = 0.0
    batch = MODEL.batch_size(config)
    found = []
    for first in range(0, episodes, batch):
        simulator = MODEL.make(config, min(batch, episodes - first))
        observations = simulator.start(FIRST_SEED + first)
        with_queues = np.zeros(simulator.num_envs)
        without = np.zeros(simulator.num_envs)
        for _ in range(config.horizon):
            rows = simulator.spaces.device_rows(observations).astype(float)
            without += planning.choose(fixed, unqueued, rows).costs.sum(axis=1)
            plans = planning.choose(fixed, priced, rows).plans
            observations, totals = simulator.step(plans.reshape(len(rows), -1).astype(float))
            with_queues -= totals[0]
        found += (np.sqrt(with_queues * without) / config.horizon).tolist()
    return found

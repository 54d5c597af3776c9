"""What a device pays for its load on a server that runs itself."""

import numpy as np

from mec_gym.queues.arrays import Shared
from mec_gym.util.jit import inline, jit


@inline
def _clearing_cost(shared: Shared, backlog: float) -> float:
    """What the server pays to clear a backlog as fast as it can, if no more comes."""
    max_tasks = shared.server_max_tasks
    full_steps = np.floor(backlog / max_tasks)
    waiting = (full_steps + 1) * (backlog - max_tasks * full_steps / 2)
    joules = shared.server_max_joules * (full_steps + (backlog / max_tasks - full_steps) ** 3)
    return shared.server_queue_weight * waiting + shared.server_energy_weight * joules


@jit
def server_charges(shared: np.ndarray, servers: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """What each device's transfer (N, K) adds to the cost of clearing the server's new queue."""
    num_envs, num_devices = sent.shape
    charges = np.empty(sent.shape)
    for env in range(num_envs):
        with_all = _clearing_cost(shared[0], servers[env])
        for k in range(num_devices):
            without = _clearing_cost(shared[0], max(servers[env] - sent[env, k], 0.0))
            charges[env, k] = with_all - without
    return charges

"""The Markov chain that a policy makes of a device's queue: its values, and its long-run law."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from mec_gym.util.jit import jit

RESTART = 1e-9  # a step's chance of emptying the queue, which keeps every policy's chain solvable
_SWEEPS = 500  # A chain that has not mixed after this many is factorised.


class Policy(NamedTuple):
    """The greedy policy for some values. Its moves are the rows of a sparse matrix."""

    residuals: np.ndarray  # of the Bellman equation, at each queue
    sent: np.ndarray  # on average, from each queue
    chances: np.ndarray  # of each move
    ends: np.ndarray  # the queue that each move leads to
    rows: np.ndarray  # the moves from queue i run from rows[i] to rows[i + 1]


@jit
def sweep_values(policy: Policy, costs: np.ndarray, spread: float) -> tuple[np.ndarray, bool]:
    """The relative values of `costs`, and whether their residuals came within `spread`."""
    total = np.zeros(len(costs))
    term = costs - costs[0]
    ahead = np.empty(len(costs))
    for _ in range(_SWEEPS):
        total += term
        for start in range(len(costs)):
            mean = 0.0
            for move in range(np.uint64(policy.rows[start]), np.uint64(policy.rows[start + 1])):
                mean += policy.chances[move] * term[np.uint64(policy.ends[move])]
            ahead[start] = (1 - RESTART) * mean
        low = high = 0.0
        for start in range(len(costs)):
            term[start] = ahead[start] - ahead[0]
            low = min(low, term[start])
            high = max(high, term[start])
        if high - low <= spread:
            return total, True
    return total, False


@jit
def _sweep_law(policy: Policy) -> tuple[np.ndarray, bool]:
    """The queue's law long after an empty start, and whether it has settled."""
    law = np.zeros(len(policy.sent))
    law[0] = 1.0
    for _ in range(_SWEEPS):
        ahead = np.zeros(len(law))
        for start in range(len(law)):
            if law[start] > 0:
                for move in range(np.uint64(policy.rows[start]), np.uint64(policy.rows[start + 1])):
                    ahead[np.uint64(policy.ends[move])] += policy.chances[move] * law[start]
        change = np.abs(ahead - law).sum()
        law = ahead
        if change <= 1e-8 * law[1:].sum():
            return law, True
    return law, False


def factorised(policy: Policy) -> SuperLU:
    states = len(policy.sent)
    moves = sparse.csr_matrix((policy.chances, policy.ends, policy.rows), (states, states))
    return splu((sparse.identity(states) - (1 - RESTART) * moves).tocsc())


def stationary(policy: Policy) -> np.ndarray:
    """How often the queue has each length."""
    law, settled = _sweep_law(policy)
    if not settled:
        law = factorised(policy).solve(np.eye(1, len(law))[0], "T")
    return law / law.sum()

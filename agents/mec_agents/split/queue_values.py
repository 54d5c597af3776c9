"""How a CPU, an uplink or a server learns from the tasks that passed through it.

If a task had held its queue a moment longer, every later task of the same busy period would have
ended that much later. The sum of what that moment is worth to them is a sample of the slope of the
queue's value. Each queue fits these slopes, and the waits that its tasks met, by least squares.
"""

from typing import NamedTuple

import numpy as np

from mec_agents.split import planning
from mec_agents.split.planning import VALUE, WAIT, WEIGHTS
from mec_gym.util.jit import jit

_PRIOR = 3.0  # The plain weights count as this many tasks.


class Visits(NamedTuple):
    """Tasks' stays at queues of one kind. Times are in steps."""

    queue: np.ndarray
    start: np.ndarray  # of service
    held: np.ndarray
    waited: np.ndarray
    urgency: np.ndarray  # the cost to the task of a second's delay
    passes_on: np.ndarray  # False if it was dropped here: it would have left no later
    features: np.ndarray  # (visits, WEIGHTS), as its device saw them when it chose
    due: np.ndarray  # whether to learn from it now


@jit
def add_samples(visits: Visits, order: np.ndarray, gram: np.ndarray, moment: np.ndarray) -> None:
    """Add to each queue's normal equations. `order` is by queue and then by start."""
    behind, later = 0.0, -1
    for i in order[::-1]:
        queue = visits.queue[i]
        if visits.held[i] > 0:
            linked = later >= 0 and visits.queue[later] == queue and visits.waited[later] > 0
            linked = linked and visits.start[later] - visits.start[i] - visits.held[i] < 1e-6
            price = behind if linked else 0.0
            behind, later = (visits.urgency[i] + price) * visits.passes_on[i], i
        if not visits.due[i]:
            continue
        for low, high in ((VALUE, WAIT), (WAIT, WEIGHTS)):
            if low == VALUE and visits.held[i] == 0:
                continue
            # A price matters in proportion to the time that it is paid for.
            weight, target = (visits.held[i], price) if low == VALUE else (1.0, visits.waited[i])
            for row in range(low, high):
                moment[queue, row] += weight * visits.features[i, row] * target
                for column in range(low, high):
                    gram[queue, row, column] += (
                        weight * visits.features[i, row] * visits.features[i, column]
                    )


@jit
def _fit(gram: np.ndarray, moment: np.ndarray, prior: np.ndarray, weights: np.ndarray) -> None:
    """Coordinate descent from the last weights. None is negative: more work never helps."""
    for queue in range(len(weights)):
        own = weights[queue]
        for _ in range(50):
            for row in range(WEIGHTS):
                ridge = _PRIOR * (0.1 if row < WAIT else 1.0)
                rest = moment[queue, row] + ridge * prior[row]
                for column in range(WEIGHTS):
                    rest -= gram[queue, row, column] * own[column] * (column != row)
                own[row] = max(rest / (gram[queue, row, row] + ridge), 0.0)


class QueueValues(NamedTuple):
    """The learners of some queues, a row each."""

    weights: np.ndarray
    gram: np.ndarray
    moment: np.ndarray

    @classmethod
    def fresh(cls, count: int) -> "QueueValues":
        return cls(
            planning.plain_weights(count),
            np.zeros((count, WEIGHTS, WEIGHTS)),
            np.zeros((count, WEIGHTS)),
        )

    def update(self, visits: Visits, kept: float) -> None:
        """`kept` is the share of its old samples' weight that each queue keeps."""
        self.gram[:] *= kept
        self.moment[:] *= kept
        add_samples(visits, np.lexsort((visits.start, visits.queue)), self.gram, self.moment)
        _fit(self.gram, self.moment, planning.plain_weights(), self.weights)

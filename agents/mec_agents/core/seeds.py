"""Keeps the episodes of training, tuning and evaluation apart."""

import numpy as np

FIRST_SEED = 2**40  # Standard episode i has the seed FIRST_SEED + i.
FIRST_TUNING_SEED = 2**41


def training_seed(*keys: int) -> int:
    """A seed below 2**32, far from those of evaluation."""
    return int(np.random.SeedSequence(keys).generate_state(1)[0])

"""SB3's distribution over several indices, as one tensor.

SB3 makes a torch distribution for each index, which takes most of the time when there are 4 * K.
"""

from typing import Self

import torch
from stable_baselines3.common.distributions import MultiCategoricalDistribution


class JointCategorical(MultiCategoricalDistribution):
    def __init__(self, action_dims: list[int]) -> None:
        super().__init__(action_dims)
        sizes = torch.tensor(action_dims)[:, None]
        levels = torch.arange(max(action_dims))
        starts = sizes.cumsum(0) - sizes
        self._padding = levels >= sizes
        self._columns = (starts + levels).masked_fill(self._padding, 0).ravel()

    def proba_distribution(self, action_logits: torch.Tensor) -> Self:
        logits = action_logits.index_select(1, self._columns).view(-1, *self._padding.shape)
        self._log_chances = logits.masked_fill(self._padding, -1e30).log_softmax(-1)
        return self

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self._log_chances.gather(2, actions.long()[..., None]).sum((1, 2))

    def entropy(self) -> torch.Tensor:
        return -(self._log_chances.exp() * self._log_chances).sum((1, 2))

    def sample(self) -> torch.Tensor:
        # The first of some exponential clocks to ring is each one in proportion to its rate.
        waits = torch.empty_like(self._log_chances).exponential_()
        return (self._log_chances.exp() / waits).argmax(-1)

    def mode(self) -> torch.Tensor:
        return self._log_chances.argmax(-1)

"""`priced-q`, `parametric-q` and `binary`: every queue learns the value of its own backlog."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from mec_agents.core.agent import Callback, Settings, setting
from mec_agents.core.archive import Archive
from mec_agents.core.seeds import training_seed
from mec_agents.split import planning
from mec_agents.split.experience import EVERY, Episode
from mec_agents.split.queue_values import QueueValues
from mec_agents.split.team import Planner
from mec_gym.split.config import SplitConfig
from mec_gym.split.stages import STAGES, count_queues
from mec_gym.util import checks


@dataclass(frozen=True)
class QSettings(Settings):
    doubt: float = setting(0.2, 0.0, 10.0)  # as in `planning.Outlook`
    memory: float = setting(0.5, 1e-3, 1e3)  # samples fade over this share of the steps so far


class PricedQ(Planner):
    """A device adds to its own cost what its task would add to the values of the queues."""

    name = "priced-q"
    settings_type = QSettings
    _broadcasts: ClassVar[bool] = True
    _episode: Episode | None = None

    def __init__(self, config: SplitConfig, seed: int, settings: QSettings) -> None:
        super().__init__(config, seed, settings)
        self.values = QueueValues.fresh(count_queues(config.num_devices, config.num_servers))

    @classmethod
    def default_steps(cls, config: SplitConfig) -> int:
        return 3000

    def outlook(self) -> planning.Outlook:
        plain = super().outlook()
        return plain._replace(
            prices=self.values.prices.weights.view(planning.PRICE).ravel(),
            waits=self.values.waits.weights.view(planning.WAIT).ravel(),
            doubt=self.settings.doubt,
        )

    def _update(self, episode: Episode) -> None:
        learners = [stage for stage in STAGES if stage.at_device or self._broadcasts]
        kept = math.exp(-EVERY / (self.settings.memory * self.steps))
        self.values.update(episode.visits(learners), kept)
        self._reconsider()

    def train(self, steps: int, callback: Callback) -> None:
        for done in range(1, steps + 1):
            if self._episode is None:
                self._episode = Episode(self.config, training_seed(self.seed, self.steps))
            episode = self._episode
            episode.advance(self.act(episode.observation, deterministic=True))
            self.steps += 1
            if episode.is_over or episode.step % EVERY == 0:
                self._update(episode)
            if episode.is_over:
                self._episode = None
            callback(done)

    def moved_to(self, config: SplitConfig) -> Self:
        moved = super().moved_to(config)
        vars(moved).pop("_episode", None)
        return moved

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {}
        for stage, queues in self._queues.items():
            arrays |= self.values.arrays(stage.name, queues)
        return arrays

    def restore(self, archive: Archive) -> None:
        for stage, queues in self._queues.items():
            self.values.restore(archive, stage.name, queues)


class ParametricQ(PricedQ):
    """Only the CPUs learn. No station broadcasts, so each device minds its own cost alone."""

    name = "parametric-q"
    _broadcasts = False


class Binary(PricedQ):
    """A task runs wholly on the device or wholly on a server."""

    name = "binary"

    def outlook(self) -> planning.Outlook:
        all_or_nothing = self._fixed.cuts["bits"] == 0
        all_or_nothing[:, 0] = True
        return super().outlook()._replace(allowed=all_or_nothing)


@dataclass(frozen=True)
class FixedCutSettings(QSettings):
    cut: str = ""  # its name


class FixedCut(PricedQ):
    """Every task takes one cut. Its server, speed and power are still chosen."""

    name = "fixed-cut"
    settings_type = FixedCutSettings

    @classmethod
    def make_settings(
        cls, config: SplitConfig, values: Mapping[str, Any], steps: int | None = None
    ) -> FixedCutSettings:
        settings = super().make_settings(config, values, steps)
        _cut_indices(config, settings.cut)
        return settings

    def outlook(self) -> planning.Outlook:
        indices = _cut_indices(self.config, self.settings.cut)
        allowed = np.arange(self.config.num_cuts) == np.array(indices)[:, None]
        return super().outlook()._replace(allowed=allowed)


def _cut_indices(config: SplitConfig, cut: str) -> list[int]:
    """For each device."""
    networks = config.networks()
    for network in set(networks):
        if cut not in network.names:
            kept = ", ".join(dict.fromkeys(network.names))
            raise ValueError(
                f"{checks.brief(cut)} is not among the cuts that this scenario keeps of "
                f"{network.name or 'a network'} ({kept}); use one of those, or keep it with "
                f'network = {{ name = "...", cuts = ["{cut}"] }}'
            )
    return [network.names.index(cut) for network in networks]

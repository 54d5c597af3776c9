"""`priced-q`, `parametric-q` and `binary`: every queue learns the value of its own backlog."""

import math
from collections import deque
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mec_agents.core.agent import Callback, Settings, setting
from mec_agents.core.archive import Archive
from mec_agents.core.seeds import training_seed
from mec_agents.split import planning
from mec_agents.split.queue_values import QueueValues, Visits
from mec_agents.split.team import Planner
from mec_gym.core.config import cut_episodes
from mec_gym.core.simulator import Simulator
from mec_gym.split import arrays as a
from mec_gym.split import spaces
from mec_gym.split.config import SplitConfig
from mec_gym.split.model import MODEL
from mec_gym.util.jit import jit

_EVERY = 10  # steps between updates
_LONGEST_EPISODE = 1000  # steps
_STAGES = ("cpu", "uplink", "server")
_NEAR = 0.15  # of the deadline: tasks that end this near it show how often a delay causes a drop


@dataclass(frozen=True)
class QSettings(Settings):
    doubt: float = setting(0.2, 0.0, 10.0)  # as in `planning.Outlook`
    memory: float = setting(0.5, 1e-3, 1e3)  # samples fade over this share of the steps so far


@jit
def _features(
    stage: int, ready: np.ndarray, held: np.ndarray, waited: np.ndarray, backlogs: np.ndarray
) -> np.ndarray:
    """In steps. `backlogs` are those that each task's device saw at its server."""
    features = np.zeros((len(ready), planning.WEIGHTS))
    for i in range(len(ready)):
        features[i, 0], features[i, 1], features[i, 2] = 1.0, held[i], waited[i]
        if stage != a.CPU:
            there, coming = backlogs[i, 2 * stage - 2], backlogs[i, 2 * stage - 1]
            for j, value in enumerate(planning.wait_features(ready[i], there, coming, 1.0)):
                features[i, planning.WAIT + j] = value
    return features


class _Episode:
    """A training episode, with its latest observations and the tasks that ended lately."""

    def __init__(self, config: SplitConfig, seed: int) -> None:
        self.simulator: Simulator = MODEL.make(
            cut_episodes(config, _LONGEST_EPISODE), track_tasks=True
        )
        # A task is learned from once it, and most of those that it can have delayed, have ended.
        self.lag = min(4 * math.ceil(np.max(config.deadline_s) / config.step_seconds), 400)
        self._reach = config.reach
        self.observation = self.simulator.start(seed).astype(float)
        self.backlogs = np.zeros((self.lag + _EVERY, config.num_servers, 4))
        self.ended: deque[dict[str, np.ndarray]] = deque(maxlen=self.lag + _EVERY)
        self.learned = 0  # from the tasks that arrived before this step

    @property
    def step(self) -> int:
        return int(self.simulator.blocks[0])

    def advance(self, actions: np.ndarray) -> None:
        rows = self.simulator.spaces.device_rows(self.observation[0])
        links = rows[:, spaces.FIRST_LINK :][:, : spaces.PER_LINK * self._reach]
        links, own = (
            links.reshape(-1, spaces.PER_LINK),
            self.backlogs[self.step % len(self.backlogs)],
        )
        own[np.rint(links[:, spaces.NUMBER] * len(own)).astype(np.int64)] = np.expm1(
            links[:, spaces.BACKLOGS : spaces.NUMBER]
        )
        self.observation = self.simulator.step(actions.astype(float))[0].astype(float)
        self.ended.append(self.simulator.extra_info(0)["tasks"])


class PricedQ(Planner):
    """A device adds to its own cost what its task would add to the values of the queues."""

    name = "priced-q"
    settings_type = QSettings
    _broadcasts: ClassVar[bool] = True
    _binary: ClassVar[bool] = False
    _episode: _Episode | None = None

    def __init__(self, config: SplitConfig, seed: int, settings: QSettings) -> None:
        super().__init__(config, seed, settings)
        counts = config.num_devices, config.num_servers, config.num_servers
        self.values = [QueueValues.fresh(count) for count in counts]

    @classmethod
    def default_steps(cls, config: SplitConfig) -> int:
        return 3000

    def outlook(self) -> planning.Outlook:
        cpus, *stations = (own.weights for own in self.values)
        return planning.Outlook(
            cpus, np.stack(stations, axis=1), 0.0, self.settings.doubt, self._binary
        )

    def _update(self, episode: _Episode, until: int) -> None:
        """Learn from the tasks that arrived before step `until`."""
        log = {
            name: np.concatenate([own[name] for own in episode.ended]) for name in episode.ended[0]
        }
        step, hardware = self.config.step_seconds, self._fixed.hardware[log["device"]]
        born, deadline = np.rint(log["arrival_s"] / step).astype(np.int64), hardware[:, a.DEADLINE]
        near = log["latency_s"] > (1 - _NEAR) * deadline
        urgency = hardware[:, a.LATENCY_WEIGHT] + near * hardware[:, a.DROP_COST] / (
            _NEAR * deadline
        )
        backlogs = episode.backlogs[born % len(episode.backlogs), log["server"]]
        due, ready = (episode.learned <= born) & (born < until), np.zeros(len(born))
        kept = math.exp(-_EVERY / (self.settings.memory * self.steps))
        for stage, name in enumerate(_STAGES if self._broadcasts else _STAGES[:1]):
            waited, held = log[f"{name}_wait_s"] / step, log[f"{name}_s"] / step
            leaves = ready + waited + held
            ended_here = log["dropped"] & (leaves >= log["latency_s"] / step - 1e-6)
            visits = Visits(
                log["device" if stage == a.CPU else "server"],
                born + ready + waited,
                held,
                waited,
                urgency * log["finished"],
                ~ended_here,
                _features(stage, ready, held, waited, backlogs),
                due,
            )
            came = leaves > ready
            self.values[stage].update(Visits(*(column[came] for column in visits)), kept)
            ready = leaves
        episode.learned = until

    def train(self, steps: int, callback: Callback) -> None:
        for done in range(1, steps + 1):
            if self._episode is None:
                self._episode = _Episode(self.config, training_seed(self.seed, self.steps))
            episode = self._episode
            episode.advance(self.act(episode.observation, True))
            self.steps += 1
            if episode.step == episode.simulator.config.horizon:
                self._update(episode, episode.step)
                self._episode = None
            elif episode.step % _EVERY == 0:
                self._update(episode, max(episode.step - episode.lag, 0))
            callback(done)

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            f"{name}.{part}": values
            for name, own in zip(_STAGES, self.values, strict=True)
            for part, values in own._asdict().items()
        }

    def restore(self, archive: Archive) -> None:
        for name, values in self.arrays().items():
            values[:] = archive.array(name, values.shape, low=0)


class ParametricQ(PricedQ):
    """Only the CPUs learn. No station broadcasts, so each device minds its own cost alone."""

    name = "parametric-q"
    _broadcasts = False


class Binary(PricedQ):
    """A task runs wholly on the device or wholly on a server."""

    name = "binary"
    _binary = True

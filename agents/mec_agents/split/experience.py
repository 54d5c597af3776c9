"""A training episode of the Q-agents, and the visits to queues that its tasks have made."""

import math
from collections import deque

import numpy as np

from mec_agents.split import planning
from mec_agents.split.queue_values import Visits
from mec_gym.core.config import cut_episodes
from mec_gym.split import spaces
from mec_gym.split.batch import BACKLOG
from mec_gym.split.config import SplitConfig
from mec_gym.split.fixed import Fixed, fix
from mec_gym.split.model import MODEL
from mec_gym.split.stages import Stage, count_queues, queues_by_stage
from mec_gym.util.copies import OwnsArrays
from mec_gym.util.jit import jit

EVERY = 10  # steps between updates
_LONGEST_EPISODE = 1000  # steps
_LONGEST_LAG = 400
_NEAR = 0.15  # of the deadline: tasks that end this near it show how often a delay causes a drop
_NUM_WAIT_FEATURES = len(planning.WAIT)


@jit
def _read_backlogs(fixed: Fixed, rows: np.ndarray, backlogs: np.ndarray) -> None:
    for device, row in enumerate(rows):
        spaces.read_backlogs(fixed, device, row, backlogs)


@jit
def _wait_features(ready: np.ndarray, there: np.ndarray, coming: np.ndarray) -> np.ndarray:
    """All in steps."""
    features = np.empty((len(ready), _NUM_WAIT_FEATURES))
    for i in range(len(ready)):
        for j, value in enumerate(planning.wait_features(ready[i], there[i], coming[i], 1.0)):
            features[i, j] = value
    return features


class Episode(OwnsArrays):
    """It remembers the backlogs that the devices saw lately, and the tasks that ended lately.

    Attributes:
        lag: A task is learned from after so many steps, when it and most of those that it can have
            delayed have ended.
    """

    def __init__(self, config: SplitConfig, seed: int) -> None:
        deadline_steps = math.ceil(np.max(config.deadline_s) / config.step_seconds)
        queues = count_queues(config.num_devices, config.num_servers)
        self.lag = min(4 * deadline_steps, _LONGEST_LAG)
        self._simulator = MODEL.make(cut_episodes(config, _LONGEST_EPISODE), track_tasks=True)
        self.observation = self._simulator.start(seed).astype(float)
        self._fixed = fix(config)
        self._queues = queues_by_stage(config.num_devices, config.num_servers)
        self._backlogs = np.zeros((self.lag + EVERY, queues), BACKLOG)  # a ring, by step
        self._ended: deque[dict[str, np.ndarray]] = deque(maxlen=self.lag + EVERY)
        self._learned = 0  # from the tasks that arrived before this step

    @property
    def step(self) -> int:
        return int(self._simulator.blocks[0])

    @property
    def is_over(self) -> bool:
        return self.step == self._simulator.config.horizon

    def advance(self, actions: np.ndarray) -> None:
        rows = self._simulator.spaces.device_rows(self.observation[0])
        _read_backlogs(self._fixed, rows, self._backlogs[self.step % len(self._backlogs)])
        observation, _ = self._simulator.step(actions.astype(float))
        self.observation = observation.astype(float)
        self._ended.append(self._simulator.extra_info(0)["tasks"])

    def _urgency(self, log: dict[str, np.ndarray]) -> np.ndarray:
        """What a second's delay would have cost each task."""
        devices = self._fixed.devices[log["device"]]
        near = log["latency_s"] > (1 - _NEAR) * devices["deadline_s"]
        risk = near * devices["drop_cost"] / (_NEAR * devices["deadline_s"])
        return (devices["latency_weight"] + risk) * log["finished"]

    def visits(self, learners: list[Stage]) -> Visits:
        """The recent stays at these stages. Those that are ripe and new are marked as due."""
        log = {name: np.concatenate([own[name] for own in self._ended]) for name in self._ended[0]}
        step = self._fixed.step_seconds
        until = self.step if self.is_over else max(self.step - self.lag, 0)
        born = np.rint(log["arrival_s"] / step).astype(np.int64)
        due = (self._learned <= born) & (born < until)
        self._learned = until
        urgency = self._urgency(log)
        ready = np.zeros(len(born))
        parts = []
        for stage, queues in self._queues.items():
            waited = log[f"{stage.name}_wait_s"] / step
            held = log[f"{stage.name}_s"] / step
            leaves = ready + waited + held
            if stage in learners:
                queue = queues.start + log["device" if stage.at_device else "server"]
                seen = self._backlogs[born % len(self._backlogs), queue]
                features = _wait_features(ready, seen["there"] / step, seen["coming"] / step)
                if stage.at_device:  # Its own backlog tells a device the wait exactly.
                    features[:] = 0.0
                dropped_here = log["dropped"] & (leaves >= log["latency_s"] / step - 1e-6)
                start = born + ready + waited
                visits = Visits(queue, start, held, waited, urgency, ~dropped_here, features, due)
                parts.append([column[leaves > ready] for column in visits])
            ready = leaves
        return Visits(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

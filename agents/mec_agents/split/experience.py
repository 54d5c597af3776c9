"""A training episode of the Q-agents, and the visits to queues that its tasks have made."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mec_agents.split import planning
from mec_agents.split.queue_values import Visits
from mec_gym.core.config import cut_episodes
from mec_gym.split import spaces
from mec_gym.split.batch import BACKLOG
from mec_gym.split.config import SplitConfig
from mec_gym.split.fixed import Fixed, fix
from mec_gym.split.model import MODEL
from mec_gym.split.stages import NUM_STAGES, STAGES, Stage, count_queues, queues_by_stage
from mec_gym.util.copies import OwnsArrays
from mec_gym.util.jit import jit

EVERY = 10  # steps between updates
_LONGEST_EPISODE = 1000  # steps
_LONGEST_LAG = 400
_NEAR = 0.15  # of the deadline: tasks that end this near it show how often a delay causes a drop
_RESCUE = 0.3  # the chance that a dropped task would have finished, a whole deadline earlier
_NUM_WAIT_FEATURES = len(planning.PLAIN_WAIT)
_MANY_DROPS = 0.05  # of the tasks
_DEAR_DROPS = 0.2  # of the cost
# Devices do not see each other's choices, so a shared queue cannot count on the task that is worth
# least giving up its place. Its slopes may rise to this many times that task's worth.
_SHARED_SLACK = 3.0
_TINY = 1e-12  # seconds

Columns = dict[str, np.ndarray]


class _Stakes(NamedTuple):
    """For each task."""

    gain: np.ndarray  # what finishing saves it against a drop; 0 if its plan had no chance
    urgency: np.ndarray  # if it finished, what a second's delay would have cost it
    blame: np.ndarray  # if it was dropped, the same for each second that it waited at a queue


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


@dataclass
class Outcomes:
    """Sums over some steps."""

    steps: int = 0
    tasks: float = 0.0  # that ended
    dropped: float = 0.0
    cost: float = 0.0

    def add(self, info: dict[str, float]) -> None:
        self.steps += 1
        self.tasks += info["finished"] + info["dropped"]
        self.dropped += info["dropped"]
        self.cost += info["cost"]

    def show_overload(self, config: SplitConfig) -> bool:
        """Whether drops are common, or make up much of the cost."""
        cost_of_drops = self.dropped * config.per_device("drop_cost").mean()
        return self.dropped > _MANY_DROPS * self.tasks or cost_of_drops > _DEAR_DROPS * self.cost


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
        self._needs = np.zeros((self.lag + EVERY, config.num_devices, NUM_STAGES))  # likewise
        self._ended: deque[Columns] = deque(maxlen=self.lag + EVERY)
        self._learned = 0  # from the tasks that arrived before this step

    @property
    def step(self) -> int:
        return int(self._simulator.blocks[0])

    @property
    def is_over(self) -> bool:
        return self.step == self._simulator.config.horizon

    def advance(self, actions: np.ndarray) -> dict[str, float]:
        """Take a step, and return its info."""
        rows = self._simulator.spaces.device_rows(self.observation[0])
        slot = self.step % len(self._backlogs)
        _read_backlogs(self._fixed, rows, self._backlogs[slot])
        plans = actions.reshape(len(rows), -1)
        planning.unqueued_seconds(self._fixed, rows, plans, self._needs[slot])
        observation, totals = self._simulator.step(actions.astype(float))
        self.observation = observation.astype(float)
        self._ended.append(self._simulator.extra_info(0)["tasks"])
        return dict(zip(self._simulator.info_keys, totals[1:, 0].tolist(), strict=True))

    def _stakes(self, log: Columns, needs: np.ndarray) -> _Stakes:
        """`needs` are the seconds of service that each task was expected to need at each stage."""
        devices = self._fixed.devices[log["device"]]
        deadline = devices["deadline_s"]
        slack = deadline - np.where(log["dropped"], needs.sum(axis=1), log["latency_s"])
        had_a_chance = log["finished"] | (slack > 0)
        gain = had_a_chance * (devices["drop_cost"] + devices["latency_weight"] * slack.clip(0))
        risk = (slack < _NEAR * deadline) * devices["drop_cost"] / (_NEAR * deadline)
        all_waits = sum(log[f"{stage.name}_wait_s"] for stage in STAGES)
        return _Stakes(
            gain,
            urgency=log["finished"] * (devices["latency_weight"] + risk),
            blame=log["dropped"] * _RESCUE * gain / deadline / np.maximum(all_waits, _TINY),
        )

    def visits(self, learners: list[Stage]) -> Visits:
        """The recent stays at these stages. Those that are ripe and new are marked as due."""
        log = {name: np.concatenate([own[name] for own in self._ended]) for name in self._ended[0]}
        step = self._fixed.step_seconds
        until = self.step if self.is_over else max(self.step - self.lag, 0)
        born = np.rint(log["arrival_s"] / step).astype(np.int64)
        due = (self._learned <= born) & (born < until)
        self._learned = until
        slots = born % len(self._backlogs)
        needs = self._needs[slots, log["device"]]
        stakes = self._stakes(log, needs)
        ready = np.zeros(len(born))  # in steps from each task's arrival
        parts = []
        for index, (stage, queues) in enumerate(self._queues.items()):
            wait_s = log[f"{stage.name}_wait_s"]
            served_s = log[f"{stage.name}_s"]
            leaves = ready + wait_s / step + served_s / step
            if stage in learners:
                queue = queues.start + log["device" if stage.at_device else "server"]
                seen = self._backlogs[slots, queue]
                features = _wait_features(ready, seen["there"] / step, seen["coming"] / step)
                if stage.at_device:  # Its own backlog tells a device the wait exactly.
                    features[:] = 0.0
                dropped_here = log["dropped"] & (leaves >= log["latency_s"] / step - 1e-6)
                needed_s = np.maximum(served_s, dropped_here * needs[:, index])
                worth = stakes.gain / np.maximum(needed_s, _TINY)
                visits = Visits(
                    queue,
                    start=born + ready + wait_s / step,
                    held=served_s / step,
                    waited=wait_s / step,
                    urgency=stakes.urgency + stakes.blame * wait_s,
                    worth=worth if stage.at_device else _SHARED_SLACK * worth,
                    wait_features=features,
                    due=due,
                )
                parts.append([column[leaves > ready] for column in visits])
            ready = leaves
        return Visits(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

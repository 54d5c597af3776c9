"""The arrays of a batch of the split model."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from mec_gym.core import feed
from mec_gym.core.simulator import Simulator
from mec_gym.core.spaces import Spaces
from mec_gym.split import arrays as a
from mec_gym.split import physics, spaces, tasks
from mec_gym.split.config import SplitConfig
from mec_gym.util import checks


class SplitSimulator(Simulator):
    """`arrays` describes `fixed` and `batch`.

    The room for tasks doubles as it is needed. Deadlines bound it, whatever the load.
    """

    config: SplitConfig
    info_keys = a.INFO_KEYS
    joule_keys = a.INFO_KEYS[a.JOULES :]
    log_type = tasks.SplitTaskLog

    def __init__(
        self, config: SplitConfig, layout: Spaces, num_envs: int, threads: int, track_tasks: bool
    ) -> None:
        super().__init__(config, layout, num_envs, threads, track_tasks)
        self.fixed = a.fixed(config, layout.actions)
        self._constant = spaces.constant_entries(self.fixed)
        count = config.num_devices
        shapes = {
            "places": (count, 6),
            "links": (6, count * config.reach),
            "tasks": (2 * count, a.TASK_COLUMNS),
            "log": (count * self.track_tasks, a.TASK_COLUMNS),
            "books": (count, 10),
            "cpus": (count,),
            "backlogs": (config.num_servers, 4),
        }
        self._arrays = {name: np.zeros((self.num_envs, *shape)) for name, shape in shapes.items()}
        self._arrays["arrivals"] = np.zeros((self.num_envs, count), np.uint8)
        self._arrays["counts"] = np.zeros((self.num_envs, 2), np.int64)

    @classmethod
    def _fed(cls, config: SplitConfig, field: str) -> bool:
        return config.gains_are_given if field == "channel_source" else super()._fed(config, field)

    @classmethod
    def bytes_per_env(cls, config: SplitConfig, track_tasks: bool = False) -> float:
        layout, count = spaces.describe(config), config.num_devices
        size = 30 * (layout.observation_size + layout.action.size) + count * (
            140 + 48 * config.reach
        )
        steps = np.max(config.deadline_s) / config.step_seconds + 1 + track_tasks * config.horizon
        room = 2 * (count + config.per_device("arrival_prob").sum() * steps)
        return (
            size
            + 8 * a.TASK_COLUMNS * room
            + feed.bytes_per_env(config, cls._fed)
            + 32 * config.num_servers
        )

    @cached_property
    def _arguments(self) -> a.Batch:
        return a.Batch(clocks=self.clocks, **self._arrays)

    @property
    def batch(self) -> a.Batch:
        return self._arguments

    def _make_room(self, name: str, needed: int) -> None:
        old = self._arrays[name]
        shape = (self.num_envs, max(needed, 2 * old.shape[1]), a.TASK_COLUMNS)
        checks.check_memory(
            f"{needed:,} tasks in each environment", 8 * math.prod(shape), "lower num_envs"
        )
        self._arrays[name] = np.zeros(shape)
        self._arrays[name][:, : old.shape[1]] = old
        vars(self).pop("_arguments", None)

    def _restart(self, envs: np.ndarray) -> None:
        physics.restart(envs, self.fixed, self._arguments, self._gains.ahead, self._arrivals.ahead)

    def _observe(self, observations: np.ndarray) -> None:
        spaces.observe(self.fixed, self._arguments, self._constant, observations)

    def _step(self, actions: np.ndarray, observations: np.ndarray, totals: np.ndarray) -> bool:
        if not self._accepts(actions):
            return False
        live, logged = physics.room_needed(self._arguments)
        if live > self._arrays["tasks"].shape[1]:
            self._make_room("tasks", live)
        if self.track_tasks and logged > self._arrays["log"].shape[1]:
            self._make_room("log", logged)
        state = self.fixed, self._arguments, self._constant, self._gains.ahead, self._arrivals.ahead
        self._in_slices(physics.step, *state, actions, observations, totals)
        return True

    def device_rewards(self) -> np.ndarray:
        return -self.batch.books[..., a.COST]

    def agent_infos(self, totals: list[float]) -> tuple[list[float], list[dict[str, Any]]]:
        rows = self.batch.books[0].tolist()
        infos = [dict(zip(a.INFO_KEYS, row, strict=False)) for row in rows]
        if self.track_tasks:
            ended = self.extra_info(0)["tasks"]
            for k, info in enumerate(infos):
                info["tasks"] = {name: own[ended["device"] == k] for name, own in ended.items()}
        return [-row[a.COST] for row in rows], infos

    def extra_info(self, env: int) -> dict[str, Any]:
        """Under ``tasks``, the columns of the log for those that ended in the last step."""
        logged = self.batch.counts[env, a.LOGGED]
        ended = int(self.batch.books[env, :, a.DONE : a.LOST + 1].sum())
        return {
            "tasks": vars(tasks.log_of(self.fixed, self.batch.log[env, logged - ended : logged]))
        }

    def _tasks(self, env: int) -> tasks.SplitTaskLog:
        live, logged = self.batch.counts[env]
        return tasks.log_of(
            self.fixed, np.vstack([self.batch.log[env, :logged], self.batch.tasks[env, :live]])
        )

    def _state(self, envs: int | slice) -> spaces.SplitState:
        batch = self.batch
        links = batch.links.reshape(self.num_envs, -1, self.config.num_devices, self.config.reach)
        return spaces.SplitState(
            batch.places[envs, :, : a.Y + 1].copy(),
            links[envs, a.SITE].astype(np.int64),
            links[envs, a.GAIN].copy(),
            batch.arrivals[envs, :, None].astype(np.int64),
            batch.cpus[envs].copy(),
            batch.backlogs[envs, :, a.AT_UPLINK].copy(),
            batch.backlogs[envs, :, a.AT_SERVER].copy(),
            batch.counts[envs, a.LIVE].copy(),
        )

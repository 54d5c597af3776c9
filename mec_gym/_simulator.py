"""`Simulator`: the arrays of a batch of environments. Every environment class is a view of it."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numba
import numpy as np
from gymnasium.error import ResetNeeded

from mec_gym import _checks, _feed, _physics, _spaces
from mec_gym._config import SOURCE_FIELDS, MecConfig
from mec_gym._copies import OwnsArrays
from mec_gym._spaces import MecState
from mec_gym._tasks import TaskLog, Tracker


class ResetNeededError(ResetNeeded, RuntimeError):
    """An environment was used before `reset`, or after its episode's end."""


class NoStateYetError(ResetNeededError, AttributeError):
    """Also an AttributeError, so that `hasattr` answers instead of raising."""


def bytes_per_env(config: MecConfig, track_tasks: bool = False) -> float:
    """An estimate of the memory that one environment of a batch takes while it steps."""
    count, slots = config.num_devices, config.slots_per_block
    # A batched Box keeps two bounds and two masks; an old and a new observation are alive at once.
    size = 30 * (_spaces.observation_size(config) + _spaces.action_size(config))
    size += count * (8 * _physics.DEVICE_ROWS + slots) + 1500
    if config.channel_source is not None:
        size += _feed.chunk_blocks(config) * count * 8 + 1500
    if config.arrival_source is not None:
        size += _feed.chunk_blocks(config) * count * slots + 1500
    return size + track_tasks * Tracker.bytes_per_episode(config)


class Simulator(OwnsArrays):
    """N environments in lockstep. `_physics` describes the arrays."""

    def __init__(
        self, config: MecConfig, num_envs: int = 1, threads: int = 1, track_tasks: bool = False
    ) -> None:
        self.config = config
        self.num_envs = _checks.whole("num_envs", num_envs, 1)
        self._threads = min(_checks.whole("threads", threads, 1), numba.config.NUMBA_NUM_THREADS)
        _checks.check_memory(
            f"num_envs={self.num_envs:,} with num_devices={config.num_devices:,}",
            self.num_envs * bytes_per_env(config, _checks.flag("track_tasks", track_tasks)),
            "lower one of them" + (", or the horizon" if track_tasks else ""),
        )
        self._columns = self.num_envs * config.num_devices
        self.model, self.hardware = _physics.constants(config)
        # The padding keeps rows of a power-of-two length out of each other's cache sets.
        self.devices = np.zeros((_physics.DEVICE_ROWS, self._columns + 8))
        self.servers = np.zeros(self.num_envs)
        self.arrivals = np.zeros((self._columns, config.slots_per_block), np.uint8)
        self.clocks = np.zeros((self.num_envs, 2), np.int64)
        self._both_feeds = [_feed.Feed(config, field, self.num_envs) for field in SOURCE_FIELDS]
        self._feeds = [feed for feed in self._both_feeds if feed.source is not None]
        self._tracker = Tracker(config, self.num_envs) if track_tasks else None
        self._observation_shape = (self.num_envs, _spaces.observation_size(config))
        self._totals_shape = (1 + len(_physics.INFO_KEYS), self.num_envs)
        self.started = False

    @cached_property
    def _arrays(self) -> Any:
        state = (self.devices, self.servers, self.arrivals, self.clocks)
        return self.model, self.hardware, *state, *(feed.ahead for feed in self._both_feeds)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_arrays"}

    @property
    def blocks(self) -> np.ndarray:
        """Each environment's number of steps since its reset."""
        return self.clocks[:, 0]

    def row(self, row: int) -> np.ndarray:
        """A row of `devices` as (N, K). It is a view, which the next step overwrites."""
        return self.devices[row, : self._columns].reshape(self.num_envs, -1)

    def require_started(self) -> None:
        if not self.started:
            raise ResetNeededError("the environment has not been reset; call reset() first")

    def refuse_step(self) -> ResetNeededError:
        """The error for a step with no episode under way."""
        self.require_started()
        return ResetNeededError(
            f"the episode ended after horizon={self.config.horizon} blocks; call reset()"
        )

    def reset(self, envs: Iterable[int], generators: Iterable[np.random.Generator]) -> np.ndarray:
        """Start new episodes in `envs`, each keyed by one draw; return all observations."""
        indices = np.fromiter(envs, np.int64)
        keys = [int(generator.random() * 2**53) for generator in generators]
        self.started = False  # until the sources have delivered
        for feed in self._feeds:
            for env, key in zip(indices.tolist(), keys, strict=True):
                feed.restart(env, key)
        self.clocks[indices, 1] = keys
        _physics.restart(indices, *self._arrays[1:])
        self.started = True
        return self.observe()

    def observe(self) -> np.ndarray:
        observations = np.empty(self._observation_shape, np.float32)
        state = (self.hardware, self.devices, self.servers, self.arrivals)
        _physics.observe(0, self.num_envs, *state, observations, np.empty(self._columns))
        return observations

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Observations and totals, both new arrays, for float64 actions of shape (N, A)."""
        observations = np.empty(self._observation_shape, np.float32)
        totals = np.empty(self._totals_shape)
        for feed in self._feeds:
            feed.prepare(self.blocks)
        if self._tracker is not None:
            self._tracker.before_step(self)
        if self._threads == 1:
            stepped = _physics.step(0, self.num_envs, *self._arrays, actions, observations, totals)
        else:
            stepped = _physics.step_threaded(
                self._threads, self._arrays, actions, observations, totals
            )
        if not stepped:
            _checks.finite("action", actions[0] if self.num_envs == 1 else actions)
        if self._tracker is not None:
            self._tracker.after_step(self, actions)
        return observations, totals

    def tasks(self, env: int) -> TaskLog:
        if self._tracker is None:
            raise ValueError("tasks are not tracked; make the environment with track_tasks=True")
        self.require_started()
        env = _checks.whole("index", env, 0, self.num_envs - 1)
        return self._tracker.log(env, int(self.blocks[env]))

    def state(self, envs: int | slice) -> MecState:
        """A read-only copy of the state of one environment, or of a slice of them."""
        if not self.started:
            raise NoStateYetError("the environment has no state yet; call reset() first")
        cycles = self.config.task_cycles
        arrays = (
            self.row(_physics.QUEUE)[envs] * cycles,
            self.servers[envs] * cycles,
            self.row(_physics.GAIN)[envs].copy(),
            self.arrivals.reshape(self.num_envs, self.config.num_devices, -1)[envs].astype(
                np.int64
            ),
        )
        for values in arrays:
            if isinstance(values, np.ndarray):
                values.flags.writeable = False
        return MecState(*arrays)

    def set_state(self, state: MecState) -> None:
        """Replace the state of a batch of one."""
        self.require_started()
        if self._tracker is not None:
            raise ValueError("the state cannot be set while track_tasks is on")
        if not isinstance(state, MecState):
            raise ValueError(f"state must be a MecState, got {_checks.brief(state)}")
        count, cycles = self.config.num_devices, self.config.task_cycles

        def field(name: str, shape: tuple[int, ...], high: float) -> np.ndarray:
            return _checks.within(name, _checks.array(name, getattr(state, name), shape), 0, high)

        queue = field("device_queue", (count,), 1e15 * cycles) / cycles
        server = field("server_queue", (), 1e15 * cycles) / cycles
        gain = field("channel_gain", (count,), np.inf).clip(*_feed.GAIN_LIMITS)
        most = float(_spaces.device_space(self.config).high[-1])
        arrivals = _feed.check_counts("arrivals", field("arrivals", self.arrivals.shape, most))
        near = np.abs(queue - np.rint(queue)) <= _physics.SNAP
        self.row(_physics.QUEUE)[0] = np.where(near, np.rint(queue), queue)
        self.row(_physics.GAIN)[0] = gain
        self.servers[0] = server
        self.arrivals[:] = arrivals
        self.observe()  # counts the arrivals

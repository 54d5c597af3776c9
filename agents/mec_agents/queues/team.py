"""A team: K devices and a server, each of which learns from its own observations and reward."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mec_agents.core.agent import Agent, Callback
from mec_agents.core.archive import Archive
from mec_agents.core.seeds import training_seed
from mec_agents.queues.members import DeviceMember, Devices, ServerMember
from mec_gym.core.simulator import Simulator
from mec_gym.queues.arrays import Totals
from mec_gym.queues.model import MODEL


class Team(Agent):
    """Subclasses say who the members are.

    Attributes:
        last_cost: That of the latest training step.
    """

    last_cost = 0.0
    _episode: Simulator | None = None
    _queues: np.ndarray | None = None  # in tasks: where a loaded agent's training episode stood

    @abstractmethod
    def _make_devices(self) -> Devices: ...

    @abstractmethod
    def _make_server(self) -> ServerMember: ...

    @cached_property
    def _devices(self) -> Devices:
        return self._make_devices()

    @cached_property
    def _server(self) -> ServerMember:
        return self._make_server()

    @property
    def members(self) -> dict[str, Any]:
        """The members, by their PettingZoo names."""
        width = self.spaces.device_width
        views = [DeviceMember(self._devices, k, width) for k in range(self.config.num_devices)]
        members = [*views, self._server]
        for name, member in zip(self.spaces.agents, members, strict=True):
            member.team = self
            member.name = name
        return {member.name: member for member in members}

    def moved_to(self, config: Any) -> Self:
        moved = super().moved_to(config)
        moved._succeed(self._devices, self._server, self._training_queues())  # noqa: SLF001
        return moved

    def _succeed(self, devices: Any, server: Any, queues: np.ndarray) -> None:
        """Make members for this configuration, with what those of another have learned."""
        self._episode = None
        self._queues = queues
        self._server = self._make_server()
        self._server.take_over(server)
        self._devices = self._make_devices()
        self._devices.take_over(devices)

    def _server_view(self, observations: np.ndarray) -> np.ndarray:
        return observations.take(self.spaces.server_columns, axis=1)

    def _joint_action(self, observations: np.ndarray, prices: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(self.spaces.device_rows(observations))
        own = self._devices.act(rows, prices)
        service = self._server.decide(self._server_view(observations), prices)
        return np.concatenate([own.reshape(len(own), -1), service], axis=1)

    def act(self, observations: np.ndarray, deterministic: bool) -> np.ndarray:
        prices = self._server.prices(self._server_view(observations))
        return self._joint_action(observations, prices)

    def _open_episode(self) -> Simulator:
        """The training episode, at the point that `steps` of training have reached."""
        number, elapsed = divmod(self.steps, self.config.horizon)
        episode = MODEL.make(self.config)
        episode.start(training_seed(self.seed, number))
        if elapsed and self._queues is not None:
            # Channels and arrivals do not depend on actions, so any action replays them.
            idle = np.zeros((1, self.spaces.action.size))
            for _ in range(elapsed):
                episode.step(idle)
            cycles = self._queues * self.config.task_cycles
            episode.set_state(
                replace(episode.state(0), device_queue=cycles[:-1], server_queue=cycles[-1])
            )
        return episode

    def _broadcast(self, observations: np.ndarray) -> np.ndarray:
        prices = self._server.prices(self._server_view(observations))
        self._server.price = float(prices[0])
        self._devices.price[:] = self._server.price
        return prices

    def train(self, steps: int, callback: Callback) -> None:
        seen = None  # the observation, as a batch of one
        for done in range(1, steps + 1):
            if self._episode is None or self._episode.blocks[0] == self.config.horizon:
                self._episode = self._open_episode()
                seen = None
            if seen is None:
                seen = self._episode.observe().astype(float)
                prices = self._broadcast(seen)
            seen = self._learn_one_step(self._episode, seen, prices)
            prices = self._broadcast(seen)
            self.steps += 1
            callback(done)

    def _learn_one_step(
        self, episode: Simulator, seen: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        """Act, let each member learn from its own part of the step, and return what follows."""
        actions = self._joint_action(seen, prices).astype(float)
        observations, total_rows = episode.step(actions)
        following = observations.astype(float)
        totals = Totals(*total_rows[:, 0].tolist())
        rows = self.spaces.device_rows
        self._devices.update(rows(seen[0]), episode.device_rewards()[0], rows(following[0]))
        self._server.update(
            self._server_view(seen)[0],
            actions[0, self.config.num_devices * self.spaces.device_action.size :],
            -float(totals.server_cost),
            self._server_view(following)[0],
        )
        self.last_cost = float(totals.cost)
        return following

    def _training_queues(self) -> np.ndarray:
        """Where the training episode stands: each device's queue and the server's, in tasks."""
        if self._episode is not None:
            state = self._episode.state(0)
            return np.append(state.device_queue, state.server_queue) / self.config.task_cycles
        if self._queues is not None:
            return self._queues.copy()
        return np.zeros(self.config.num_devices + 1)

    def arrays(self) -> dict[str, np.ndarray]:
        return self._devices.arrays() | self._server.arrays() | {"queues": self._training_queues()}

    def restore(self, archive: Archive) -> None:
        self._devices.restore(archive)
        self._server.restore(archive)
        self._queues = archive.array("queues", (self.config.num_devices + 1,), 0).astype(float)

"""A team: K device members and a server member, trained through the PettingZoo environment."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

import mec_gym
from mec_agents._agent import Agent, Callback, training_seed
from mec_agents._archive import Archive
from mec_gym import _checks, _physics, _spaces
from mec_gym._copies import OwnsArrays
from mec_gym._parallel import MecParallelEnv


class Member(OwnsArrays, ABC):
    """One of a team's agents. It acts on its own PettingZoo observation.

    Attributes:
        price: What a task sent to the server costs, as the member last heard or announced it.
    """

    _saved: ClassVar[tuple[str, ...]] = ()  # the attributes that hold what it has learned
    _ranges: ClassVar[dict[str, tuple[float, float]]] = {"price": (0, 1e100)}  # of their values

    def __init__(self, observation_size: int) -> None:
        self._observation_size = observation_size
        self.price = 0.0

    def _checked(self, observation: ArrayLike) -> np.ndarray:
        return _spaces.checked_observations(observation, self._observation_size, "this member")

    def act(self, observation: ArrayLike, price: ArrayLike | None = None) -> np.ndarray:
        """The action for an observation or a batch, at `price` or else the last one heard.

        A batch may have one price for each observation.
        """
        values = self._checked(observation)
        rows = np.atleast_2d(values)
        prices = _checks.array("price", self.price if price is None else price)
        prices = _checks.array(
            "price", prices if prices.ndim else [prices] * len(rows), (len(rows),)
        )
        actions = self._act(rows, _checks.within("price", prices, 0.0, 1e300))
        return actions if values.ndim == 2 else actions[0]

    def predict(self, observation: ArrayLike, *_: Any, **__: Any) -> tuple[np.ndarray, None]:
        """`act`, in Stable-Baselines3's form."""
        return self.act(observation), None

    @abstractmethod
    def _act(self, observations: np.ndarray, prices: np.ndarray) -> np.ndarray: ...

    def _learn(
        self, observation: np.ndarray, action: np.ndarray, reward: float, following: np.ndarray
    ) -> None:
        """Learn from one block of its own."""

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(getattr(self, name)) for name in ("price", *self._saved)}

    def _restore(self, arrays: dict[str, np.ndarray]) -> None:
        for name, old in self._arrays().items():
            setattr(
                self,
                name,
                arrays[name].astype(old.dtype)
                if old.ndim
                else arrays[name].astype(old.dtype).item(),
            )


class ServerMember(Member):
    def quote(self, observation: ArrayLike) -> Any:
        """The price that the server broadcasts on seeing `observation`; for a batch, an array."""
        values = self._checked(observation)
        prices = self._quote(np.atleast_2d(values))
        return prices if values.ndim == 2 else float(prices[0])

    def _quote(self, observations: np.ndarray) -> np.ndarray:
        return np.zeros(len(observations))


def pack(group: str, members: list[Any]) -> dict[str, np.ndarray]:
    """The members' arrays, stacked by name."""
    states = [member._arrays() for member in members]
    return {f"{group}.{name}": np.stack([state[name] for state in states]) for name in states[0]}


def unpack(group: str, members: list[Any], archive: Archive) -> None:
    stacks = {
        name: archive.array(
            f"{group}.{name}", (len(members), *old.shape), *members[0]._ranges.get(name, ())
        )
        for name, old in members[0]._arrays().items()
    }
    for k, member in enumerate(members):
        member._restore({name: stack[k] for name, stack in stacks.items()})


class Team(Agent):
    """Subclasses say who the members are."""

    _env: MecParallelEnv | None = None
    _queues: np.ndarray | None = None  # where a loaded agent's training episode stood
    _last_cost = 0.0  # of the latest training block

    @abstractmethod
    def _make_devices(self) -> list[Member]: ...

    @abstractmethod
    def _make_server(self) -> ServerMember: ...

    @cached_property
    def _devices(self) -> list[Member]:
        return self._make_devices()

    @cached_property
    def _server(self) -> ServerMember:
        return self._make_server()

    @property
    def members(self) -> dict[str, Any]:
        """The members, by their PettingZoo names."""
        names = _spaces.agent_names(self.config)
        return dict(zip(names, [*self._devices, self._server], strict=True))

    def _act(self, observations: np.ndarray, deterministic: bool) -> np.ndarray:
        queues = np.ascontiguousarray(observations[:, _spaces.server_columns(self.config)])
        prices = self._server._quote(queues)
        rows = np.ascontiguousarray(_spaces.device_rows(self.config, observations).swapaxes(0, 1))
        actions = [
            device._act(own, prices) for device, own in zip(self._devices, rows, strict=True)
        ]
        return np.hstack([*actions, self._server._act(queues, prices)])

    def _open_episode(self) -> MecParallelEnv:
        """The training episode that block `steps` belongs to, at that block."""
        episode, block = divmod(self.steps, self.config.horizon)
        env = mec_gym.parallel_env(self.config)
        env.reset(seed=training_seed(self.seed, episode))
        if block and self._queues is not None:
            # Channels and arrivals do not depend on actions, so any action replays them.
            idle = np.zeros((1, _spaces.action_size(self.config)))
            for _ in range(block):
                env._advance(idle)
            env._simulator.row(_physics.QUEUE)[0] = self._queues[:-1]
            env._simulator.servers[0] = self._queues[-1]
        return env

    def _learn(self, steps: int, callback: Callback) -> None:
        members, server = self.members, self._server
        for done in range(1, steps + 1):
            if self._env is None or not self._env.agents:
                self._env = self._open_episode()
            seen = self._env._split(self._env.state().astype(np.float64))
            prices = server._quote(seen[_spaces.SERVER][None])
            actions = {name: own._act(seen[name][None], prices)[0] for name, own in members.items()}
            following, rewards, *_ = self._env.step(actions)
            for name, member in members.items():
                member.price = float(prices[0])
                member._learn(
                    seen[name], actions[name], rewards[name], following[name].astype(float)
                )
            price = float(server._quote(following[_spaces.SERVER][None].astype(float))[0])
            for member in members.values():
                member.price = price
            self._last_cost = -sum(rewards.values())
            self.steps += 1
            callback(done)

    def _arrays(self) -> dict[str, np.ndarray]:
        queues = np.zeros(self.config.num_devices + 1) if self._queues is None else self._queues
        if self._env is not None:
            simulator = self._env._simulator
            queues = np.append(simulator.row(_physics.QUEUE), simulator.servers)
        return pack("devices", self._devices) | pack("server", [self._server]) | {"queues": queues}

    def _restore(self, archive: Archive) -> None:
        unpack("devices", self._devices, archive)
        unpack("server", [self._server], archive)
        self._queues = archive.array("queues", (self.config.num_devices + 1,), 0).astype(float)

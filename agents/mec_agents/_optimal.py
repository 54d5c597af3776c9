"""`optimal`: the policies behind the lower bound. It knows the statistics, and learns nothing."""

import dataclasses

import numpy as np

from mec_agents import _bound, _hardware
from mec_agents._agent import Callback, training_seed
from mec_agents._archive import Archive
from mec_agents._device_learner import GreedyDevice
from mec_agents._features import typical
from mec_agents._server_learner import ServerLearner
from mec_agents._team import Member, Team, pack, unpack
from mec_gym import MecConfig
from mec_gym._vector import MecVectorEnv

_SAMPLE_EPISODES, _SAMPLE_HORIZON = 16, 250
_SWEEPS = 400
_MOST_POINTS = 1024  # to a task


class _SolvedServer(ServerLearner):
    """Quotes the bound's price."""

    def _base_price(self) -> float:
        return self.price


class Optimal(Team):
    """Devices play their solved policies. The server is solved for the loads that those send."""

    name = "optimal"
    knows = "the whole model, statistics included"
    _server: _SolvedServer

    @classmethod
    def _default_steps(cls, config: MecConfig) -> int:
        return 0

    def _from_tables(self, tables: list[np.ndarray], points: list[int]) -> list[Member]:
        self._tables, self._points = tables, points
        members: list[Member] = []
        for own in zip(_hardware.devices(self.config), tables, points, strict=True):
            members.append(GreedyDevice(*own))
            members[-1].price = self._server.price
        return members

    def _make_devices(self) -> list[Member]:
        bound, solutions = _bound.solved(self.config)
        self._server.price = bound.price
        return self._from_tables([s.table for s in solutions], [s.points for s in solutions])

    def _make_server(self) -> _SolvedServer:
        # The bound is for the long-run mean, so the server does not discount either.
        return _SolvedServer(_hardware.server(self.config)._replace(discount=1.0), 0.5, priced=True)

    def _start(self) -> None:
        self._devices = self._make_devices()
        envs = MecVectorEnv(
            _SAMPLE_EPISODES, dataclasses.replace(self.config, horizon=_SAMPLE_HORIZON)
        )
        observations, _ = envs.reset(seed=training_seed(self.seed, 0, 2))
        loads = []
        for _ in range(_SAMPLE_HORIZON):
            actions, _ = self.predict(observations)
            actions[:, -self._server._server.rates :] = 1.0  # Flat out, until it is solved.
            observations, *_, info = envs.step(actions)
            loads.append(info["offloaded_cycles"] / self.config.task_cycles)
        self.tuning_steps = _SAMPLE_EPISODES * _SAMPLE_HORIZON
        sample = typical(np.concatenate(loads[10:]), 32)
        for _ in range(_SWEEPS):
            self._server._sweep(sample)

    def _learn(self, steps: int, callback: Callback) -> None:
        callback(steps)

    def _arrays(self) -> dict[str, np.ndarray]:
        return pack("server", [self._server]) | {
            "tables": np.concatenate(self._tables),
            "lengths": np.array([len(table) for table in self._tables]),
            "points": np.array(self._points),
        }

    def _restore(self, archive: Archive) -> None:
        unpack("server", [self._server], archive)
        shape = (self.config.num_devices,)
        points = archive.array("points", shape, 1, _MOST_POINTS).astype(np.int64)
        lengths = archive.array("lengths", shape, 2, 2**31).astype(np.int64)
        if (lengths <= points).any():
            raise ValueError("each table must cover a whole task")
        values = archive.array("tables", (int(lengths.sum()),)).astype(float)
        self._devices = self._from_tables(
            np.split(values, np.cumsum(lengths)[:-1]), points.tolist()
        )

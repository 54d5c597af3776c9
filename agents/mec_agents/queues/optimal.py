"""`optimal`: the policies behind the lower bound. It knows the statistics, and learns nothing."""

import warnings
from typing import Any, Self

import numpy as np

from mec_agents.core.agent import Callback
from mec_agents.core.archive import Archive
from mec_agents.core.bound import NoBoundError
from mec_agents.core.trials import play
from mec_agents.queues import hardware
from mec_agents.queues.bounds.long_run import solved
from mec_agents.queues.features import typical
from mec_agents.queues.greedy_devices import GreedyDevices
from mec_agents.queues.server_learner import ServerLearner
from mec_agents.queues.team import Team
from mec_gym import MecConfig
from mec_gym.queues.config import rates_per_cpu

_SAMPLE_EPISODES = 16
_SAMPLE_HORIZON = 250
_WARM_UP = 10  # steps whose loads are left out of the sample
_LOADS = 32  # typical loads that stand for the sample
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
    _devices: GreedyDevices

    @classmethod
    def default_steps(cls, config: MecConfig) -> int:
        return 0

    def _from_tables(self, tables: list[np.ndarray], points: list[int]) -> GreedyDevices:
        devices = GreedyDevices(hardware.devices(self.config), tables, points)
        devices.price[:] = self._server.price
        return devices

    def _make_devices(self) -> GreedyDevices:
        bound, solutions = solved(self.config)
        self._server.price = bound.price
        tables = [solution.table for solution in solutions]
        return self._from_tables(tables, [solution.points for solution in solutions])

    def _make_server(self) -> _SolvedServer:
        # The bound is for the long-run mean, so the server does not discount either.
        server = hardware.server(self.config)._replace(discount=1.0)
        return _SolvedServer(server, step_size=0.5, priced=True)

    def prepare(self) -> None:
        def act(observations: np.ndarray) -> np.ndarray:
            actions = self.act(observations, True)
            actions[:, -rates_per_cpu(self.config) :] = 1.0  # Flat out, until it is solved.
            return actions

        self._devices = self._make_devices()
        steps = play(act, self.config, self.seed, _SAMPLE_EPISODES, _SAMPLE_HORIZON)
        loads = [info["offloaded_cycles"] / self.config.task_cycles for info in steps]
        self.tuning_steps = _SAMPLE_EPISODES * _SAMPLE_HORIZON
        sample = typical(np.concatenate(loads[_WARM_UP:]), _LOADS)
        for _ in range(_SWEEPS):
            self._server.sweep(sample)

    def moved_to(self, config: Any) -> Self:
        """It is solved again. Where that cannot be done, it keeps its values and warns."""
        moved = type(self)(config, self.seed, self.settings)
        if config != self.config:
            try:
                moved.prepare()
                return moved
            except NoBoundError as error:
                warnings.warn(
                    f"{self.name} cannot be solved for this configuration ({error}), so it keeps "
                    "the values of the one that it was made for, and is not optimal here",
                    stacklevel=2,
                )
        moved.tuning_steps = self.tuning_steps
        moved._succeed(self._devices, self._server, self._training_queues())  # noqa: SLF001
        return moved

    def _succeed(self, devices: Any, server: Any, queues: np.ndarray) -> None:
        self._server.take_over(server)
        tables = np.split(devices.tables, devices.edges[1:-1])
        self._devices = self._from_tables(tables, devices.points.tolist())

    def train(self, steps: int, callback: Callback) -> None:
        callback(steps)

    def arrays(self) -> dict[str, np.ndarray]:
        own = self._devices
        tables = {"tables": own.tables, "lengths": np.diff(own.edges), "points": own.points}
        return self._server.arrays() | tables

    def restore(self, archive: Archive) -> None:
        self._server.restore(archive)
        shape = (self.config.num_devices,)
        points = archive.array("points", shape, 1, _MOST_POINTS).astype(np.int64)
        lengths = archive.array("lengths", shape, 2, 2**31).astype(np.int64)
        if (lengths <= points).any():
            raise ValueError("each table must cover a whole task")
        values = archive.array("tables", (int(lengths.sum()),)).astype(float)
        tables = np.split(values, np.cumsum(lengths)[:-1])
        self._devices = self._from_tables(tables, points.tolist())

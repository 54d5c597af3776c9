"""Teams that tune some of their settings for each configuration, all by the same search."""

import dataclasses
from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mec_agents.core.agent import Callback
from mec_agents.core.trials import play
from mec_agents.queues.team import Team

_TRIAL_LEARNING = 100  # steps
_TRIAL_EPISODES = 8


class TunedTeam(Team):
    """The first `learn` tunes each of some settings that was left None, on training episodes."""

    _trial_horizon: ClassVar[int] = 250

    @abstractmethod
    def _candidates(self) -> dict[str, np.ndarray]:
        """Rising values of each setting, in the order in which the settings are searched.

        Every fourth value is tried, and then those around the best.
        """

    def _trial_cost(self, settings: Any) -> float:
        horizon = min(self.config.horizon, self._trial_horizon)
        config = dataclasses.replace(self.config, horizon=horizon)
        team = type(self)(config, self.seed, settings)
        Team.train(team, _TRIAL_LEARNING, lambda done: None)
        act = partial(team.act, deterministic=True)
        steps = play(act, config, self.seed, _TRIAL_EPISODES, horizon)
        self.tuning_steps += _TRIAL_LEARNING + _TRIAL_EPISODES * horizon
        return sum(info["cost"].sum() for info in steps)

    def _tune(self, name: str, values: np.ndarray) -> None:
        trials = [dataclasses.replace(self.settings, **{name: value}) for value in values.tolist()]
        costs = {i: self._trial_cost(trials[i]) for i in range(0, len(trials), 4)}
        for reach in (2, 1):
            best = min(costs, key=costs.__getitem__)
            for i in (best - reach, best + reach):
                if 0 <= i < len(trials):
                    costs[i] = self._trial_cost(trials[i])
        self.settings = trials[min(costs, key=costs.__getitem__)]

    def train(self, steps: int, callback: Callback) -> None:
        candidates = self._candidates()
        unset = [name for name in candidates if getattr(self.settings, name) is None]
        # Each setting's best value depends on the others', so several take two rounds.
        for name in unset * min(len(unset), 2):
            self._tune(name, candidates[name])
        if unset:
            self._devices = self._make_devices()
            self._server = self._make_server()
        super().train(steps, callback)

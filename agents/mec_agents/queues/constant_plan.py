"""`constant-plan`: the best plan that ignores the state, to show what the encoding gives away."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mec_agents.core.agent import Agent, Callback, Settings, setting
from mec_agents.core.trials import play
from mec_gym.queues.model import MODEL
from mec_gym.queues.plans import most_tasks

_EPISODES, _HORIZON = 8, 250
_MOST_COUNTS = 13


@dataclass(frozen=True)
class PlanSettings(Settings):
    """The entries of the plan, each as a share of its range. None: tuned by the first `learn`."""

    tasks: float | None = setting(None, 0.0, 1.0)
    send: float | None = setting(None, 0.0, 1.0)
    serve: float | None = setting(None, 0.0, 1.0)


class ConstantPlan(Agent):
    """Every device has the same plan in every block, and so has the server."""

    name = "constant-plan"
    settings_type = PlanSettings

    @classmethod
    def default_steps(cls, config: object) -> int:
        return 1

    def _follow(self, plan: PlanSettings, observations: np.ndarray) -> np.ndarray:
        tasks, send, serve = (1.0 if share is None else share for share in vars(plan).values())
        action = 2 * np.array([tasks, send] * self.config.num_devices + [serve]) - 1
        actions = np.tile(action, (len(observations), 1))
        return MODEL.to_default(
            self.config, MODEL.spaces(self.config, "plan"), observations, actions
        )

    def _trial_cost(self, plan: PlanSettings) -> float:
        horizon = min(self.config.horizon, _HORIZON)
        self.tuning_steps += _EPISODES * horizon
        steps = play(partial(self._follow, plan), self.config, self.seed, _EPISODES, horizon)
        return sum(info["cost"].sum() for info in steps)

    def train(self, steps: int, callback: Callback) -> None:
        candidates = {
            "tasks": np.linspace(0, 1, min(int(most_tasks(self.config)) + 1, _MOST_COUNTS)),
            "send": np.linspace(0, 1, 11),
            "serve": np.linspace(0.2, 1, 5),
        }
        unset = [name for name in candidates if getattr(self.settings, name) is None]
        for name in unset * 2:
            plans = [replace(self.settings, **{name: value}) for value in candidates[name].tolist()]
            self.settings = min(plans, key=self._trial_cost)
        callback(steps)

    def act(self, observations: np.ndarray, deterministic: bool) -> np.ndarray:
        return self._follow(self.settings, observations)

"""`constant-plan`: the best plan that ignores the state, to show what the encoding gives away."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mec_agents.core.agent import Agent, Callback, Settings, setting
from mec_agents.core.trials import play
from mec_gym.queues.model import MODEL
from mec_gym.queues.plans import most_tasks

_EPISODES = 8
_HORIZON = 250
_MOST_COUNTS = 13


@dataclass(frozen=True)
class PlanSettings(Settings):
    """The entries of the plan, each as a share of its range. None: tuned by the first `learn`."""

    tasks: float | None = setting(None, 0.0, 1.0)
    send: float | None = setting(None, 0.0, 1.0)
    serve: float | None = setting(None, 0.0, 1.0)


class ConstantPlan(Agent):
    """Every device has the same plan in every step, and so has the server."""

    name = "constant-plan"
    settings_type = PlanSettings

    @classmethod
    def default_steps(cls, config: object) -> int:
        return 1

    def _follow(self, plan: PlanSettings, observations: np.ndarray) -> np.ndarray:
        entries = [plan.tasks, plan.send] * self.config.num_devices + [plan.serve]
        shares = np.array([1.0 if share is None else share for share in entries])
        actions = np.tile(2 * shares - 1, (len(observations), 1))
        spaces = MODEL.spaces(self.config, "plan")
        return MODEL.to_default(self.config, spaces, observations, actions)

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
        for name in unset * 2:  # Two rounds, as each best value depends on the others.
            plans = [replace(self.settings, **{name: value}) for value in candidates[name].tolist()]
            self.settings = min(plans, key=self._trial_cost)
        callback(steps)

    def act(self, observations: np.ndarray, deterministic: bool) -> np.ndarray:
        return self._follow(self.settings, observations)

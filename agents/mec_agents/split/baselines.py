"""The split model's fixed rules, and the rule that is tuned offline."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mec_agents.core.agent import Callback, Settings, setting
from mec_agents.core.seeds import training_seed
from mec_agents.core.trials import play
from mec_agents.split import planning
from mec_agents.split.team import Planner, SplitTeam
from mec_gym.split import spaces
from mec_gym.split.config import SplitConfig
from mec_gym.util.hashing import draw
from mec_gym.util.jit import jit

_TRIAL_TASKS, _TRIAL_HORIZON = 50_000, 400  # A trial has about this many chances of a task.


class Local(SplitTeam):
    """Runs everything on the device, at full speed."""

    name = "local"

    def plans(self, rows: np.ndarray, first: int = 0) -> np.ndarray:
        plan = self.config.num_cuts - 1, 0, np.argmax(self.config.speeds), 0
        return np.tile(np.array(plan, np.int64), (*rows.shape[:2], 1))


class Offload(SplitTeam):
    """Sends the input to the server with the best signal, at full power."""

    name = "offload"

    def plans(self, rows: np.ndarray, first: int = 0) -> np.ndarray:
        snrs = rows[..., spaces.FIRST_LINK + spaces.SNR :: spaces.PER_LINK][
            ..., : self.config.reach
        ]
        plans = np.zeros((*rows.shape[:2], 4), np.int64)
        plans[..., 1], plans[..., 3] = snrs.argmax(axis=-1), np.argmax(self.config.powers)
        return plans


@jit
def _hashed(rows: np.ndarray, first: int, seed: int, count: int) -> np.ndarray:
    picks = np.empty(rows.shape[:2], np.int64)
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            picks[i, j] = draw(
                seed, 0, int(np.float64(rows[i, j].sum()).view(np.int64)), first + j
            ) % np.uint64(count)
    return picks


class Random(SplitTeam):
    """Any plan, with equal chance. The draw is a hash of the seed and the observation."""

    name = "random"

    def plans(self, rows: np.ndarray, first: int = 0) -> np.ndarray:
        levels = spaces.plan_levels(self.config)
        picks = _hashed(rows, first, training_seed(self.seed), int(np.prod(levels)))
        return np.stack(np.unravel_index(picks, levels), axis=-1).astype(np.int64)


class Greedy(Planner):
    """Neurosurgeon's rule (Kang et al., 2017), with queues and deadlines."""

    name = "greedy"


@dataclass(frozen=True)
class TunedSettings(Settings):
    """None: tuned by the first `learn`. Prices are for a second that a task holds a queue."""

    uplink_price: float | None = setting(None, 0.0, 1e30)
    server_price: float | None = setting(None, 0.0, 1e30)
    cpu_price: float | None = setting(None, 0.0, 1e30)
    margin: float | None = setting(None, 0.0, 1.0)  # the share of the deadline to keep in hand
    ahead: float | None = setting(None, 0.0, 10.0)  # how much of the work on its way to wait for
    doubt: float | None = setting(None, 0.0, 10.0)  # as in `planning.Outlook`


class Tuned(Planner):
    """`greedy` with prices and allowances, which a search on training episodes finds."""

    name = "tuned"
    settings_type = TunedSettings

    @classmethod
    def default_steps(cls, config: SplitConfig) -> int:
        return 1

    def outlook(self) -> planning.Outlook:
        outlook, own = super().outlook(), self.settings
        outlook.cpus[:, planning.VALUE] = own.cpu_price or 0.0
        outlook.stations[..., planning.VALUE] = own.uplink_price or 0.0, own.server_price or 0.0
        outlook.stations[..., planning.WAIT + 1] = 1.0 if own.ahead is None else own.ahead
        return outlook._replace(margin=own.margin or 0.0, doubt=own.doubt or 0.0)

    def _trial_cost(self, settings: TunedSettings) -> float:
        horizon = min(self.config.horizon, _TRIAL_HORIZON)
        episodes = min(-(-_TRIAL_TASKS // (horizon * self.config.num_devices)), 64)
        trial = Tuned(self.config, self.seed, settings)
        steps = play(
            partial(trial.act, deterministic=True), self.config, self.seed, episodes, horizon
        )
        self.tuning_steps += episodes * horizon
        return sum(info["cost"].sum() for info in steps)

    def _ladders(self) -> dict[str, list[float]]:
        own = self.config.per_device
        scale = (own("latency_weight") + own("drop_cost") / own("deadline_s")).mean()
        prices = [0.0, *(min(scale * 2 ** (power / 2), 1e30) for power in range(-12, 9))]
        ladders = dict.fromkeys(("uplink_price", "server_price", "cpu_price"), prices)
        return ladders | {
            "ahead": np.linspace(1.5, 0, 7).tolist(),
            "doubt": np.linspace(0, 0.6, 7).tolist(),
            "margin": np.linspace(0, 0.6, 13).tolist(),
        }

    def train(self, steps: int, callback: Callback) -> None:
        """Each setting in turn tries its ladder, coarsely and then finely, until none moves."""
        ladders = {
            name: own
            for name, own in self._ladders().items()
            if getattr(self.settings, name) is None
        }
        costs: dict[tuple[int, ...], float] = {}

        def settings(rungs: tuple[int, ...]) -> TunedSettings:
            return replace(
                self.settings,
                **{name: ladders[name][rung] for name, rung in zip(ladders, rungs, strict=True)},
            )

        def cost(rungs: tuple[int, ...]) -> float:
            if rungs not in costs:
                costs[rungs] = self._trial_cost(settings(rungs))
            return costs[rungs]

        best, tried = (0,) * len(ladders), -1
        while tried < len(costs):
            coarse, tried = tried < 0, len(costs)
            for i, ladder in enumerate(ladders.values()):
                near = range(max(best[i] - 2, 0), min(best[i] + 3, len(ladder)))
                rungs = range(0, len(ladder), 3) if coarse else near
                best = min([best, *((*best[:i], rung, *best[i + 1 :]) for rung in rungs)], key=cost)
        self.settings = settings(best)
        callback(steps)

"""The units of work of an experiment. A job reads and writes no file, so it can run anywhere."""

import dataclasses
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

import mec_agents
from mec_agents.core.seeds import FIRST_SEED
from mec_agents.registry import agent_class, is_deep, is_ours, named_settings, names
from mec_bench.evaluation.episodes import simulate
from mec_bench.evaluation.evaluate import EPISODES, bound_for
from mec_bench.evaluation.fingerprint import digest
from mec_bench.evaluation.latency import LatencyTally
from mec_bench.evaluation.policies import is_rule
from mec_bench.runs.provenance import source_digest
from mec_gym.catalog.models import model_of
from mec_gym.catalog.stored import to_dict
from mec_gym.core.config import Config

Result = dict[str, Any]  # JSON data
Report = Callable[[int], object]

STOP_TOLERANCE = 1e-3  # The paper stops a learner once one update moves its weights this little.
_CURVE_POINTS = 14
CURVE_EPISODES = 8
_LONGEST_NAME = 200  # of a job, which is also that of its file


@dataclass(frozen=True)
class Job:
    config: Config

    @cached_property
    def spec(self) -> dict[str, Any]:
        """All that decides the result."""
        values = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        for name in ("labels", "kind", "player"):
            values.pop(name, None)
        if not values.get("source"):
            values.pop("source", None)
        return values | {"config": to_dict(self.config)}

    @cached_property
    def key(self) -> str:
        name = re.sub(r"[^\w.-]", "-", self.title.replace("=", ""), flags=re.ASCII)
        return f"{name[:_LONGEST_NAME]}-{digest(self.spec)}"

    @property
    def title(self) -> str:
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The number that `execute` reports up to."""
        return 0

    @property
    def is_slow(self) -> bool:
        return False

    def execute(self, report: Report) -> Result:
        raise NotImplementedError


@dataclass(frozen=True)
class BoundJob(Job):
    episodes: int = EPISODES  # that policies are scored on
    wanted: int | None = None  # as for `bound_for`

    @property
    def title(self) -> str:
        return f"bound K={self.config.num_devices}"

    @property
    def size(self) -> int:
        return 100

    def execute(self, report: Report) -> Result:
        def progress(share: float) -> None:
            report(round(share * self.size))

        return bound_for(self.config, self.episodes, self.wanted, progress)


@dataclass(frozen=True)
class Run(Job):
    """Trains one agent under one seed, and evaluates it. Make it with `plan`."""

    agent: str
    seed: int
    steps: int
    settings: dict[str, Any]
    episodes: int = EPISODES
    first_seed: int = FIRST_SEED
    curve: bool = False  # Also evaluate on a few episodes as training goes.
    trace: bool = False  # Also record each training step's cost and change of weights (teams).
    latency: bool = False
    labels: dict[str, Any] = field(default_factory=dict)  # columns that tell its row from others
    kind: Any = None  # the agent's class, if it is a user's: a worker has not registered it
    source: str = ""  # a digest of that class's file

    @classmethod
    def plan(
        cls,
        config: Config,
        agent: str,
        seed: int,
        steps: int | None = None,
        settings: dict[str, Any] | None = None,
        **options: Any,
    ) -> "Run":
        """A run with its defaults written out, so that changed defaults make another run."""
        kind = agent_class(agent, config)
        if not is_ours(agent):
            options |= {"kind": kind, "source": source_digest(kind)}
        steps = kind.default_steps(config) if steps is None else steps
        chosen = kind.make_settings(config, (settings or {}) | named_settings(agent), steps)
        return cls(config, agent, seed, steps, vars(chosen), **options)

    def answers(self, request: "Run") -> bool:
        """Whether this run, of other code, is what `request` asks for, under its own defaults."""
        named = ("config", "agent", "seed", "episodes", "first_seed", "curve", "trace", "latency")
        if any(getattr(self, name) != getattr(request, name) for name in named):
            return False
        plain = Run.plan(request.config, request.agent, request.seed)
        same = all(
            request.settings.get(name, value) == value for name, value in self.settings.items()
        )
        return request.steps in (self.steps, plain.steps) and (same or request.has_usual_settings)

    @property
    def has_usual_settings(self) -> bool:
        return self.settings == Run.plan(self.config, self.agent, self.seed, self.steps).settings

    @property
    def title(self) -> str:
        where = self.labels.get("site") or f"K={self.config.num_devices}"
        return f"{self.agent} {where} seed {self.seed}"

    @property
    def size(self) -> int:
        return self.steps

    @property
    def is_slow(self) -> bool:
        return bool(self.kind) or is_deep(self.agent)

    def check_source(self) -> None:
        if self.kind and source_digest(self.kind) not in ("", self.source):
            raise RuntimeError(
                f"the file of {self.agent} differs from the one that this began with"
            )

    def execute(self, report: Report) -> Result:
        self.check_source()
        _warm_up(self.agent, self.config)
        started = time.perf_counter()
        agent = mec_agents.make(self.kind or self.agent, self.config, self.seed, **self.settings)
        watcher = _Watcher(self, agent, report)
        agent.learn(self.steps, watcher)
        seconds = time.perf_counter() - started - watcher.seconds
        if self.curve:
            watcher.sample()
        return self.score(agent) | {
            "seconds": seconds,
            "stops": watcher.stops,
            "curve": list(watcher.curve.items()),
            "trace": watcher.trace,
        }

    def curve_cost(self, agent: mec_agents.Agent) -> float:
        """The agent's present height on its learning curve."""
        episodes = min(CURVE_EPISODES, self.episodes)
        return simulate(agent, self.config, episodes, self.first_seed).mean_cost

    def score(self, agent: mec_agents.Agent) -> Result:
        tally = LatencyTally.wanted(self.config, self.episodes, self.latency)
        result = simulate(agent, self.config, self.episodes, self.first_seed, tally=tally)
        return {
            "knows": agent.knows,
            "is_rule": is_rule(agent),
            "steps": agent.used_steps,
            "tuning_steps": agent.tuning_steps,
            "settings": vars(agent.settings),
            "costs": result.episode_costs.tolist(),
            "discounted_costs": result.episode_discounted_costs.tolist(),
            "late_costs": np.asarray(result.late_costs).tolist(),
            "latency": vars(result.latency) if result.latency else None,
        }


def _warm_up(agent: str, config: Config) -> None:
    """Compile or load the kernels, so that a process's first run is not charged for it."""
    model = model_of(config)
    tiny = model.config(num_devices=1, horizon=2, arrival_prob=0.5)
    name = agent if agent in names() and not is_deep(agent) else "priced-q"
    simulate(mec_agents.make(name, tiny).learn(2), tiny, 1)


class _Watcher:
    """A run's `learn` callback. Its own time is not counted as training."""

    def __init__(self, run: Run, agent: Any, report: Report) -> None:
        self._run = run
        self._agent = agent
        self._report = report
        self.seconds = 0.0
        self.curve: dict[int, float] = {}  # cost by steps
        self.trace: list[list[float | None]] = []  # cost; devices' and server's change of weights
        self.stops: dict[str, int] = {}  # the step at which each member met the paper's stop rule
        self._weights = list[np.ndarray]()
        first = max(run.steps // 500, 1)
        marks = np.geomspace(first, max(run.steps, first), _CURVE_POINTS).round()[:-1]
        # A planner takes far longer to score than to train, so its curve has only its end.
        self._marks = marks.tolist() if run.curve and not agent.is_planner else []

    def sample(self) -> None:
        self.curve[self._agent.steps] = self._run.curve_cost(self._agent)

    def __call__(self, done: int) -> None:
        started = time.perf_counter()
        self._report(done)
        if self._marks and done >= self._marks[0]:
            self._marks = [mark for mark in self._marks if mark > done]
            self.sample()
        if self._run.trace:
            self._follow_weights(done)
        self.seconds += time.perf_counter() - started

    def _follow_weights(self, done: int) -> None:
        members = self._agent.members
        weights = [member.theta for member in members.values()]
        changes = [
            float(np.linalg.norm(new - old) / np.linalg.norm(old)) if old.any() else 1.0
            for new, old in zip(weights, self._weights, strict=False)
        ]
        self._weights = weights
        for name, change in zip(members, changes, strict=False):
            if 0 < change <= STOP_TOLERANCE:  # 0: it made no update in this step
                self.stops.setdefault(name, done)
        if changes:
            *of_devices, of_server = changes
            self.trace.append([self._agent.last_cost, float(np.mean(of_devices)), of_server])
        else:
            self.trace.append([self._agent.last_cost, None, None])

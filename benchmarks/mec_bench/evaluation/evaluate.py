"""Evaluates any policy on the standard episodes."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from mec_agents import Agent, NoBoundError, lower_bound
from mec_agents.bounds import episode_guides, usual_episodes
from mec_agents.core.agent import FORKS
from mec_bench.evaluation import masks, origin, policies
from mec_bench.evaluation.caveats import caveats
from mec_bench.evaluation.episodes import simulate, simulate_wrapped
from mec_bench.evaluation.estimates import floor_of
from mec_bench.evaluation.fingerprint import fingerprint
from mec_bench.evaluation.latency import LatencyTally
from mec_bench.evaluation.moving import moved
from mec_bench.evaluation.result import Evaluation
from mec_bench.evaluation.sites import site_if_named
from mec_bench.output.console import progress_of
from mec_gym.catalog.models import model_of
from mec_gym.catalog.scenarios import scenario_name
from mec_gym.core.config import Config
from mec_gym.core.spaces import Spaces
from mec_gym.envs.view import configuration
from mec_gym.util import checks

EPISODES = 100
MAX_EPISODES = 10**7
_NO_EFFECT = ("render_mode", "shared_reward", "track_tasks", "threads")  # on a score


def bound_for(
    config: Config, episodes: int, wanted: int | None, progress: Callable[[float], object]
) -> dict[str, Any]:
    """The bound as plain data; or a `cost` of None, and the `reason`.

    Policies are scored on `episodes`. A bound for single episodes takes `wanted` of them, and has
    `guides` to the rest.
    """
    if wanted == 0:
        return {"cost": None, "reason": "no bound was asked for"}
    try:
        count = min(wanted or usual_episodes(config) or episodes, episodes)
        bound = vars(lower_bound(config, episodes=count, progress=progress))
    except NoBoundError as error:
        return {"cost": None, "reason": str(error)}
    if "episode_costs" in bound and count < episodes:
        return bound | {"guides": episode_guides(config, episodes)}
    return bound


def _with_bound(result: Evaluation, config: Config, wanted: int | None) -> Evaluation:
    costs = result.episode_costs
    with progress_of("lower bound") as progress:
        bound = bound_for(config, len(costs), wanted, progress)
    cautions = (*result.caveats, *caveats(config, bound, costs, result.late_costs))
    result = replace(result, caveats=cautions)
    if "episode_costs" not in bound:
        return replace(result, bound=bound["cost"], no_bound_reason=bound.get("reason"))
    known = np.array(bound["episode_costs"])
    guides = np.array(bound["guides"]) if "guides" in bound else None
    floor = floor_of(bound["cost"], known, guides, costs[None])
    return replace(result, bound=floor.mean, episode_bounds=known, episode_guides=guides)


def _check_form(made: origin.Origin, **asked: Any) -> None:
    for name, value in asked.items():
        if value is not None and getattr(made, name) not in (None, value):
            raise ValueError(
                f"the policy acts with {name}={getattr(made, name)!r}, not {value!r}; leave it out"
            )


def _spaces(
    policy: Any, config: Config, made: origin.Origin, actions: str | None, devices_only: bool | None
) -> Spaces:
    """The form of the actions: the one that was asked for, or the policy's own."""
    _check_form(made, actions=actions, devices_only=devices_only)
    alone = bool(made.devices_only if devices_only is None else devices_only)
    form = actions or made.actions or origin.form_that_fits(policy, config, alone)
    return model_of(config).spaces(config, form, alone)


def evaluate(
    policy: Any,
    config: Any = None,
    *,
    episodes: int = EPISODES,
    batched: bool | None = None,
    latency: bool = False,
    deadline: float | None = None,
    tasks_csv: str | PathLike[str] | None = None,
    bound_episodes: int | None = None,
    env: Any = None,
    scenario: str | PathLike[str] | None = None,
    actions: str | None = None,
    devices_only: bool | None = None,
    **fields: Any,
) -> Evaluation:
    """Run a policy on the standard episodes, which no agent here trains on.

    Args:
        policy: An `Agent`; a Stable-Baselines3 model; a callable, a torch module or anything with
            `predict`; or a dict of such policies, one for each PettingZoo agent. A central
            policy with an argument named `fork` is handed that method of the environment.
        config: A configuration, a scenario or a test site's name. By default the policy's own, or
            else ``"paper"``.
        episodes: How many; two or more.
        batched: Pass the policy many episodes' observations at once, which is much faster. By
            default only our agents and SB3 models get that; others see one episode after another.
        latency: Also follow every task, and fill in `Evaluation.latency`.
        deadline: Seconds that a task may take. Implies `latency`.
        tasks_csv: A file for one row per task. Implies `latency`.
        bound_episodes: On how many of the episodes the split model's bound is computed; by default
            a few. 0 leaves out the bound of any model.
        env: An environment behind your own wrappers. The policy plays a copy of it.
        scenario: A scenario's or a test site's name, or a TOML file, in place of `config`.
        actions: The form of the actions, as for the environments.
        devices_only: As for the environments. A single policy is then one device's, and all of
            them use it.
        **fields: Fields of the configuration to change.
    """
    if env is None and hasattr(config, "unwrapped"):  # as SB3's evaluate_policy takes it
        env = config
        config = None
    made = origin.of_policy(policy) if env is None else origin.of_env(env)
    if config is None and scenario is None:
        config = made.config
        if config is None and origin.is_sb3(policy):
            warnings.warn(
                "the model does not say what it was trained on; taking 'paper'", stacklevel=2
            )
    fields = {name: value for name, value in fields.items() if name not in _NO_EFFECT}
    config = configuration(*site_if_named(config, scenario), fields)
    cautions = origin.unscored_changes(policy) if made.env is None else []
    policy, said = moved(policy, config)
    cautions += said
    if policies.is_planner(policy):
        cautions.append(f"the policy is a planner, which is given {FORKS}")
    if isinstance(policy, Agent):
        _check_form(origin.of_policy(policy), actions=made.actions)
    spaces = _spaces(policy, config, made, actions, devices_only)
    episodes = checks.whole("episodes", episodes, 2, MAX_EPISODES)
    if bound_episodes is not None:
        bound_episodes = checks.whole("bound_episodes", bound_episodes, 0)
    if deadline is not None:
        deadline = checks.number("deadline", deadline, 0.0, 1e18)
    asked = checks.flag("latency", latency) or deadline is not None or tasks_csv is not None
    with ExitStack() as stack:
        tally = LatencyTally.wanted(config, episodes, asked, deadline)
        if tally is not None and tasks_csv is not None:
            tally.write_to(stack, tasks_csv)
        if made.env is not None:
            result = simulate_wrapped(policy, made.env, config, episodes, tally)
        else:
            batched = policies.takes_batches(policy) if batched is None else batched
            result = simulate(policy, config, episodes, spaces=spaces, batched=batched, tally=tally)
            if policies.takes(policy, masks.KEYWORD):
                cautions.append(masks.MISSING)
    where = scenario_name(config)
    if spaces.actions != model_of(config).action_forms[0]:
        where += f" (actions={spaces.actions!r})"
    result = replace(
        result,
        scenario=where,
        caveats=(*cautions, *result.caveats),
        fingerprint=fingerprint(config),
        is_rule=policies.is_rule(policy),
    )
    return _with_bound(result, config, bound_episodes)

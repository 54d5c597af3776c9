"""What each command does with its arguments. Slow imports wait for the command that needs them."""

import importlib.util
import os
import re
import warnings
import zipfile
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mec_agents
import mec_bench
from mec_agents import Agent, ready
from mec_agents.registry import agent_class, compared, is_deep, is_ours, named_settings, names
from mec_bench.cli import export as export_command
from mec_bench.cli import profile as profile_command
from mec_bench.cli import servers as server_commands
from mec_bench.cli import trace as trace_command
from mec_bench.evaluation.moving import moved_agent
from mec_bench.evaluation.sites import site_if_named
from mec_bench.output.console import note, progress_of
from mec_bench.report.evaluation import print_evaluation
from mec_bench.runs.experiment import Launch
from mec_gym.catalog.models import MODELS, model_of
from mec_gym.catalog.scenarios import resolve
from mec_gym.catalog.toml import parse_value
from mec_gym.core.config import Config
from mec_gym.envs.view import configuration

_PRETRAINED = "pretrained:"


def _pairs(texts: Sequence[str]) -> dict[str, Any]:
    """NAME=VALUE arguments. A value is TOML, or else plain text."""
    values = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"{text!r} must have the form NAME=VALUE")
        values[name.strip()] = parse_value(value)
    return values


def _config(args: Namespace, saved: Config | None = None, **more: Any) -> Config:
    return configuration(*site_if_named(args.config or saved), _pairs(args.set) | more)


def _launch(args: Namespace) -> Launch:
    return Launch(
        args.out, args.workers, args.ray, args.line, getattr(args, "bound_episodes", None)
    )


def _file(text: str) -> Path:
    """A saved agent's file, from its path or from ``pretrained:STEM``."""
    if text.startswith(_PRETRAINED) and not Path(text).exists():
        return ready.by_stem(text.removeprefix(_PRETRAINED)).path
    return Path(text)


def _saved_file(agent: str) -> Path | None:
    """The file that the argument stands for, or None if it is a name or ``module:Class``."""
    path = Path(agent)
    could_be_class = re.fullmatch(r"[\w.]+:\w+", agent) and not path.exists()
    if agent.startswith(_PRETRAINED):
        is_users_class = could_be_class and importlib.util.find_spec("pretrained")
        return None if is_users_class else _file(agent)
    could_be_file = path.exists() or path.suffix or len(path.parts) > 1
    if is_ours(agent) or could_be_class or not could_be_file:
        return None
    if path.suffix == ".py" and not zipfile.is_zipfile(path):
        raise ValueError(
            f"{agent} is Python source, not a saved agent; name a subclass of mec_agents.Agent in "
            f"it, as {path.stem}:Class"
        )
    return path


def _check_writable(path: Path) -> None:
    """Find out before the work is done, not after."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give a file name")
    if path.exists() and not os.access(path, os.W_OK):
        raise ValueError(f"{path} is read-only; give another file name")
    if path.exists() and not path.is_file():  # A pipe or a device is written where it is.
        return
    parent = next(folder for folder in path.resolve().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise ValueError(f"cannot write {path}: {parent} is not a writable folder")


def _learn(agent: Agent, steps: int | None = None) -> Agent:
    steps = agent.default_steps(agent.config) if steps is None else steps
    with progress_of(agent.name, steps) as progress:
        return agent.learn(steps, lambda done: progress(done / steps))


def _player(args: Namespace) -> tuple[Agent, Config]:
    path = _saved_file(args.agent)
    if path is None:
        config = _config(args)
        agent = mec_agents.make(args.agent, config)
        if is_deep(args.agent):
            trained = [_PRETRAINED + own.stem for own in ready.RECIPES if own.agent == args.agent]
            note(f"Training {args.agent} first. These need no training: {', '.join(trained)}.")
        return _learn(agent), config
    agent = mec_agents.load(path)
    return agent, _config(args, agent.config)


def _saved(arguments: Sequence[str]) -> tuple[dict[str, list[Path]], list[str]]:
    """The files for each name, from FILE and NAME=FILE arguments; and the other arguments."""
    files: dict[str, list[Path]] = {}
    others = []
    for text in arguments:
        name, _, path = text.partition("=")
        if name and path and not is_ours(text) and not Path(text).exists():
            files.setdefault(name, []).append(_file(path))
        elif file := _saved_file(text):
            files.setdefault(text, []).append(file)
        else:
            others.append(text)
    for name in files:
        if is_ours(name) or name in others:
            raise ValueError(f"{name!r} is an agent's name; give the saved one another")
    return files, others


def _plan(
    args: Namespace, default: Sequence[str], trained: Sequence[str] | None = None
) -> tuple[list[str], int, dict[str, int], int]:
    """The agents, seeds, steps and episodes of an experiment. `trained` stands for ``--agents``."""
    named = args.agents if trained is None else trained
    agents = list(dict.fromkeys(named if args.agents else default))
    given: dict[str, int] = dict(args.steps)
    steps = {name: given[""] for name in agents if "" in given}
    given.pop("", None)
    for name in given:
        if name not in agents:
            raise ValueError(f"--steps names {name!r}, which is not among: {', '.join(agents)}")
    return agents, args.seeds, steps | given, args.episodes


def train(args: Namespace) -> None:
    path = _saved_file(args.agent)
    if path is None:
        config = _config(args)
        kind = agent_class(args.agent, config)
        given = _pairs(args.settings) | named_settings(args.agent)
        settings = kind.make_settings(config, given, args.steps)
        agent = mec_agents.make(args.agent, config, args.seed or 0, **vars(settings))
    elif args.settings or args.seed is not None:
        raise ValueError("a saved agent keeps its seed and settings; leave those flags out")
    else:
        agent = mec_agents.load(path)
        if args.config or args.set:
            agent = mec_agents.load(path, _config(args, agent.config))
    out = args.out or Path("runs", f"{agent.name.replace(':', '-')}.npz")
    _check_writable(out)
    if out.is_file() and not args.force:
        raise ValueError(f"{out} exists; choose another --out, or pass --force to replace it")
    _learn(agent, args.steps).save(out)
    print(f"Saved {agent.name}, trained for {agent.used_steps:,} steps, to {out}")


def evaluate(args: Namespace) -> None:
    if args.tasks_csv:
        _check_writable(args.tasks_csv)
    agent, config = _player(args)
    options = {
        name: getattr(args, name)
        for name in ("episodes", "latency", "deadline", "tasks_csv", "bound_episodes")
    }
    print_evaluation(agent.name, mec_bench.evaluate(agent, config, **options))


def compare(args: Namespace) -> None:
    from mec_bench.studies import compare as study

    saved, trained = _saved(args.agents or [])
    for name, _ in args.steps:
        if name in saved:
            raise ValueError(f"--steps names {name!r}, which is saved and is not trained again")
    first = next((mec_agents.load(paths[0]).config for paths in saved.values()), None)
    config = _config(args, first)
    chosen = compared(config)
    deep = [name for name in chosen if is_deep(name)]
    default = [name for name in chosen if name not in deep]
    if importlib.util.find_spec("stable_baselines3"):
        default += deep
    elif not args.agents:
        note(f"Leaving out {', '.join(deep)}: they need the extra mec-gym[sb3].")
    study.compare(config, *_plan(args, default, trained), args.latency, _launch(args), saved)


def benchmark(args: Namespace) -> None:
    from mec_bench.studies import benchmark as study

    files = [file for agent in args.agent if (file := _saved_file(agent))]
    if len(args.agent) > max(len(files), 1):
        raise ValueError("give one agent, or the files of one agent's training seeds")
    request = study.Request(args.agent[0], files, args.track, args.seeds, args.steps)
    study.benchmark(request, args.sites, _launch(args))


def sweep(args: Namespace) -> None:
    from mec_bench.studies import sweep as study

    configs = {}
    for text in args.values:
        value = parse_value(text)
        label = value if type(value) in (int, float) else text
        with warnings.catch_warnings():
            # The sweep is refused if that is so at all values, and otherwise the table says it.
            warnings.filterwarnings("ignore", f"{re.escape(args.field)} has no effect")
            configs[label] = _config(args, **{args.field: value})
    plan = _plan(args, ["priced-q", "local"])
    study.sweep(args.field, configs, *plan, args.latency, _launch(args))


def bound(args: Namespace) -> None:
    if args.search:
        from mec_bench.studies import hindsight

        hindsight.looseness(_config(args))
        return
    config = _config(args)
    with progress_of("lower bound") as progress:
        result = mec_agents.lower_bound(config, episodes=args.episodes, progress=progress)
    print(f"lower bound      {result.cost:.6g} per step")
    if isinstance(result, mec_agents.EpisodeBound):
        print(f"by episode       {', '.join(f'{cost:.6g}' for cost in result.episode_costs)}")
        print("It knows the future and is loose, so no policy reaches it; see --search.")
        for assumption in model_of(config).assumptions(config):
            print(f"Caution: {assumption}.")
        return
    print(f"price            {result.price:.4g} per task sent")
    print(f"numerical error  {result.error:.2g} (the exact bound may be this much higher)")


def watch(args: Namespace) -> None:
    from mec_bench.studies import watch as study

    if args.gif is not None:
        _check_writable(args.gif)
    agent, config = _player(args)
    agent, cautions = moved_agent(agent, config)
    for caution in cautions:
        note(f"Caution: {caution}.")
    if args.gif is None:
        study.play(agent, config, args.blocks, args.episode, args.text)
    else:
        study.save_gif(agent, config, args.blocks, args.episode, args.gif)
        print(f"Saved {args.gif}")


def reproduce(args: Namespace) -> None:
    from mec_bench.studies import reproduce as study

    study.reproduce(study.QUICK if args.quick else study.FULL, _launch(args))


def leaderboard(args: Namespace) -> None:
    from mec_bench.studies import published as study

    every = names(resolve(None, default=MODELS[args.model]))
    agents = [name for name in every if name not in study.TOO_SLOW]
    study.leaderboard(args.model, *_plan(args, agents), _launch(args))


def cuts(args: Namespace) -> None:
    from mec_bench.studies import cuts as study

    study.cuts(args.seeds, _launch(args))


def robustness(args: Namespace) -> None:
    from mec_bench.studies import published as study

    study.robustness(*_plan(args, study.ROBUSTNESS_AGENTS), _launch(args))


def pretrain(args: Namespace) -> None:
    from mec_bench.studies import pretrain as study

    study.pretrain(args.files, args.out, args.steps, args.workers, args.seeds)


def tune(args: Namespace) -> None:
    from mec_bench.studies import tuning as study

    study.tune(args.agent, _config(args), args.steps, _launch(args))


def profile(args: Namespace) -> None:
    profile_command.run(args)


def export(args: Namespace) -> None:
    export_command.run(args)


def fit(args: Namespace) -> None:
    server_commands.run_fit(args)


def validate(args: Namespace) -> None:
    path = _saved_file(args.agent)
    saved = mec_agents.load(path) if path else None
    config = _config(args, saved.config if saved else None)
    if saved is None:
        agent_class(args.agent, config)
    else:
        moved_agent(saved, config)

    def agent_for(calibrated: Config) -> Agent:
        if saved is None:
            return _learn(mec_agents.make(args.agent, calibrated))
        return moved_agent(saved, calibrated)[0]

    server_commands.run_validate(args, config, agent_for)


def trace(args: Namespace) -> None:
    trace_command.run(args)


def speed(args: Namespace) -> None:
    from mec_bench.studies.speed import report as study

    if args.out:
        _check_writable(args.out)
    study.speed(args.quick, args.out)

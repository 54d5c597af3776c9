"""The command line's arguments."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import mec_gym
from mec_agents.registry import names
from mec_bench.cli import export, profile, servers, trace
from mec_bench.evaluation.evaluate import EPISODES, MAX_EPISODES
from mec_gym.catalog.models import DEFAULT, MODELS, SCENARIOS


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # A new flag would break an abbreviation.

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _count(low: int, high: int = 10**12) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            if low <= (value := float(text)) <= high and value.is_integer():
                return int(value)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {low} to {high:,}")

    return parse


def _steps(text: str) -> tuple[str, int]:
    agent, _, count = text.rpartition("=")
    return agent, _count(0)(count)


def _add_config(parser: argparse.ArgumentParser, default: str = "paper") -> None:
    parser.add_argument(
        "--config",
        "--scenario",
        metavar="SCENARIO",
        help=f"{', '.join(SCENARIOS)}, a test site or a TOML file (default: {default})",
    )
    parser.add_argument(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="FIELD=VALUE",
        help="change the configuration's fields, such as num_devices=20",
    )


def _add_launch(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="where results go (default: a folder under runs/)"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=_count(1, 4096), help="processes (default: one a core)")
    where.add_argument("--ray", metavar="ADDRESS", help="run on this Ray cluster")


def _add_episodes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--episodes",
        type=_count(2, MAX_EPISODES),
        default=EPISODES,
        help="evaluation episodes (default: %(default)s)",
    )
    parser.add_argument(
        "--bound-episodes",
        type=_count(0, MAX_EPISODES),
        metavar="N",
        help="of those, how many the split model's bound takes (default: a few); 0 for no bound",
    )


def _add_seeds(parser: argparse.ArgumentParser, default: int) -> None:
    parser.add_argument(
        "--seeds",
        type=_count(1, 10_000),
        default=default,
        help="for each agent (default: %(default)s)",
    )


def _add_runs(parser: argparse.ArgumentParser, agents: str, seeds: int, more: str = "") -> None:
    kinds = f"names, cut:NAME for one fixed cut, or module:Class for your own{more}"
    parser.add_argument(
        "--agents",
        nargs="+",
        metavar="AGENT",
        help=f"{kinds} (default: {agents})",
    )
    _add_seeds(parser, seeds)
    parser.add_argument(
        "--steps",
        nargs="+",
        action="extend",
        default=[],
        type=_steps,
        metavar="[AGENT=]N",
        help="training steps, for all agents or for one (default: each agent's standard budget)",
    )
    _add_episodes(parser)
    _add_launch(parser)


def _add_player(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "agent",
        help="a saved agent's file, one such as pretrained:dqn-paper, or a name to train first",
    )
    _add_config(parser, "a saved agent's own, or paper")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mec-gym",
        description="Train and measure policies that offload DNN tasks to an edge server.",
        epilog=f"Agents: {', '.join(names())}.",
    )
    parser.add_argument("--version", action="version", version=mec_gym.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=summary, description=summary)
        own.add_argument(
            "--import",
            action="append",
            default=[],
            dest="modules",
            metavar="MODULE",
            help="import this first: it registers an agent, or defines a saved one's class",
        )
        return own

    train = command("train", "train one agent and save it")
    train.add_argument("agent", help=f"one of {', '.join(names())}; or a saved agent, to go on")
    _add_config(train)
    train.add_argument("--steps", type=_count(0), help="default: the standard budget")
    train.add_argument("--seed", type=_count(0), help="default: 0")
    train.add_argument(
        "--settings",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="change the agent's hyperparameters",
    )
    train.add_argument("--out", type=Path, metavar="FILE", help="default: runs/AGENT.npz")
    train.add_argument("--force", action="store_true", help="replace FILE if it exists")

    evaluate = command("evaluate", "measure an agent's cost, gap to the bound, and latency")
    _add_player(evaluate)
    _add_episodes(evaluate)
    evaluate.add_argument("--latency", action="store_true", help="follow every task")
    evaluate.add_argument("--deadline", type=float, metavar="SECONDS", help="count late tasks")
    evaluate.add_argument("--tasks-csv", type=Path, metavar="FILE", help="write a row per task")

    compare = command("compare", "train several agents and evaluate them on the same episodes")
    _add_config(compare, "the first saved agent's own, or paper")
    _add_runs(
        compare,
        "a few of the model's own, with deep ones if installed",
        seeds=1,
        more="; also a saved agent's FILE, or NAME=FILE for each of its seeds",
    )
    compare.add_argument("--latency", action="store_true", help="also report task latency")

    benchmark = command("benchmark", "score an agent on the split model's test sites")
    benchmark.add_argument(
        "agent",
        nargs="+",
        help="a name, module:Class, or a saved agent's file for each of its training seeds",
    )
    benchmark.add_argument(
        "--track",
        choices=("general", "each"),
        help="one policy for all sites, or training on each (default: general, if it is ready)",
    )
    benchmark.add_argument("--sites", nargs="+", metavar="SITE", help="only these (default: all)")
    benchmark.add_argument("--seeds", type=_count(1, 10_000), help="to train with (default: 5)")
    benchmark.add_argument("--steps", type=_count(1), help="default: the standard budget")
    _add_launch(benchmark)

    sweep = command("sweep", "vary one field, and compare some agents at each value")
    sweep.add_argument("field", help="such as num_devices")
    sweep.add_argument("values", nargs="+", metavar="VALUE")
    _add_config(sweep)
    _add_runs(sweep, "priced-q local", seeds=1)
    sweep.add_argument("--latency", action="store_true", help="also report task latency")

    bound = command("bound", "print the lower bound on the cost per step")
    _add_config(bound)
    bound.add_argument(
        "--episodes", type=_count(1, MAX_EPISODES), help="for the split model (default: a few)"
    )
    bound.add_argument(
        "--search", action="store_true", help="measure how loose the split model's bound is"
    )

    watch = command("watch", "play an agent, or save a GIF of it")
    _add_player(watch)
    watch.add_argument(
        "--steps", "--blocks", dest="blocks", type=_count(1), default=60, help="default: 60"
    )
    watch.add_argument("--episode", type=_count(0), default=0, help="which standard episode")
    form = watch.add_mutually_exclusive_group()
    form.add_argument("--gif", type=Path, metavar="FILE", help="save instead of playing")
    form.add_argument("--text", action="store_true", help="play in the terminal")

    reproduce = command("reproduce", "run the paper's experiments")
    reproduce.add_argument("--quick", action="store_true", help="fewer points, seeds and steps")
    _add_launch(reproduce)

    leaderboard = command("leaderboard", "rank all agents on the standard scenarios")
    leaderboard.add_argument(
        "--model", choices=MODELS, default=DEFAULT.name, help="default: %(default)s"
    )
    _add_runs(leaderboard, "all but rollout", seeds=5)
    cuts = command("cuts", "plot the cuts that each bundled network gets, against bandwidth")
    _add_seeds(cuts, 5)
    _add_launch(cuts)
    robustness = command("robustness", "compare agents under correlated fading and bursts")
    _add_runs(robustness, "priced-q lyapunov dqn", seeds=5)

    pretrain = command("pretrain", "train the agents that ship with the package again")
    pretrain.add_argument("files", nargs="*", metavar="NAME", help="only these (default: all)")
    pretrain.add_argument("--out", type=Path, default=Path("runs/pretrained"), metavar="DIR")
    pretrain.add_argument("--steps", type=_count(1), help="default: each agent's own budget")
    _add_seeds(pretrain, 1)
    pretrain.add_argument("--workers", type=_count(1, 4096), help="processes (default: one a core)")

    tune = command("tune", "repeat the search behind an agent's default settings")
    tune.add_argument("agent", help="paper-q, or a deep agent")
    _add_config(tune)
    tune.add_argument("--steps", type=_count(1), help="default: the search's own")
    _add_launch(tune)

    profile.add_arguments(command("profile", "list and plot where a DNN can be cut"))
    export.add_arguments(command("export", "cut an ONNX model into two halves that run"))
    servers.add_fit_arguments(command("fit", "fit a server's batching to its measured times"))
    validate = command("validate", "play an episode on a real server, beside its simulation")
    _add_player(validate)
    servers.add_validate_arguments(validate)

    trace.add_arguments(command("trace", "show and plot what is understood of a log"))

    speed = command("speed", "measure simulation speed")
    speed.add_argument("--quick", action="store_true", help="shorter, noisier timings")
    speed.add_argument("--out", type=Path, metavar="FILE", help="also write the figures as JSON")
    return parser

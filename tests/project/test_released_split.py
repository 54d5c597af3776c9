"""What version 0.2.0 wrote still opens, plays and acts as it did, and its names are all there."""

import inspect
import json
import pickle
import pkgutil
import shutil

import gymnasium
import numpy as np
import pytest

import mec_agents
import mec_gym
from helpers import ROOT, read_csv
from mec_bench.cli.arguments import make_parser

V2 = ROOT / "tests/data/v2"
CONFIGS = pickle.loads((V2 / "configs.pickle").read_bytes())
TRAJECTORIES = dict(np.load(V2 / "trajectories.npz"))
ACTIONS = dict(np.load(V2 / "actions.npz"))
SURFACE = json.loads((V2 / "surface.json").read_text())
PLAYS = [key.removesuffix(".actions") for key in TRAJECTORIES if key.endswith(".actions")]
AGENTS = [key for key in ACTIONS if not key.endswith(".observations")]
INFO_KEYS = [
    *("cost", "task_seconds", "arrived", "finished", "dropped"),
    *("device_cpu_joules", "radio_joules", "server_joules"),
]


@pytest.mark.parametrize("play", PLAYS)
def test_split_trajectories(play):
    name, form = play.split(".")
    env = gymnasium.make("MecSplit-v0", config=CONFIGS[name], actions=form, track_tasks=True)
    steps = []
    for seed, actions in zip((7, None), np.split(TRAJECTORIES[f"{play}.actions"], 2), strict=True):
        env.reset(seed=seed)
        steps += [env.step(action.astype(env.action_space.dtype)) for action in actions]
    recorded = TRAJECTORIES[f"{play}.observations"]
    observations = [step[0][-recorded.shape[1] :] for step in steps]
    np.testing.assert_allclose(observations, recorded, rtol=1e-6, atol=1e-9)
    totals = [[step[1], *(step[4][key] for key in INFO_KEYS)] for step in steps]
    np.testing.assert_allclose(totals, TRAJECTORIES[f"{play}.totals"], rtol=1e-11)
    log = env.unwrapped.tasks()
    for key, column in TRAJECTORIES.items():
        if key.startswith(f"{play}.tasks."):
            found = getattr(log, key.rpartition(".")[2])[: len(column)]
            assert found.dtype == column.dtype
            np.testing.assert_allclose(found, column, rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("key", AGENTS)
def test_agents_act_as_they_did_and_go_on_learning(key):
    agent = mec_agents.load(V2 / f"{key}.npz")
    actions, _ = agent.predict(ACTIONS[key.split(".")[0] + ".observations"])
    np.testing.assert_allclose(actions, ACTIONS[key], atol=1e-5)
    before = agent.steps
    assert agent.learn(64).steps >= before + 64 * bool(before)


def test_a_split_scenario():
    assert mec_gym.load_scenario(V2 / "scenario.toml") == CONFIGS["small"]


@pytest.mark.parametrize("name", ["cameras", "crowd", "street"])
def test_a_stored_scenario_is_still_the_named_one(name):
    assert {CONFIGS[name]} == {mec_gym.load_scenario(name, horizon=40)}


def test_a_network_csv():
    network = mec_gym.load_network(V2 / "network.csv")
    assert network == CONFIGS["small"].network[1]
    assert network.names[1] == "=stem, early"
    assert network.server_seconds == (0, 0.001, 0.0015, 0.004)


def test_pickled_results():
    results = pickle.loads((V2 / "results.pickle").read_bytes())
    evaluation = results["evaluation"]
    assert f"{evaluation.mean_cost:.5g}" in str(evaluation)
    assert evaluation.gap == pytest.approx(evaluation.mean_cost / results["bound"].cost - 1)
    assert results["state"].channel_gain.shape == (5, 4)
    assert "cpu_wait_s" in repr(results["tasks"])
    assert results["network"].reduced(3).macs[-1] == 9e8


def test_the_split_bound_is_what_it_was():
    then = pickle.loads((V2 / "results.pickle").read_bytes())["bound"]
    now = mec_agents.lower_bound(CONFIGS["small"], episodes=3)
    np.testing.assert_allclose(now.episode_costs, then.episode_costs, rtol=1e-3)


def test_a_split_experiment_opens(cli):
    shutil.copytree(V2 / "experiment", "experiment")
    shutil.copy(V2 / "scenario.toml", ".")
    status, out, err = cli(
        "compare --agents greedy priced-q --steps 50 --episodes 3 --config scenario.toml "
        "--out experiment --workers 1"
    )
    assert status == 0
    assert "3 of 3 jobs are done" in err
    for row in read_csv(V2 / "experiment/results.csv"):
        assert f"{float(row['mean_cost']):.5g}" in out


def test_public_names_keep_their_arguments():
    for name, then in SURFACE["names"].items():
        found = pkgutil.resolve_name(name)
        if not then:
            continue
        now = [[own.name, own.kind.name] for own in inspect.signature(found).parameters.values()]
        positional = [own for own in then if own[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert [own for own in then if own not in now] == [], name


def test_commands_keep_their_flags():
    commands = next(action for action in make_parser()._actions if action.dest == "command")
    for name, flags in SURFACE["flags"].items():
        assert set(flags) <= set(commands.choices[name]._option_string_actions), name

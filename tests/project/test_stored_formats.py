"""What released versions wrote must keep opening."""

import json
import shutil

import numpy as np
import pytest

import mec_agents
import mec_gym
from helpers import ROOT, read_csv

V1 = ROOT / "tests/data/v1"
RECORDED = json.loads((V1 / "actions.json").read_text())


@pytest.mark.parametrize("name", RECORDED["actions"])
def test_agents_act_as_they_did_and_go_on_learning(name):
    agent = mec_agents.load(V1 / f"{name}.npz")
    actions, _ = agent.predict(RECORDED["observations"])
    np.testing.assert_allclose(actions, RECORDED["actions"][name], atol=1e-5)
    assert agent.learn(64).steps == (0 if name == "optimal" else 128)


def test_a_saved_q_agent_keeps_its_objective():
    settings = mec_agents.load(V1 / "priced-q.npz").settings
    assert (settings.long_run, settings.follows_arrivals, settings.longest_rest) == (
        False,
        False,
        1,
    )


def test_a_scenario():
    assert mec_gym.load_scenario(V1 / "scenario.toml") == mec_gym.load_scenario(
        "handset",
        num_devices=2,
        channel_source=mec_gym.ChannelTrace([10, 20], [0, 1], fading=True),
        arrival_source=mec_gym.BurstyArrivals(ratio=2),
    )


def test_an_experiment_resumes_to_the_same_table(cli):
    shutil.copytree(V1 / "experiment", "a")
    line = "compare --agents local --steps 20 --episodes 2 --config a/config.toml --out a"
    status, out, err = cli(line)
    assert status == 0
    assert "2 of 2 jobs are done" in err
    assert "22.028" in out
    assert "made by mec-gym 0.1.0" in out
    assert read_csv("a/results.csv") == read_csv(V1 / "experiment/results.csv")

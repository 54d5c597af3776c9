"""Programs, pickles and specs that were written against version 0.1.0 still work."""

import json
import pickle
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import mec_agents
import mec_gym
from helpers import ROOT, run_examples

V1 = ROOT / "tests/data/v1"
CONFIGS = pickle.loads((V1 / "configs.pickle").read_bytes())
EXAMPLES = json.loads((V1 / "examples.json").read_text())


@pytest.mark.parametrize("name", CONFIGS)
def test_pickled_configurations_give_the_same_trajectories(name):
    env = gymnasium.make("MecCentral-v0", config=CONFIGS[name], track_tasks=True)
    recorded, steps = np.load(V1 / "trajectories.npz"), []
    for seed, actions in zip((7, None), recorded[f"{name}.actions"], strict=True):
        env.reset(seed=seed)
        steps += [env.step(action) for action in actions]
    found = {
        "observations": [step[0][-17:] for step in steps],
        "rewards": [step[1] for step in steps],
        "latencies": env.unwrapped.tasks().latency_s[:100],
    }
    for part, values in found.items():
        tolerance = 1e-6 if part == "observations" else 1e-12
        np.testing.assert_allclose(values, recorded[f"{name}.{part}"], rtol=tolerance)


def test_pickled_results_open_in_a_fresh_process():
    assert CONFIGS["paper"] == mec_gym.MecConfig(horizon=30)
    script = "import pickle, sys; print(*pickle.load(open(sys.argv[1], 'rb')).values())"
    words = [sys.executable, "-c", script, V1 / "results.pickle"]
    out = subprocess.run(words, check=True, capture_output=True, text=True).stdout
    for part in ("cost per step 16.512", "Bound(cost=17.519", "MecState(", "TaskLog("):
        assert part in out


def test_a_saved_spec_makes_its_environments():
    spec = EnvSpec.from_json((V1 / "spec.json").read_text())
    expected = mec_gym.load_scenario("handset", num_devices=2)
    assert gymnasium.make(spec).unwrapped.config == expected
    assert gymnasium.make_vec(spec, 2).config == expected


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_of_its_docs_run(page, cli):
    run_examples(EXAMPLES[page], cli)


def test_a_subclass_of_agent_with_its_hooks(tmp_path):
    class Old(mec_agents.Agent):
        name, level = "old", 0.0

        def _learn(self, steps, callback):
            self.level, self.steps = 0.5, steps

        def _act(self, observations, deterministic):
            return np.full((len(observations), 9), self.level)

        def _arrays(self):
            return {"level": np.array(self.level)}

        def _restore(self, arrays):
            self.level = float(arrays["level"])

    Old(mec_gym.MecConfig(), 0, mec_agents.Settings()).learn(3).save(tmp_path / "a")
    assert mec_agents.load(tmp_path / "a").predict(np.zeros(33))[0].tolist() == [0.5] * 9

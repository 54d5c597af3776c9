from pathlib import Path

import pytest

import mec_agents
import mec_bench
from helpers import read_csv
from mec_agents import ready
from mec_bench.evaluation.episodes import simulate
from mec_bench.runs.jobs import Run
from mec_gym import load_scenario

ON_A_LEADERBOARD = [recipe for recipe in ready.RECIPES if recipe.scenario]


def stem(recipe):
    return recipe.stem


def test_the_files_are_the_recipes_and_are_small():
    files = set(ready.FOLDER.glob("*.npz"))
    assert files == {recipe.path for recipe in ready.RECIPES}
    assert sum(path.stat().st_size for path in files) < 3e6


@pytest.mark.parametrize("recipe", ready.RECIPES, ids=stem)
def test_a_file_has_todays_settings_and_its_whole_budget(recipe):
    agent = mec_agents.pretrained(recipe.agent, recipe.scenario)
    config = load_scenario(recipe.scenario or "cameras")
    run = Run.plan(config, recipe.agent, 0, recipe.steps, recipe.settings)
    assert (agent.name, agent.config, agent.seed) == (recipe.agent, config, 0)
    assert vars(agent.settings) == run.settings
    assert agent.steps >= run.steps


@pytest.mark.parametrize("recipe", ON_A_LEADERBOARD, ids=stem)
def test_it_is_the_leaderboards_first_seed(recipe):
    agent = mec_agents.pretrained(recipe.agent, recipe.scenario)
    first, *_ = mec_bench.published_runs(recipe.agent, recipe.scenario, episodes=2)
    # Another processor may round a close choice the other way, and the episode then goes otherwise.
    assert simulate(agent, agent.config, 2).mean_cost == pytest.approx(first.mean_cost, rel=0.02)


def test_the_command_makes_a_file_that_can_go_on_learning(cli):
    line = "pretrain dqn-paper --workers 1 --out a"
    assert cli(f"{line} --steps 2000")[0] == 0
    agent = mec_agents.load("a/dqn-paper.npz")
    assert not agent.model.policy.optimizer.state
    assert agent.learn(4000).model.policy.optimizer.state
    assert "Keeping" in cli(f"{line} --steps 100 --seeds 2")[2]
    assert mec_agents.load("a/dqn-paper.npz").used_steps >= 2000
    assert mec_agents.load("a/dqn-paper-seed1.npz").seed == 1


def test_the_command_gives_the_general_agent_its_own_settings(cli):
    assert cli("pretrain credit-ppo-general --steps 1 --workers 1 --out a")[0] == 0
    made = mec_agents.load("a/credit-ppo-general.npz").settings
    shipped = mec_agents.pretrained("credit-ppo").settings
    assert vars(made) == vars(shipped) | {"budget": 1}


def test_the_command_line_takes_one_in_the_place_of_a_file(cli):
    options = "--episodes 2 --bound-episodes 0"
    agents = "pretrained:dqn-paper named=pretrained:ppo-paper"
    assert cli(f"compare --agents {agents} {options} --out a")[0] == 0
    for row, name in zip(read_csv("a/results.csv"), ["dqn", "ppo"], strict=True):
        agent = mec_agents.pretrained(name, "paper")
        assert float(row["mean_cost"]) == pytest.approx(simulate(agent, agent.config, 2).mean_cost)
    assert cli(f"evaluate pretrained:dqn-paper {options}")[0] == 0
    assert "did you mean 'dqn-paper'" in cli("evaluate pretrained:dqn_paper")[2]


def test_a_users_module_of_that_name_does_not_hide_a_named_one(cli):
    Path("pretrained.py").touch()
    status, _, errors = cli("compare --agents mine=pretrained:dqn_paper")
    assert status != 0
    assert "did you mean 'dqn-paper'" in errors


@pytest.mark.parametrize(
    ("name", "scenario", "fix"),
    [
        ("credit-ppo", "street", "use scenario=None or scenario='cameras'"),
        ("dqn", None, "use scenario='paper' or scenario='cameras'"),
        ("ppo_plan", "paper", "ppo-plan"),
    ],
)
def test_a_missing_one_is_refused_with_those_that_exist(name, scenario, fix):
    with pytest.raises(ValueError, match=fix):
        mec_agents.pretrained(name, scenario)

"""`mec-gym pretrain`: makes the files of `mec_agents.pretrained`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed

import mec_agents
from mec_agents.ready import RECIPES, Recipe, by_stem
from mec_agents.registry import agent_class
from mec_bench.output.console import note
from mec_gym import load_scenario


def _train(recipe: Recipe, path: Path, steps: int | None) -> Path:
    config = load_scenario(recipe.scenario or "cameras")
    kind = agent_class(recipe.agent, config)
    steps = steps or recipe.steps or kind.default_steps(config)
    settings = kind.make_settings(config, recipe.settings, steps)
    agent: Any = mec_agents.make(kind, config, **vars(settings)).learn(steps)
    from mec_agents.deep import tensors  # It needs torch, which `agent_class` has checked for.

    tensors.forget_moments(agent.model)
    agent.save(path)
    return path


def pretrain(stems: Sequence[str], folder: Path, steps: int | None, workers: int | None) -> None:
    recipes = [by_stem(stem) for stem in dict.fromkeys(stems)] or RECIPES
    jobs = []
    for recipe in recipes:
        if (path := folder / recipe.path.name).exists():
            note(f"Keeping {path}; delete it to train it again.")
        else:
            jobs.append(delayed(_train)(recipe, path, steps))
    for path in Parallel(workers or -1, return_as="generator_unordered")(jobs):
        print(f"Saved {path}")

"""`mec-gym pretrain`: makes the files of `mec_agents.pretrained`."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed

import mec_agents
from mec_agents.ready import RECIPES, Recipe, by_stem
from mec_agents.registry import agent_class
from mec_bench.output.console import note
from mec_gym import load_scenario


def _train(recipe: Recipe, path: Path, steps: int | None, seed: int) -> Path:
    config = load_scenario(recipe.scenario or "cameras")
    kind = agent_class(recipe.agent, config)
    steps = steps or recipe.steps or kind.default_steps(config)
    settings = kind.make_settings(config, recipe.settings, steps)
    agent: Any = mec_agents.make(kind, config, seed, **vars(settings)).learn(steps)
    from mec_agents.deep import tensors  # It needs torch, which `agent_class` has checked for.

    tensors.forget_moments(agent.model)
    agent.save(path)
    return path


def pretrain(
    stems: Sequence[str], folder: Path, steps: int | None, workers: int | None, seeds: int = 1
) -> None:
    """The first seed's file is the one that ships. The others show how much it owes to its seed."""
    recipes = [by_stem(stem) for stem in dict.fromkeys(stems)] or RECIPES
    jobs = []
    for recipe, seed in product(recipes, range(seeds)):
        path = folder / (f"{recipe.stem}-seed{seed}.npz" if seed else recipe.path.name)
        if path.exists():
            note(f"Keeping {path}; delete it to train it again.")
        else:
            jobs.append(delayed(_train)(recipe, path, steps, seed))
    for path in Parallel(workers or -1, return_as="generator_unordered")(jobs):
        print(f"Saved {path}")

"""Trained agents that ship with the package. ``mec-gym pretrain`` makes their files again."""

from pathlib import Path
from typing import Any, NamedTuple

from mec_agents.core.agent import Agent
from mec_agents.registry import load
from mec_gym.util import checks

FOLDER = Path(__file__).parent


class Recipe(NamedTuple):
    """An agent with the seed 0."""

    agent: str
    scenario: str | None  # None: it trains on the family of sites
    settings: dict[str, Any] = {}
    steps: int | None = None  # None: the standard budget

    @property
    def stem(self) -> str:
        return f"{self.agent}-{self.scenario or 'general'}"

    @property
    def path(self) -> Path:
        return FOLDER / f"{self.stem}.npz"


_FOR_ANY_SITE = {
    "others_share": 1.0,
    "sites": 12,
    "num_envs": 4608,
    "rollout_blocks": 20,
    "episode_blocks": 200,
    "batch_size": 768,
    "learning_rate": 5e-3,
    "width": 64,
}
_ON_PAPER = ("ppo", "sac", "ippo", "ppo-plan", "sac-plan", "ippo-plan", "dqn")
_ON_CAMERAS = ("credit-ppo", "ppo", "sac", "ippo", "dqn")
RECIPES = (
    Recipe("credit-ppo", None, _FOR_ANY_SITE, 2_700_000),
    *(Recipe(agent, "paper") for agent in _ON_PAPER),
    *(Recipe(agent, "cameras") for agent in _ON_CAMERAS),
)


def by_stem(stem: str) -> Recipe:
    recipes = {own.stem: own for own in RECIPES}
    return recipes[checks.choice("pretrained agent", stem, recipes)]


def general(name: str) -> Recipe | None:
    return next((own for own in RECIPES if (own.agent, own.scenario) == (name, None)), None)


def pretrained(name: str, scenario: str | None = None) -> Agent:
    """A trained agent, which needs the extra ``sb3``.

    Args:
        name: The agent's.
        scenario: The one that it was trained on, as for its first seed on the leaderboard. With
            none, it is a general agent for any site of the split model; `evaluate` moves it there,
            and so does its `moved_to`.
    """
    checks.choice("pretrained agent", name, dict.fromkeys(own.agent for own in RECIPES))
    recipes = {own.scenario: own for own in RECIPES if own.agent == name}
    if not isinstance(scenario, str | None) or scenario not in recipes:
        raise ValueError(
            f"there is no pretrained {name} for scenario={checks.brief(scenario)}; use "
            + " or ".join(f"scenario={own!r}" for own in recipes)
        )
    return load(recipes[scenario].path)

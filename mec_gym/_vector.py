"""The native vector form of `MecCentral-v0`."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mec_gym import _checks, _spaces
from mec_gym._config import MecConfig
from mec_gym._copies import OwnsArrays
from mec_gym._physics import INFO_KEYS
from mec_gym._scenario import resolve
from mec_gym._simulator import ResetNeededError, Simulator
from mec_gym._spaces import MecState
from mec_gym._tasks import TaskLog
from mec_gym._view import RENDER_METADATA, checked_seed, make_viewer

_MASK_KEYS = tuple(f"_{key}" for key in INFO_KEYS)


def _info(parts: np.ndarray, mask: np.ndarray) -> dict[str, Any]:
    info = dict(zip(INFO_KEYS, parts, strict=True))
    info.update(zip(_MASK_KEYS, mask[None].repeat(len(parts), 0), strict=True))
    return info


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    if isinstance(mode, AutoresetMode):
        return mode
    names = {name: item for item in AutoresetMode for name in (item.value, item.name.lower())}
    return names[_checks.choice("autoreset_mode", mode, names)]


class MecVectorEnv(OwnsArrays, VectorEnv):
    """`num_envs` copies of ``MecCentral-v0``, stepped by one compiled call.

    Under ``reset(seed=s)``, environment i repeats a single environment under seed ``s + i``.

    Args:
        autoreset_mode: A Gymnasium `AutoresetMode`, or ``"next_step"``, ``"same_step"`` or
            ``"disabled"``.
        threads: Threads that share a step, at most one a core. Results do not depend on it.

    The other arguments are those of ``MecCentral-v0``.
    """

    metadata = RENDER_METADATA | {
        "render_modes": ["rgb_array", "ansi"],
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        config: MecConfig | None = None,
        *,
        scenario: str | PathLike[str] | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
        render_mode: str | None = None,
        track_tasks: bool = False,
        **fields: Any,
    ) -> None:
        if "max_episode_steps" in fields:  # Gymnasium's name for it
            fields["horizon"] = fields.pop("max_episode_steps")
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        config = resolve(config, scenario, fields)
        self._simulator = Simulator(config, num_envs, threads, track_tasks)
        self.num_envs = self._simulator.num_envs
        self.render_mode = render_mode
        self._viewers = []
        if render_mode is not None:
            _checks.choice("vector render_mode", render_mode, ("rgb_array", "ansi"))
            made = (make_viewer(config, render_mode) for _ in range(self.num_envs))
            self._viewers = [viewer for viewer in made if viewer is not None]
        self.single_observation_space = _spaces.central_space(config)
        self.single_action_space = _spaces.unit_box(_spaces.action_size(config))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._actions = np.zeros((self.num_envs, _spaces.action_size(config)))
        self._generators: dict[int, np.random.Generator] = {}
        self._all = np.ones(self.num_envs, np.bool_)
        self._blocks_left = 0  # until the first of the episodes ends

    @property
    def config(self) -> MecConfig:
        return self._simulator.config

    @property
    def state(self) -> MecState:
        """A read-only copy of all states, in SI units."""
        return self._simulator.state(slice(None))

    def tasks(self, index: int) -> TaskLog:
        """Every task of one environment's episode so far. Needs ``track_tasks=True``."""
        return self._simulator.tasks(index)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Reset all environments, or those of the boolean array ``options["reset_mask"]``."""
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, np.bool_)))
        if mask.dtype != np.bool_ or mask.shape != (self.num_envs,):
            raise ValueError(
                f"reset_mask must be {self.num_envs} booleans, got {mask.dtype} {mask.shape}"
            )
        if not mask.all():
            self._simulator.require_started()
        if isinstance(seed, Sequence | np.ndarray):
            if len(seed) != self.num_envs:
                raise ValueError(f"give one seed or {self.num_envs}, got {len(seed)}")
            seeds = [checked_seed(item) for item in seed]
        else:
            first = checked_seed(seed)
            seeds = [None if first is None else first + i for i in range(self.num_envs)]
            super().reset(seed=first)
        for env in np.flatnonzero(mask).tolist():
            if seeds[env] is not None or env not in self._generators:
                self._generators[env] = np.random.default_rng(seeds[env])
        return self._restart(mask), {}

    def _restart(self, mask: np.ndarray) -> np.ndarray:
        envs = np.flatnonzero(mask).tolist()
        observations = self._simulator.reset(envs, [self._generators[env] for env in envs])
        self._blocks_left = self.config.horizon - int(self._simulator.blocks.max())
        if self._viewers:
            for env in envs:
                self._viewers[env].record(self._simulator, env, None)
        return observations

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        self._simulator.require_started()
        shape = self._actions.shape
        if not (
            isinstance(actions, np.ndarray) and actions.dtype.kind == "f" and actions.shape == shape
        ):
            actions = _checks.array("actions", actions, shape)
        self._actions[:] = actions  # A new array each step would make a large batch fault pages in.
        any_waiting = self._blocks_left <= 0
        running = self._simulator.blocks < self.config.horizon if any_waiting else self._all
        if any_waiting and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeededError(
                f"environment {running.argmin()} has ended and autoreset is disabled; "
                "call reset(options={'reset_mask': truncations})"
            )
        observations, totals = self._simulator.step(self._actions)
        for env, viewer in enumerate(self._viewers):
            viewer.record(self._simulator, env, -totals[0, env])
        self._blocks_left -= 1
        if self._blocks_left > 0:  # The usual step: no episode ends or starts.
            never = np.zeros((2, self.num_envs), np.bool_)
            return observations, totals[0], never[0], never[1], _info(totals[1:], running)
        if any_waiting:  # These took a step past their end with the rest; it is thrown away.
            observations = self._restart(~running)
            totals[:, ~running] = 0.0
        truncations = self._simulator.blocks >= self.config.horizon
        if self.autoreset_mode is AutoresetMode.SAME_STEP and truncations.any():
            final = np.full(self.num_envs, None, object)
            for env in np.flatnonzero(truncations).tolist():
                final[env] = observations[env]
            info = _info(totals[1:] * ~truncations, ~truncations)
            info["final_obs"], info["_final_obs"] = final, truncations.copy()
            info["final_info"] = _info(totals[1:] * truncations, truncations)
            info["_final_info"] = truncations.copy()
            observations = self._restart(truncations)
        else:
            info = _info(totals[1:], running)
        return observations, totals[0], np.zeros(self.num_envs, np.bool_), truncations, info

    def render(self) -> Any:
        if not self._viewers:
            raise ValueError("there is no render_mode; pass one when you make the environment")
        return tuple(
            viewer.render(self._simulator, env) for env, viewer in enumerate(self._viewers)
        )

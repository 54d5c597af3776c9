"""Named scenarios, scenario files, and the configuration that a call's arguments describe."""

import dataclasses
import re
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from mec_gym.catalog import toml
from mec_gym.catalog.models import DEFAULT, SCENARIOS, model_of
from mec_gym.catalog.stored import from_dict, keywords
from mec_gym.core.config import Config
from mec_gym.core.model import Model
from mec_gym.util import checks

_NAMED_CHANGES = 4


def load_scenario(scenario: str | PathLike[str] = "paper", **fields: Any) -> Any:
    """The configuration of a named scenario or a TOML file, with `fields` changed."""
    return _load(scenario, fields, DEFAULT)


def _load(scenario: Any, fields: Mapping[str, Any], default: Model) -> Any:
    if not isinstance(scenario, str | PathLike):
        raise ValueError(f"scenario must be a name or a path, got {checks.brief(scenario)}")
    if isinstance(scenario, str) and scenario in SCENARIOS:
        return from_dict({"scenario": scenario}, overrides=fields)
    path = Path(scenario).expanduser()
    if not path.suffix and len(path.parts) < 2 and not path.is_file():
        raise ValueError(checks.unknown("scenario", scenario, SCENARIOS) + " (or a TOML file)")
    values, text = toml.read(path)
    if not values:
        name = next(iter(default.scenarios))
        warnings.warn(f"{path} sets nothing, so it is the scenario {name!r}", stacklevel=3)
    try:
        return from_dict(values, path.parent, fields, default)
    except checks.UnknownKeywordError:
        raise
    except ValueError as error:
        raise ValueError(f"{path}{_line_of(text, str(error), fields)}: {error}") from None


def _line_of(text: str, message: str, overridden: Mapping[str, Any]) -> str:
    """Where the first key that `message` mentions is set, if that is in one place."""
    if len(text) > 2**20:  # A search for each word would take seconds, and nobody typed this.
        return ""
    for word in re.findall(r"\w+", message[:1000]):
        if word in overridden:
            break
        key = rf"^[ \t]*[\"'\[]?{word.replace('_', '[-_ ]')}[\"']?[ \t]*[=\]]"
        starts = [m.start() for m in re.finditer(key, text, re.MULTILINE | re.IGNORECASE)]
        if len(starts) == 1:
            return ", line " + str(text.count("\n", 0, starts[0]) + 1)
    return ""


def resolve(
    config: Any,
    scenario: str | PathLike[str] | None = None,
    fields: Mapping[str, Any] | None = None,
    default: Model = DEFAULT,
) -> Any:
    """The configuration that an environment's arguments describe."""
    fields = fields or {}
    if config is None:
        if scenario is None:
            scenario = next(iter(default.scenarios))
        return _load(scenario, fields, default)
    if scenario is not None:
        raise ValueError("give config or scenario, not both")
    if isinstance(config, str | PathLike):
        return _load(config, fields, default)
    if isinstance(config, dict):  # as in a Gymnasium spec
        return from_dict(config, None, fields, default)
    if not isinstance(config, Config):
        raise ValueError(
            "config must be a configuration, such as a MecConfig, or a scenario's name or path, "
            f"got {checks.brief(config)}"
        )
    return dataclasses.replace(config, **keywords(fields, model_of(config))) if fields else config


def nearest_scenario(config: Config) -> tuple[str, list[str]]:
    """The nearest named scenario, and the fields in which the configuration differs from it."""
    changes = {}
    for name in model_of(config).scenarios:
        base = vars(from_dict({"scenario": name}))
        fields = config.field_names()
        changes[name] = [field for field in fields if getattr(config, field) != base[field]]
    return min(changes.items(), key=lambda item: len(item[1]))


def scenario_name(config: Config) -> str:
    """`nearest_scenario`, in words."""

    def shown(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:g}"
        return type(value).__name__ if hasattr(value, "draw") else checks.brief(value)

    name, fields = nearest_scenario(config)
    changed = [f"{field}={shown(getattr(config, field))}" for field in fields]
    if not changed:
        return name
    text = f"{name} with {', '.join(changed[:_NAMED_CHANGES])}"
    unnamed = len(changed) - _NAMED_CHANGES
    return f"{text} and {unnamed} more" if unnamed > 0 else text

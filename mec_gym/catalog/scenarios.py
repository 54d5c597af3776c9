"""Named scenarios, scenario files, and the configuration that a call's arguments describe."""

import dataclasses
import re
import tomllib
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from mec_gym.catalog.models import DEFAULT, SCENARIOS, model_of
from mec_gym.catalog.stored import from_dict, keywords
from mec_gym.core.config import Config
from mec_gym.core.model import Model
from mec_gym.util import checks
from mec_gym.util.files import read_text

SIZE_LIMIT = 256 * 2**20  # A scenario that `compare` wrote holds its traces' values.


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
    text = read_text(path, SIZE_LIMIT)[0].replace("\xa0", " ")
    try:
        values = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(_syntax_message(path, text, str(error))) from None
    if not values:
        name = next(iter(default.scenarios))
        warnings.warn(f"{path} sets nothing, so it is the scenario {name!r}", stacklevel=3)
    try:
        return from_dict(values, path.parent, fields, default)
    except checks.UnknownKeywordError:
        raise
    except ValueError as error:
        raise ValueError(f"{path}{_line_of(text, str(error), fields)}: {error}") from None


def _syntax_message(path: Path, text: str, cause: str) -> str:
    lines = text.rstrip("\n").split("\n")
    match = re.search(r"at line (\d+)", cause)
    number = min(int(match[1]), len(lines)) if match else len(lines)
    line = lines[number - 1].strip()
    hints = {
        r"=\s*[+-]?\d+,\d": "write decimals with a point",
        "[\u201c\u201d\u2018\u2019]": "use straight quotation marks",
        r'"[^"]*\\': "write a path with / or in single quotes",
        r"=\s*(True|False|TRUE|FALSE)\b": "write true or false in lower case",
        r"=\s*[A-Za-z]": "put text in quotation marks",
        r"^[^=\[]*$": "write name = value, or start a comment with #",
    }
    hint = next((f"; {fix}" for pattern, fix in hints.items() if re.search(pattern, line)), "")
    cause = cause.split(" (at ")[0]
    return f"{path}, line {number}: {checks.brief(line)} is not TOML ({cause}){hint}"


def _line_of(text: str, message: str, overridden: Mapping[str, Any]) -> str:
    """Where the first key that `message` mentions is set, if that is in one place."""
    for word in re.findall(r"\w+", message):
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
        return _load(
            next(iter(default.scenarios)) if scenario is None else scenario, fields, default
        )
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


def scenario_name(config: Config) -> str:
    """The nearest named scenario, and the fields in which the configuration differs from it."""

    def changes(name: str) -> list[str]:
        base = vars(from_dict({"scenario": name}))
        return [field for field in config.field_names() if getattr(config, field) != base[field]]

    def shown(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:g}"
        return type(value).__name__ if hasattr(value, "draw") else checks.brief(value)

    name = min(model_of(config).scenarios, key=lambda name: len(changes(name)))
    changed = [f"{field}={shown(getattr(config, field))}" for field in changes(name)]
    more = f" and {len(changed) - 4} more" * (len(changed) > 4)
    return f"{name} with {', '.join(changed[:4])}{more}" if changed else name

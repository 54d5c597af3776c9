"""Named scenarios, scenario files, and a configuration's stored form."""

import dataclasses
import inspect
import re
import tomllib
import warnings
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym import _checks
from mec_gym._config import SOURCE_FIELDS, MecConfig
from mec_gym._files import read_text
from mec_gym._sources import BurstyArrivals, GaussMarkovFading
from mec_gym._traces import ArrivalTrace, ChannelTrace

FORMAT_VERSION = 1
SIZE_LIMIT = 256 * 2**20  # A scenario that `compare` wrote holds its traces' values.

SCENARIOS: dict[str, dict[str, Any]] = {
    "paper": {},
    "handset": {
        "task_cycles": 2.5e8,
        "device_max_hz": 1.5e9,
        "task_bits": 5e5,
        "noise_dbw": -144.0,
        "device_energy_weight": 64.0,
        "server_energy_weight": 6.4,
    },
}
_SOURCES: dict[str, dict[str, Any]] = {
    "channel_source": {"gauss_markov": GaussMarkovFading, "trace": ChannelTrace},
    "arrival_source": {"bursty": BurstyArrivals, "trace": ArrivalTrace},
}
_FIELDS = [field.name for field in dataclasses.fields(MecConfig)]


@dataclasses.dataclass(frozen=True)
class AbsentSource:
    """Stands in a stored configuration for a user's own source, which is code and is not stored."""

    name: str

    def draw(self, *_: Any) -> Any:
        raise ValueError(
            f"the source {self.name} is your own code and was not stored; make a configuration "
            "that has it, and pass that as config"
        )


def load_scenario(scenario: str | PathLike[str] = "paper", **fields: Any) -> MecConfig:
    """The scenario ``"paper"``, ``"handset"`` or that of a TOML file, with `fields` changed."""
    if not isinstance(scenario, str | PathLike):
        raise ValueError(f"scenario must be a name or a path, got {_checks.brief(scenario)}")
    if isinstance(scenario, str) and scenario in SCENARIOS:
        return MecConfig(**SCENARIOS[scenario] | fields)
    path = Path(scenario).expanduser()
    if not path.suffix and len(path.parts) < 2 and not path.is_file():
        raise ValueError(_checks.unknown("scenario", scenario, SCENARIOS) + " (or a TOML file)")
    _checks.check_names("field", fields, _FIELDS)
    text = read_text(path, SIZE_LIMIT)[0].replace("\xa0", " ")
    try:
        values = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(_syntax_message(path, text, str(error))) from None
    if not values:
        warnings.warn(f"{path} sets nothing, so it is the scenario 'paper'", stacklevel=2)
    try:
        return from_dict(values, path.parent, fields)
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
    return f"{path}, line {number}: {_checks.brief(line)} is not TOML ({cause}){hint}"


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


def _tidy_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    tidy: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub(r"[-\s]+", "_", key.strip().lower())
        if name in tidy:
            raise ValueError(f"{name} is set twice; keep one")
        tidy[name] = value
    return tidy


def _call(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Call with a table's options, naming any that is unknown or missing."""
    parameters = dict(inspect.signature(function).parameters)
    if parameters.pop("options", None) is None:
        _checks.check_names("option", options, parameters)
    else:
        passed_on = ["fading", "duration_s", "at_end", "reuse", "random_start"]
        _checks.check_names("option", options, [*parameters, *passed_on])
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in options:
            raise ValueError(f"the option {name!r} is missing")
    return function(**options)


def _source(field: str, table: Any, folder: Path | None) -> Any:
    kinds = _SOURCES[field]
    options = _tidy_keys(table) if isinstance(table, dict) else {}
    if "kind" not in options:
        raise ValueError(f"{field} must be a table whose kind is one of: {', '.join(kinds)}")
    kind = options.pop("kind")
    if kind == "custom":
        return _call(AbsentSource, options)
    make = kinds[_checks.choice("kind", kind, kinds)]
    if kind != "trace" or "times_s" in options:
        return _call(make, options)
    if folder is None:
        raise ValueError(f"the {field} names a file, where it must hold the trace's values")
    if "path" in options:
        if not isinstance(options["path"], str):
            raise ValueError(f"path must be text, got {_checks.brief(options['path'])}")
        options["path"] = folder / Path(options["path"].replace("\\", "/")).expanduser()
    return _call(make.from_csv, options)


def from_dict(
    stored: Mapping[str, Any],
    folder: Path | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> MecConfig:
    """The configuration that `to_dict` or a scenario file describes.

    Paths in it are relative to `folder`. Without a folder, no file is read.
    """
    values = _tidy_keys(stored)
    version = _checks.whole("format_version", values.pop("format_version", 1), 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"format_version {version} is newer than this mec-gym reads ({FORMAT_VERSION}); "
            "upgrade mec-gym"
        )
    _checks.check_names("field", values, [*_FIELDS, "scenario", "format_version"])
    base = SCENARIOS[_checks.choice("scenario", values.pop("scenario", "paper"), SCENARIOS)]
    for field in SOURCE_FIELDS:
        if field in values:
            values[field] = _source(field, values[field], folder)
    return MecConfig(**{**base, **values, **(overrides or {})})


def _plain_fields(instance: Any) -> dict[str, Any]:
    values = {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
    return {
        name: np.asarray(value).tolist() if isinstance(value, tuple | np.ndarray) else value
        for name, value in values.items()
        if value is not None
    }


def to_dict(config: MecConfig) -> dict[str, Any]:
    """The configuration as JSON or TOML data. Traces are included, so it needs no other file."""
    stored = {"format_version": FORMAT_VERSION} | _plain_fields(config)
    for field in SOURCE_FIELDS:
        if (source := getattr(config, field)) is None:
            continue
        kind = next((k for k, made in _SOURCES[field].items() if type(source) is made), None)
        if kind is None and not isinstance(source, AbsentSource):
            source = AbsentSource(type(source).__qualname__)
        stored[field] = {"kind": kind or "custom"} | _plain_fields(source)
    return stored


def resolve(
    config: Any, scenario: str | PathLike[str] | None, fields: Mapping[str, Any]
) -> MecConfig:
    """The configuration that an environment's arguments describe."""
    if config is None:
        return load_scenario("paper" if scenario is None else scenario, **fields)
    if scenario is not None:
        raise ValueError("give config or scenario, not both")
    if isinstance(config, str | PathLike):
        return load_scenario(config, **fields)
    if not isinstance(config, MecConfig):
        raise ValueError(
            f"config must be a MecConfig or a scenario's name or path, got {_checks.brief(config)}"
        )
    return dataclasses.replace(config, **fields) if fields else config

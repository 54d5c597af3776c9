"""A configuration's stored form: plain data, as in a scenario file or an agent's header."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mec_gym.catalog.models import DEFAULT, MODELS, SCENARIOS, model_of
from mec_gym.core.config import SOURCE_FIELDS, Config, plain
from mec_gym.core.model import Model
from mec_gym.sources.stochastic import BurstyArrivals, GaussMarkovFading
from mec_gym.sources.traces import ArrivalTrace, ChannelTrace
from mec_gym.util import checks

FORMAT_VERSION = 1
_SOURCES: dict[str, dict[str, Any]] = {
    "channel_source": {"gauss_markov": GaussMarkovFading, "trace": ChannelTrace},
    "arrival_source": {"bursty": BurstyArrivals, "trace": ArrivalTrace},
}


@dataclasses.dataclass(frozen=True)
class AbsentSource:
    """Stands in a stored configuration for a user's own source, which is code and is not stored."""

    name: str

    def draw(self, *_: Any) -> Any:
        raise ValueError(
            f"the source {self.name} was not stored with it; make a configuration "
            "that has it, and pass that as config"
        )


def _tidy_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    tidy: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub(r"[-\s]+", "_", key.strip().lower())
        if name in tidy:
            raise ValueError(f"{name} is set twice; keep one")
        tidy[name] = value
    return tidy


def _call(
    function: Callable[..., Any], options: dict[str, Any], known: list[str] | None = None
) -> Any:
    """Call with a table's options, naming any that is unknown or missing."""
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("options", None)
    checks.check_names("option", options, known or parameters)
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
    make = kinds[checks.choice("kind", kind, kinds)]
    if make is ChannelTrace and "rate_mbps" in options and "times_s" in options:
        options.setdefault("snr_db", None)  # TOML cannot hold it.
    if kind != "trace" or "times_s" in options:
        return _call(make, options)
    if folder is None:
        raise ValueError(f"the {field} names a file, where it must hold the trace's values")
    if "path" in options:
        paths = options["path"] if isinstance(options["path"], list) else [options["path"]]
        if not all(isinstance(path, str) for path in paths):
            raise ValueError(
                f"path must be text, or a list of texts, got {checks.brief(options['path'])}"
            )
        options["path"] = [folder / Path(path.replace("\\", "/")).expanduser() for path in paths]
    return _call(make.from_csv, options, make.csv_options())


def _foreign(name: str, model: Model) -> str:
    """The message for a field that only another model has."""
    for other in MODELS.values():
        if name in other.config.field_names() and name not in model.config.field_names():
            return (
                f"{name} is a field of the {other.name} model, not of the {model.name} model; "
                f"remove it, or start from a scenario such as {next(iter(other.scenarios))!r}"
            )
    return ""


def keywords(fields: Mapping[str, Any], model: Model) -> dict[str, Any]:
    """Checked keywords for a configuration. A source may be a table, as in a scenario file."""
    for name in fields:
        checks.check_keywords([name], model.config.field_names(), _foreign(name, model))
    return {
        name: _source(name, value, None) if name in SOURCE_FIELDS and type(value) is dict else value
        for name, value in fields.items()
    }


def from_dict(
    stored: Mapping[str, Any],
    folder: Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    default: Model = DEFAULT,
) -> Any:
    """The configuration that `to_dict` or a scenario file describes.

    Paths in it are relative to `folder`. Without a folder, no file is read.
    """
    values = _tidy_keys(stored)
    version = checks.whole("format_version", values.pop("format_version", 1), 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"format_version {version} is newer than this mec-gym reads ({FORMAT_VERSION}); "
            "upgrade mec-gym"
        )
    name = values.pop("scenario", next(iter(default.scenarios)))
    model = SCENARIOS[checks.choice("scenario", name, SCENARIOS)]
    changes = keywords(overrides or {}, model)
    for key in values:
        if message := _foreign(key, model):
            raise ValueError(message)
    checks.check_names("field", values, [*model.config.field_names(), "scenario", "format_version"])
    for field in SOURCE_FIELDS:
        if field in values:
            values[field] = _source(field, values[field], folder)
    values = model.config.restored(values, folder)
    return model.config(**{**model.scenarios[name], **values, **changes})


def source_to_dict(field: str, source: Any) -> dict[str, Any]:
    kind = next((k for k, made in _SOURCES[field].items() if type(source) is made), None)
    if kind is None and not isinstance(source, AbsentSource):
        source = AbsentSource(type(source).__qualname__)
    if not isinstance(source, ChannelTrace | ArrivalTrace):
        return {"kind": kind or "custom"} | plain(dataclasses.asdict(source))
    values = source.stored()
    labels = values.pop("labels", None)  # An array of them would be as wide as the longest.
    table = {"kind": kind} | plain(values)
    if labels:
        table["labels"] = list(labels)
    return table


def to_dict(config: Config, traces: bool = True) -> dict[str, Any]:
    """The configuration as JSON or TOML data. With its `traces`, it needs no other file."""
    stored: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if (model := model_of(config)) is not DEFAULT:
        # It changes no field, and names the model.
        stored["scenario"] = next(iter(model.scenarios))
    stored |= config.stored()
    for field in SOURCE_FIELDS:
        if (source := getattr(config, field)) is not None:
            if not traces and isinstance(source, ArrivalTrace | ChannelTrace):
                source = AbsentSource(type(source).__name__)
            stored[field] = source_to_dict(field, source)
    return stored

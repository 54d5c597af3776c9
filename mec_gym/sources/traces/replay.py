"""What both kinds of trace share: their stretches, and how their series are dealt out."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import fields
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from mec_gym.core.chunks import Chunks
from mec_gym.core.config import Config, block_seconds
from mec_gym.sources.logs.log import Log, Reading
from mec_gym.util import checks, streams
from mec_gym.util.jit import inline

ON_THE_EDGE = 1e-6  # of a slot: a time this near below a slot's start, as 0.3 / 0.1 is, is in it
TRAINING = "training"
HELD_OUT = "held_out"
_KEPT_TABLES = 12
_MAX_WARNINGS = 10
T = TypeVar("T")


def frozen(name: str, value: Any, low: float, high: float, dtype: type = np.float64) -> np.ndarray:
    """A read-only array. One that is so already is shared, since a trace may be very large."""
    shared = type(value) is np.ndarray and value.dtype == dtype and value.flags.c_contiguous
    if shared:
        owner = value if value.base is None else value.base
        shared = type(owner) is np.ndarray and owner.flags.owndata and not owner.flags.writeable
    values = value.view() if shared else checks.array(name, value)
    if values.size and not low <= values.min() <= values.max() <= high:
        checks.within(name, values, low, high)
    return freeze(values)


def freeze(values: np.ndarray) -> np.ndarray:
    """For an array that nobody else holds."""
    for array in (values.base, values):
        if isinstance(array, np.ndarray):
            array.flags.writeable = False
    return values


class Trace:
    """The base of a frozen dataclass. What is worked out from its fields is cached, not copied."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _log: ClassVar[type[Log]]
    _replay_options: ClassVar[tuple[str, ...]]  # the fields that from_csv passes on
    _later_fields: ClassVar[tuple[str, ...]]  # those that version 0.1.0 lacks
    at_end: str
    reuse: bool
    random_start: bool
    held_out: float
    stretch: str
    labels: tuple[str, ...] | None

    def _check_options(self, ends: tuple[str, ...], series: int) -> None:
        values = vars(self)
        checks.choice("at_end", self.at_end, ends)
        for name in ("reuse", "random_start"):
            values[name] = checks.flag(name, getattr(self, name))
        if self.random_start and self.at_end != "wrap":
            raise ValueError(f"random_start needs at_end='wrap', got {self.at_end!r}")
        values["held_out"] = checks.number("held_out", self.held_out, 0.0, 0.99)
        checks.choice("stretch", self.stretch, (TRAINING, HELD_OUT))
        if self.stretch == HELD_OUT and not self.held_out:
            raise ValueError("stretch='held_out' needs a held_out share above 0; set one")
        if self.labels is not None:
            labels = self.labels if isinstance(self.labels, list | tuple) else ()
            if len(labels) != series or not all(isinstance(label, str) for label in labels):
                raise ValueError(
                    f"labels must list a text for each of the {series} series, "
                    f"got {checks.brief(self.labels)}"
                )
            values["labels"] = tuple(map(str, labels))

    @classmethod
    def csv_options(cls) -> list[str]:
        """The names of all that `from_csv` takes."""
        return [*(field.name for field in fields(cls._log)), *cls._replay_options]

    @classmethod
    def from_log(cls, options: dict[str, Any]) -> tuple[Self, Reading]:
        """Like `from_csv`, but returns what was understood, and does not warn."""
        checks.check_names("option", options, cls.csv_options())
        replay = {name: options[name] for name in cls._replay_options if name in options}
        others = {name: value for name, value in options.items() if name not in replay}
        reading = cls._log(**others).read()
        found = reading.fields
        reading.fields = {}
        for value in found.values():
            if isinstance(value, np.ndarray):
                freeze(value)
        if replay.get("duration_s", 0) is None:
            del replay["duration_s"]
        doubts = list(dict.fromkeys(reading.doubts))
        if len(doubts) > _MAX_WARNINGS:
            doubts[_MAX_WARNINGS:] = [f"and {len(doubts) - _MAX_WARNINGS:,} more such warnings"]
        reading.doubts = doubts
        return cls(**found | replay), reading

    @classmethod
    def _from_csv(cls, options: dict[str, Any]) -> Self:
        trace, reading = cls.from_log(options)
        for doubt in reading.doubts:
            warnings.warn(doubt, stacklevel=3)
        return trace

    def device_labels(self, num_devices: int) -> list[str] | None:
        """The label of the series that each device replays (at the first server), if any."""
        if self.labels is None:
            return None
        count = checks.whole("num_devices", num_devices, 1)
        return [self.labels[k % len(self.labels)] for k in range(count)]

    def for_evaluation(self) -> Self:
        """The trace that draws only from the held-out stretch; itself if nothing is held out.

        With ``at_end="wrap"``, each episode starts at a random point of that stretch.
        """
        if not self.held_out:
            return self
        return self._changed(stretch=HELD_OUT, random_start=self.at_end == "wrap")

    def for_cut_episodes(self) -> Self:
        """The trace for short training episodes: they start anywhere in the training stretch.

        One that reaches the end of that stretch goes on at its start, whatever `at_end` is.
        """
        return self._changed(stretch=TRAINING, at_end="wrap", random_start=True)

    @property
    def shares_data(self) -> bool:
        """Whether evaluation replays what training saw."""
        return not self.held_out

    def _changed(self, **changes: Any) -> Self:
        twin = object.__new__(type(self))  # No check is needed, and each reads the whole trace.
        vars(twin).update(vars(self), _tables=self._cache(), _plans={}, **changes)
        return twin

    def _cache(self) -> dict[Hashable, Any]:
        return vars(self).setdefault("_tables", {})

    def _table(self, key: Hashable, make: Callable[[], T]) -> T:
        """Something made from the whole trace. The forms for each stretch share it."""
        cache = self._cache()
        if (table := cache.get(key)) is None:
            if len(cache) >= _KEPT_TABLES:
                cache.clear()
            table = cache[key] = make()
        return table

    def _plan(self, config: Config) -> Any:
        """What `draw` needs for a configuration. Hashing one would read the whole trace."""
        plans = vars(self).setdefault("_plans", {})
        if (entry := plans.get(id(config))) is None:
            if len(plans) >= _KEPT_TABLES:
                plans.clear()
            # The configuration is held too, so that no other can get its id.
            entry = plans[id(config)] = (config, self._make_plan(config))
        _, plan = entry
        return plan

    def _make_plan(self, config: Config) -> Any:
        raise NotImplementedError

    def _name(self) -> str:
        stretch = f"'s {self.stretch.replace('_', '-')} stretch" if self.held_out else ""
        return f"the {type(self).__name__}{stretch}"

    def _check_fit(self, config: Config, series: int, takers: int, seconds: float) -> None:
        name = type(self).__name__
        count = config.num_devices
        links = f", with {takers} links" if takers != count else ""
        if series > takers or (series < takers and not self.reuse):
            fix = "pick fewer series" if series > takers else "set reuse to true"
            raise ValueError(
                f"the {name} has {series} series but num_devices is {count}{links}; "
                f"change num_devices or {fix}"
            )
        if series < takers and self.at_end != "wrap":
            raise ValueError(
                f"the {name} has {series} series for {count} devices{links}, and sharing one needs "
                f"at_end='wrap', got {self.at_end!r}; change that or num_devices"
            )
        if problem := self._too_short(config, seconds):
            raise ValueError(problem)

    def _too_short(self, config: Config, seconds: float) -> str | None:
        needed = config.horizon * block_seconds(config)
        if self.at_end != "error" or needed <= seconds * (1 + 1e-9):
            return None
        return (
            f"{self._name()} lasts {seconds:g} s but an episode lasts {needed:g} s; lower the "
            f"horizon to {int(seconds / block_seconds(config) + 1e-9)} or set at_end='wrap'"
        )

    def cautions(self, config: Config) -> list[str]:
        """Why episodes of this configuration may not be what the user meant.

        They depend on its horizon, so they are not warnings: internal code makes short episodes.
        """
        found = self._cautions(config)
        if self.held_out and self.stretch == TRAINING:  # Better to know before training.
            found += self.for_evaluation().cautions(config)
        seconds = self._seconds(config)
        needed = config.horizon * block_seconds(config)
        if self.stretch == HELD_OUT and needed > seconds * (1 + 1e-9):
            found.append(
                self._too_short(config, seconds)
                or f"{self._name()} lasts {seconds:g} s but an episode lasts {needed:g} s, so "
                "every evaluation episode sees all of it; lower the horizon or hold out more"
            )
        return list(dict.fromkeys(found))

    def _cautions(self, config: Config) -> list[str]:
        raise NotImplementedError

    def _seconds(self, config: Config) -> float:
        """The length of the stretch, for the series whose stretch is shortest."""
        raise NotImplementedError

    def _start(self, rng: np.random.Generator) -> float:
        """An episode's memory: the share of the stretch by which all its starts are moved."""
        return rng.random() if self.random_start else 0.0

    def stored(self) -> dict[str, Any]:
        """The fields, without those that version 0.1.0 lacks while they are at their default."""
        values = {field: getattr(self, field.name) for field in fields(self)}
        return {
            field.name: value
            for field, value in values.items()
            if field.name not in self._later_fields
            or isinstance(value, np.ndarray)
            or value != field.default
        }

    __getstate__ = stored

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A field that is absent takes the class's default. An array may be mapped to a file.
        for name, value in state.items():
            if not name.startswith("_"):
                is_array = isinstance(value, np.ndarray)
                vars(self)[name] = freeze(np.array(value, order="C")) if is_array else value

    def _key(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in fields(self) if field.compare)
        return tuple((v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in values)

    def __eq__(self, other: object) -> bool:
        return other is self or (type(other) is type(self) and self._key() == other._key())

    def __hash__(self) -> int:
        return hash(self._key())


@inline
def shift_of(chunks: Chunks, i: int, random_start: bool) -> float:
    """What `Trace._start` gives, for entry i of `chunks`."""
    env = chunks.envs[i]
    if random_start and chunks.starts[i] == 0:
        streams.uniforms(chunks.streams[env], chunks.memory[env, :1])
    return chunks.memory[env, 0]


def deal(takers: int, series: int) -> tuple[np.ndarray, np.ndarray]:
    """Each taker's series, and the share of the stretch at which it starts."""
    turn, own = np.divmod(np.arange(takers, dtype=np.int64), series)
    return own, turn / np.bincount(own)[own]

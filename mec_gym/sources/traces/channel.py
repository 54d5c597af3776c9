"""`ChannelTrace`: replays a measured channel."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from mec_gym.core.chunks import Chunks, Compiled, limited
from mec_gym.core.config import MAX_GAIN_DB, Config, block_seconds
from mec_gym.sources.logs.channel_log import ChannelLog
from mec_gym.sources.logs.levels import MAX_MBPS
from mec_gym.sources.logs.log import MAX_SECONDS, Paths
from mec_gym.sources.logs.times import EvenTimes, for_kernel
from mec_gym.sources.traces.replay import HELD_OUT, Trace, deal, freeze, frozen, shift_of
from mec_gym.sources.traces.timeline import LINK, Plan, Stretches, Timeline, look_up
from mec_gym.util import checks, streams
from mec_gym.util.jit import jit

_MAX_BITS_PER_HZ = 30  # about the most that a real radio carries, with many antennas
# Shares of an episode that are too long:
_LONG_MEDIAN_ROW = 0.1
_LONG_ROW = 0.5


@jit
def _fill(chunks: Chunks, random_start: bool, fading: bool, plan: Plan) -> None:
    means = np.empty(chunks.ahead.shape[1:])
    flat_means = means.ravel()
    fades = np.ones(means.size)
    known = (-1.0, 0)  # Episodes that are at one place in the trace share a look-up.
    for i, env in enumerate(chunks.envs):
        shift = shift_of(chunks, i, random_start)
        start = chunks.starts[i]
        count = chunks.counts[i]
        if (shift, start) != known:
            look_up(shift, start, plan, means[:count])
            known = (shift, start)
        gains = chunks.ahead[env, :count].ravel()
        if fading:
            streams.exponentials(chunks.streams[env], fades[: len(gains)])
        for j in range(len(gains)):
            gains[j] = limited(flat_means[j] * fades[j])


@dataclass(frozen=True, eq=False)
class ChannelTrace(Trace, Compiled):
    """Replays a device's mean SNR at full power. A step takes the value in force at its start.

    Args:
        snr_db: Shape (rows,), or (rows, series). None with `rate_mbps`.
        times_s: When each row starts, increasing. The first is the episode's start.
        fading: Multiply by independent Rayleigh fading.
        at_end: ``"wrap"`` to the start, ``"hold"`` the last row, or ``"error"``: refuse a horizon
            that outlasts the trace.
        reuse: With fewer series than devices, device k replays series ``k % series``, and those
            that share one start evenly spaced along it. False refuses instead. With M servers the
            series go to the links, and device k's link to server m is number ``m * K + k``.
        random_start: Start each episode at a random point, so that episodes differ.
        held_out: The share of the trace, at its end, that is kept for evaluation.
        stretch: The part that is replayed: ``"training"``, or ``"held_out"``.
        labels: Each series' name. Traces that differ only in these are equal.
        rate_mbps: In place of `snr_db`. The SNR is then the one that carries this rate, with the
            configuration's own bandwidth and SNR gap.
        rows_per_series: For series with times of their own, which lie end to end in one column.
        duration_s: The trace's length. None: each series' last row lasts as its median row.
    """

    snr_db: np.ndarray | None
    times_s: np.ndarray
    fading: bool = False
    at_end: str = "wrap"
    reuse: bool = True
    random_start: bool = False
    _: KW_ONLY
    held_out: float = 0.0
    stretch: str = "training"
    labels: tuple[str, ...] | None = field(default=None, compare=False)
    rate_mbps: np.ndarray | None = None
    rows_per_series: tuple[int, ...] | None = None
    duration_s: float | None = None
    config_field: ClassVar[str] = "channel_source"
    _log = ChannelLog
    _replay_options = ("fading", "at_end", "reuse", "random_start", "held_out")
    _later_fields = ("held_out", "stretch", "labels", "rate_mbps", "rows_per_series", "duration_s")

    def __post_init__(self) -> None:
        own = vars(self)
        if (self.snr_db is None) == (self.rate_mbps is None):
            raise ValueError("give either snr_db or rate_mbps, and None for the other")
        name = "snr_db" if self.rate_mbps is None else "rate_mbps"
        low, high = (-MAX_GAIN_DB, MAX_GAIN_DB) if self.rate_mbps is None else (0.0, MAX_MBPS)
        values = frozen(name, own[name], low, high)
        times = own.pop("times_s")
        if isinstance(times, EvenTimes):
            own["_even"] = times
            shape = (len(times),)
        else:
            times = own["times_s"] = frozen("times_s", times, -MAX_SECONDS, MAX_SECONDS)
            shape = times.shape
        if values.ndim not in (1, 2) or not values.size or shape != values.shape[:1]:
            raise ValueError(
                f"{name} must have shape (rows,) or (rows, series) and times_s shape (rows,), "
                f"got {values.shape} and {shape}"
            )
        own[name] = values.reshape(len(times), -1)
        own["fading"] = checks.flag("fading", self.fading)
        self._check_times(times)
        self._check_options(("wrap", "hold", "error"), self.num_series)
        if self.held_out and min(self.rows_per_series or shape) < 2:
            raise ValueError("held_out needs two rows or more in each series; remove it")

    def _check_times(self, times: np.ndarray | EvenTimes) -> None:
        sizes: Any = self.rows_per_series
        if sizes is not None:
            listed = sizes if isinstance(sizes, list | tuple | np.ndarray) else ()
            sizes = tuple(checks.whole("rows_per_series", size, 1) for size in listed)
            if sum(sizes) != len(times) or self._values.shape[1] > 1:
                raise ValueError(
                    f"rows_per_series must add up to the {len(times)} rows of one column, "
                    f"got {checks.brief(self.rows_per_series)}"
                )
            vars(self)["rows_per_series"] = sizes
        last = times[-1]
        if isinstance(times, np.ndarray):
            ends = np.cumsum(sizes or (len(times),), dtype=np.int64)
            stalls = times[1:] <= times[:-1]
            stalls[ends[:-1] - 1] = False
            if stalls.any():
                raise ValueError(f"times_s must increase, but entry {stalls.argmax() + 1} does not")
            last = (times[ends - 1] - times[np.append(0, ends[:-1])]).max()
        if self.duration_s is not None:
            shortest = float(np.nextafter(last, np.inf))
            duration = checks.number("duration_s", self.duration_s, shortest, 2 * MAX_SECONDS)
            vars(self)["duration_s"] = duration

    if not TYPE_CHECKING:  # It would hide every misspelt attribute from the type checker.

        def __getattr__(self, name: str) -> np.ndarray:
            if name == "times_s" and "_even" in vars(self):
                return self._table("times", lambda: freeze(np.asarray(self._even)))
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @classmethod
    def from_csv(cls, path: Paths, column: str | int | Sequence[str | int], **options: Any) -> Self:
        """Read a series from each `column`, which is a name or a number from 1.

        `path` is a CSV or JSON Lines file, perhaps gzipped, or a list with one for each device.
        docs/traces.md explains the `options`:

        - time: `time_column` or `seconds_per_row`; `time_unit`, `time_format`, `start_s`, `end_s`
        - values: `unit`, `offset_db`, `missing_values`, `missing`, `max_gap_s`
        - rows: `device_column`, `devices`, `where`
        - text: `encoding`, `decimal`
        - replay: `fading`, `at_end`, `reuse`, `random_start`, `held_out`
        """
        return cls._from_csv({"path": path, "column": column, **options})

    @property
    def _values(self) -> np.ndarray:
        return vars(self)["snr_db" if self.rate_mbps is None else "rate_mbps"]

    @property
    def num_series(self) -> int:
        return len(self.rows_per_series or ()) or self._values.shape[1]

    def _timeline(self) -> Timeline:
        times = vars(self).get("_even") or self.times_s
        return self._table(
            "timeline", lambda: Timeline(times, self.rows_per_series, self.duration_s)
        )

    def _stretches(self) -> Stretches:
        if not self.held_out:
            return self._timeline().whole
        training, held_out = self._table("split", lambda: self._timeline().split(self.held_out))
        return held_out if self.stretch == HELD_OUT else training

    def steps(self, series: int) -> tuple[np.ndarray, np.ndarray]:
        """The edges and values of one series' rows in the stretch that is replayed, for a plot."""
        ragged = self.rows_per_series is not None
        low, high, begin, length = self._stretches().pick(np.array(series if ragged else 0))
        edges = np.append(np.asarray(self._timeline().edges)[low:high], begin + length)
        return edges, self._values[low:high, 0 if ragged else series]

    @property
    def varies(self) -> bool:
        """Whether episodes under different seeds differ."""
        stretches = self._stretches()
        rows = zip(stretches.low, stretches.high, strict=True)
        changes = (np.ptp(self._values[low:high], axis=0).any() for low, high in rows)
        return self.fading or (self.random_start and any(changes))

    def _seconds(self, config: Config) -> float:
        return float(self._stretches().length.min())

    def check(self, config: Config) -> None:
        links = math.prod(config.gain_shape)
        seconds = self._seconds(config) if self.at_end == "error" else math.inf
        self._check_fit(config, self.num_series, links, seconds)

    def _cautions(self, config: Config) -> list[str]:
        found = []
        timeline = self._timeline()
        episode = config.horizon * block_seconds(config)
        typical = timeline.steps.max(where=timeline.steps < MAX_SECONDS, initial=0.0)
        longest = typical
        if isinstance(timeline.edges, np.ndarray):
            edges = timeline.edges
            longest = self._table("longest", lambda: np.diff(edges).max(initial=0.0))
        least = 10 * block_seconds(config)  # In a very short episode, any row is a large share.
        if typical >= max(_LONG_MEDIAN_ROW * episode, least):
            found.append(
                f"a row of the ChannelTrace lasts {typical:g} s and an episode {episode:g} s, so "
                "the channel hardly changes; if its times are not seconds, set time_unit"
            )
        elif longest >= max(_LONG_ROW * episode, least):
            found.append(
                f"one row of the ChannelTrace lasts {longest:g} s and an episode {episode:g} s; "
                "if that is a gap in the log, leave it out with start_s or end_s"
            )
        if self.rate_mbps is not None:
            peak = self.rate_mbps.max()
            hertz = _bandwidths(config).min()
            if peak * 1e6 > _MAX_BITS_PER_HZ * hertz:
                found.append(
                    f"the ChannelTrace's {peak:g} Mbit/s in {hertz / 1e6:g} MHz needs an SNR that "
                    "no radio has; set bandwidth_hz to that of the measurement, or check the unit"
                )
        return found

    def _make_plan(self, config: Config) -> Plan:
        shape = config.gain_shape
        links = np.zeros(math.prod(shape), LINK)
        own, lead = deal(len(links), self.num_series)
        own = _by_device(own, shape)
        links["lead"] = _by_device(lead, shape)
        if self.rows_per_series is None:  # The series are columns, with the same times.
            links["column"] = own
            own = np.zeros_like(own)
        for name, values in self._stretches().pick(own)._asdict().items():
            links[name] = values
        power = _per_link(config.per_device("max_power_w"), shape)
        if self.rate_mbps is None:
            table = self._table("gains", lambda: freeze(10 ** (self._values / 10)))
            links["divisor"] = power
        else:
            table = self.rate_mbps
            links["divisor"] = _bandwidths(config) / (1e6 * math.log(2))
            links["gain_per_snr"] = config.snr_gap / power  # type: ignore[attr-defined]
        edges, spacing = for_kernel(self._timeline().edges)
        slot_seconds = float(config.slot_seconds)
        wrap = self.at_end == "wrap"
        return Plan(table, edges, spacing, links, config.slots_per_block, slot_seconds, wrap)

    def draw(
        self, config: Config, rng: np.random.Generator, start: int, count: int, memory: Any
    ) -> tuple[np.ndarray, Any]:
        shift = self._start(rng) if memory is None else memory
        gains = np.empty((count, math.prod(config.gain_shape)))
        look_up(shift, start, self._plan(config), gains)
        if self.fading:
            gains *= rng.standard_exponential(gains.shape)
        return gains.reshape(count, *config.gain_shape), shift

    def fill(self, config: Config, chunks: Chunks) -> None:
        _fill(chunks, self.random_start, self.fading, self._plan(config))


def _by_device(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The links are numbered server by server, and the gains are laid out device by device."""
    return values.reshape(shape[::-1]).T.ravel()


def _per_link(per_device: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.repeat(per_device, math.prod(shape[1:]))


def _bandwidths(config: Config) -> np.ndarray:
    if hasattr(config, "bandwidths"):
        return np.broadcast_to(config.bandwidths(), config.gain_shape).ravel()
    return _per_link(config.per_device("bandwidth_hz"), config.gain_shape)

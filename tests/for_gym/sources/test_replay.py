"""Stretches, links, stored forms, and the compiled draws against plain ones."""

import dataclasses
import pickle
import tomllib

import numpy as np
import pytest
import tomli_w

from helpers import ROOT
from mec_gym import ArrivalTrace, ChannelTrace, MecConfig
from mec_gym.catalog.stored import from_dict, to_dict
from mec_gym.core.config import Config
from mec_gym.sources.logs.times import EvenTimes

CONFIG = MecConfig(num_devices=1, slots_per_block=2, slot_seconds=0.5, max_power_w=1, horizon=10)


def channel(**options):
    """Block b has b dB."""
    return ChannelTrace(range(40), range(40), **options)


def arrivals(**options):
    """Block b has b + 1 tasks."""
    return ArrivalTrace(np.repeat(np.arange(40), np.arange(40) + 1), **options)


def blocks(trace, count, seed=0, config=CONFIG):
    """Which of the trace's blocks an episode replays."""
    values, _ = trace.draw(config, np.random.default_rng(seed), 0, count, None)
    if isinstance(trace, ChannelTrace):
        return np.rint(10 * np.log10(values)).ravel().tolist()
    return (values.sum(axis=2, dtype=np.int64) - 1).ravel().tolist()


both = pytest.mark.parametrize("make", [channel, arrivals])
each_end = pytest.mark.parametrize(
    ("make", "at_end"),
    [(channel, end) for end in ("wrap", "hold", "error")]
    + [(arrivals, end) for end in ("wrap", "stop", "error")],
)


@both
def test_training_and_evaluation_share_nothing(make):
    trace = make(held_out=0.25)
    assert blocks(trace, 60) == [*range(30)] * 2
    episodes = [blocks(trace.for_evaluation(), 25, seed) for seed in range(80)]
    assert {b for episode in episodes for b in episode} == set(range(30, 40))
    assert {episode[0] for episode in episodes} == set(range(30, 40))
    assert (trace.shares_data, trace.varies, trace.for_evaluation().varies) == (False, False, True)
    whole = make()
    assert whole.for_evaluation() is whole
    assert whole.shares_data


@each_end
def test_cut_episodes_cover_the_training_stretch(make, at_end):
    for share, count in ((0.25, 30), (0, 40)):
        cut = make(held_out=share, at_end=at_end).for_cut_episodes()
        episodes = [blocks(cut, 3, seed) for seed in range(400)]
        assert {e[0] for e in episodes} == {b for e in episodes for b in e} == set(range(count))


def test_a_stretch_ends_as_a_trace_does():
    held, stopped = channel(held_out=0.25, at_end="hold"), arrivals(held_out=0.25, at_end="stop")
    assert blocks(held, 32)[-4:] == [28, 29, 29, 29]
    assert blocks(stopped, 32)[-4:] == [28, 29, -1, -1]
    assert blocks(held.for_evaluation(), 11) == [*range(30, 40), 39]
    assert blocks(stopped.for_evaluation(), 11) == [*range(30, 40), -1]
    assert not held.for_evaluation().varies


@both
def test_a_held_out_stretch_that_is_too_short(make):
    trace, config = make(held_out=0.25, at_end="error"), dataclasses.replace(CONFIG, horizon=20)
    trace.check(config)
    assert "held-out stretch lasts 10 s" in trace.cautions(config)[0]
    with pytest.raises(ValueError, match="held-out stretch.*lower the horizon to 10"):
        trace.for_evaluation().check(config)
    assert "sees all of it" in make(held_out=0.25).cautions(config)[0]
    assert trace.cautions(CONFIG) == []


def test_no_row_lies_in_both_stretches():
    trace = ChannelTrace([1, 2, 3], [0, 10, 20], held_out=0.4)
    assert (set(blocks(trace, 99)), set(blocks(trace.for_evaluation(), 99))) == ({1, 2}, {3})
    assert not trace.for_evaluation().varies
    assert ChannelTrace([1], [0], fading=True).varies


def test_rows_with_next_to_no_length():
    assert set(blocks(ChannelTrace([1, 2], [0, 5e-324], at_end="hold"), 5)) == {2}
    trace = ChannelTrace([1, 2, 3, 4], [0, 1e-9, 2e-9, 1e12], held_out=0.1)
    assert set(blocks(trace.for_evaluation(), 5)) == {4}


def test_cautions_about_idle_devices_and_empty_stretches():
    config, times = MecConfig(num_devices=2), np.arange(1000.0)
    late = ArrivalTrace([*times, 900], [0] * 1000 + [1], labels=["a", "b"])
    assert "1 of 2 devices, such as 'b'" in late.cautions(config)[0]
    sparse = ArrivalTrace(times, duration_s=1e5, random_start=True)
    assert "gets 0 tasks" in sparse.cautions(config)[0]
    early = ArrivalTrace(times, duration_s=2000, held_out=0.4)
    assert "0 tasks from the ArrivalTrace's held-out" in early.cautions(config)[0]
    assert not early.for_evaluation().varies


@pytest.mark.parametrize(
    "trace",
    [
        channel(held_out=0.25, labels=["é\n"]),
        arrivals(held_out=0.25, at_end="stop", labels=["007"]),
        ChannelTrace(None, [0, 3, 4], rate_mbps=[1, 2, 3], duration_s=9, held_out=0.5),
        ChannelTrace(range(5), [0, 1, 5, 7, 9], rows_per_series=[2, 3], held_out=0.5),
        ChannelTrace(range(9), EvenTimes(0.7, 9), held_out=0.5),
    ],
)
def test_every_form_survives_storing(trace):
    for form in (trace, trace.for_evaluation(), trace.for_cut_episodes()):
        config = MecConfig(num_devices=trace.num_series, **{trace.config_field: form})
        drawn = form.draw(config, np.random.default_rng(0), 0, 99, None)[0]
        stored = from_dict(tomllib.loads(tomli_w.dumps(to_dict(config))))
        for twin in (getattr(stored, trace.config_field), pickle.loads(pickle.dumps(form))):
            assert (twin, twin.labels, twin.varies) == (form, form.labels, form.varies)
            assert np.array_equal(
                twin.draw(config, np.random.default_rng(0), 0, 99, None)[0], drawn
            )


def test_released_traces_have_the_new_methods_and_the_old_stored_form():
    config = pickle.loads((ROOT / "tests/data/v1/configs.pickle").read_bytes())["traces"]
    shared = {"kind", "times_s", "at_end", "reuse", "random_start"}
    assert to_dict(config)["channel_source"].keys() == shared | {"snr_db", "fading"}
    assert to_dict(config)["arrival_source"].keys() == shared | {"series", "num_series"}
    assert from_dict(to_dict(config)) == config
    for trace in (config.channel_source, config.arrival_source):
        assert (trace.device_labels(2), trace.shares_data, trace.varies) == (None, True, True)
        size = len(pickle.dumps(trace))
        trace.draw(config, np.random.default_rng(0), 0, 5, None)
        assert len(pickle.dumps(trace)) == size


def test_a_trace_does_not_follow_the_array_that_it_was_given():
    values = np.array([1.0, 2.0])
    view = values.view()
    view.flags.writeable = False
    traces = [ChannelTrace(values, [0, 1]), ChannelTrace(view, [0, 1])]
    values[0] = 9
    assert [trace.snr_db[0, 0] for trace in traces] == [1, 1]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Servers(Config):
    num_devices: int = 2
    slots_per_block: int = 1
    slot_seconds: float = 1.0
    horizon: int = 10
    max_power_w: tuple = (1.0, 0.5)
    snr_gap: float = 2.0
    per_device_ranges = {"max_power_w": (0, 9)}
    gain_shape = (2, 3)

    def bandwidths(self):
        return np.array([1e6, 2e6, 4e6])


def test_links_are_numbered_server_by_server():
    def snr_db(trace):
        trace.check(Servers())
        gains, _ = trace.draw(Servers(), None, 0, 2, None)
        return np.rint(10 * np.log10(gains * [[1], [0.5]])).tolist()

    assert snr_db(ChannelTrace([range(6)], [0], at_end="hold"))[0] == [[0, 2, 4], [1, 3, 5]]
    each_device = ChannelTrace([[1, 11], [2, 12], [3, 13]], range(3))
    assert snr_db(each_device) == [[[1, 2, 3], [11, 12, 13]], [[2, 3, 1], [12, 13, 11]]]
    with pytest.raises(ValueError, match="7 series but num_devices is 2, with 6 links"):
        ChannelTrace([range(7)], [0]).check(Servers())
    assert ArrivalTrace([0, 1], [0, 1]).draw(Servers(), None, 0, 2, None)[0].shape == (2, 2, 1)


def test_a_rate_takes_each_servers_bandwidth():
    gains, _ = ChannelTrace(None, [0], rate_mbps=[4]).draw(Servers(), None, 0, 1, None)
    np.testing.assert_allclose(gains[0], [[30, 6, 2], [60, 12, 4]])


@pytest.mark.parametrize("seed", range(24))
def test_draws_are_those_of_a_plain_search(seed):
    rng = np.random.default_rng(seed)
    count, n, wrap = int(rng.integers(2, 200)), int(rng.integers(1, 6)), seed % 4 > 0
    config = MecConfig(num_devices=1 + 2 * wrap, slots_per_block=n, max_power_w=1)
    step = (0.01, 0.7, 9)[seed % 3]
    given = EvenTimes(step, count) if seed % 2 else rng.exponential(step, count).cumsum()
    times, levels = np.asarray(given), rng.normal(0, 9, count)
    leads = np.arange(config.num_devices) / 3 + wrap * np.random.default_rng(seed).random()

    def drawn(trace):
        own = np.random.default_rng(seed)
        first, memory = trace.draw(config, own, 0, 7, None)
        return np.concatenate([first, trace.draw(config, own, 7, 293, memory)[0]])

    length = times[-1] - times[0] + np.median(np.diff(times))
    moments = (np.arange(300)[:, None] * n + 1e-6) * 0.1 + leads * length
    rows = np.searchsorted(times - times[0], moments % length if wrap else moments, "right") - 1
    trace = ChannelTrace(levels, given, at_end="wrap" if wrap else "hold", random_start=wrap)
    np.testing.assert_allclose(drawn(trace), 10 ** (levels[rows] / 10), rtol=1e-14)

    slots = (times / 0.1 + 1e-6).astype(np.int64)
    length = (slots[-1] // n + 1) * n
    wanted = np.arange(300 * n).reshape(300, 1, n) + (leads * length).astype(np.int64)[:, None]
    tasks = np.bincount(slots, minlength=length)[wanted % length] * (wrap | (wanted < length))
    trace = ArrivalTrace(times, at_end="wrap" if wrap else "stop", random_start=wrap)
    assert np.array_equal(drawn(trace), tasks)

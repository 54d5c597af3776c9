"""The built-in sources fill a batch with what their `draw` gives from NumPy's generator."""

import copy
from dataclasses import dataclass

import gymnasium
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mec_gym import ArrivalTrace, BurstyArrivals, ChannelTrace, GaussMarkovFading, MecConfig
from mec_gym.util import streams

RNG = np.random.default_rng(0)
TIMES = RNG.uniform(0.1, 3, 50).cumsum()
SOURCES = {
    "fading": GaussMarkovFading(0.8),
    "bursts": BurstyArrivals(2, 3, 5),
    "trace": ChannelTrace(RNG.uniform(0, 60, (50, 2)), TIMES, fading=True, random_start=True),
    "rates with silence": ChannelTrace(None, TIMES, rate_mbps=RNG.integers(0, 4, 50)),
    "log": ArrivalTrace(RNG.uniform(0, 30, 99), RNG.integers(2, size=99), random_start=True),
}
LAWS = {
    "random": streams.uniforms,
    "standard_normal": streams.normals,
    "standard_exponential": streams.exponentials,
}


class Called:
    def __init__(self, source):
        self.draw = source.draw


def stream_of(key, purpose):
    rows = np.zeros((2, streams.WORDS), np.uint64)
    streams.seed(rows, np.array([1]), np.array([key]), purpose)
    return rows[1]


@given(
    st.integers(0, 2**53 - 1),
    st.integers(0, 1),
    st.lists(st.tuples(st.sampled_from(list(LAWS)), st.integers(0, 700)), min_size=1, max_size=6),
)
@example(0, 1, [("random", 256), ("random", 255), ("random", 321)])
@example(2**32, 1, [("random", 1)])
@example(1, 0, [(law, 1_000_000) for law in LAWS])  # with hundreds of numbers from the tails
def test_a_stream_gives_numpys_numbers(key, purpose, calls):
    stream, rng = stream_of(key, purpose), np.random.default_rng([key, purpose])
    for law, count in calls:
        LAWS[law](stream, out := np.empty(count))
        np.testing.assert_allclose(out, getattr(rng, law)(count), rtol=1e-12 * (law != "random"))


@pytest.mark.filterwarnings("ignore:a row of the ChannelTrace")
@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize(
    ("env_id", "fields"),
    [
        ("MecCentral-v0", {"horizon": 512}),  # The last chunk has one step.
        ("MecCentral-v0", {"horizon": 70, "num_devices": 70, "slots_per_block": 3}),
        ("MecSplit-v0", {"horizon": 150}),
    ],
)
def test_a_batch_is_filled_as_if_each_episode_called_draw(name, env_id, fields):
    source = SOURCES[name]
    if (name, env_id) == ("fading", "MecSplit-v0"):  # There it is a part of the radio model.
        source = ChannelTrace([30], [0], fading=True)
    ours, theirs = (
        gymnasium.make_vec(env_id, 5, **fields, **{source.config_field: own})
        for own in (source, Called(source))
    )
    ours.action_space.seed(0)
    ours.reset(seed=3), theirs.reset(seed=3)
    for step in range(2 * fields["horizon"]):
        if step == 37:  # From here on the environments are out of step.
            for envs in (ours, theirs):
                envs.reset(options={"reset_mask": np.arange(5) % 2 > 0})
        if step == 50:
            ours = copy.deepcopy(ours)
        action = ours.action_space.sample()
        (seen, reward, *_), (expected, due, *_) = ours.step(action), theirs.step(action)
        np.testing.assert_allclose(seen, expected, rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(reward, due, rtol=1e-9)


def test_a_subclass_that_changes_draw_is_obeyed():
    @dataclass(frozen=True)
    class Steady(GaussMarkovFading):
        def draw(self, config, rng, start, count, memory):
            return np.full((count, config.num_devices), 7.0), None

    envs = gymnasium.make_vec("MecCentral-v0", 2, config=MecConfig(channel_source=Steady()))
    envs.reset(seed=0)
    assert (envs.state.channel_gain == 7).all()

import gymnasium
import numpy as np
import pytest
from scipy import stats

import mec_gym
from helpers import states
from mec_gym import ArrivalTrace, BurstyArrivals, ChannelTrace, GaussMarkovFading, MecConfig

CLEAN = "time,SNR é\n0,1.5\n1,-20.25\n2.5,30\n"
TRACE = ChannelTrace([1.5, -20.25, 30], [0, 1, 2.5])


class Counting:
    def draw(self, config, rng, start, count, memory):
        assert (memory or 0) == start
        blocks = np.arange(start, start + count) + 1.0
        return np.tile(blocks[:, None], config.num_devices), start + count


class Returning:
    def __init__(self, make):
        self.draw = lambda config, rng, start, count, memory: make(count)


def snrs(trace, blocks, **fields):
    config = MecConfig(**{"num_devices": 1, "channel_source": trace} | fields)
    return (10 * np.log10(states(config, blocks)[0] * 0.2)).round(6).T.tolist()


def slots(trace, blocks, **fields):
    """Each device's arrival slots, one for each task."""
    arrivals = states(MecConfig(arrival_source=trace, **fields), blocks)[1]
    rows = arrivals.swapaxes(0, 1).reshape(arrivals.shape[1], -1)
    return [np.repeat(np.arange(len(row)), row).tolist() for row in rows]


@pytest.fixture
def csv(tmp_path):
    def write(data):
        (tmp_path / "t.csv").write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / "t.csv"

    return write


def test_a_users_source_reaches_every_environment():
    config = MecConfig(channel_source=Counting())
    assert np.array_equal(states(config, 600)[0][:, 2], np.arange(600) + 1)
    envs, team = gymnasium.make_vec("MecCentral-v0", 2, config=config), mec_gym.parallel_env(config)
    team.reset(seed=0)
    for observation in (envs.reset(seed=0)[0], team.state()):
        assert mec_gym.decode_observation(config, observation).channel_gain == pytest.approx(
            1, 1e-5
        )


@pytest.mark.parametrize(
    ("field", "make", "cause"),
    [
        ("channel_source", lambda count: np.ones((count, 4)), r"\(values, memory\)"),
        ("channel_source", lambda count: (np.ones((count, 3)), None), "shape"),
        ("channel_source", lambda count: (-np.ones((count, 4)), None), "from 0"),
        ("channel_source", lambda count: (np.full((count, 4), np.nan), None), "finite"),
        ("arrival_source", lambda count: (np.full((count, 4, 5), 0.5), None), "whole numbers"),
    ],
)
def test_a_bad_source_is_named(field, make, cause):
    with pytest.raises(ValueError, match=f"Returning.draw.*{cause}"):
        states(MecConfig(**{field: Returning(make)}), 2)


def test_gauss_markov_keeps_the_exponential_law_and_adds_its_correlation():
    config = MecConfig(num_devices=200, mean_gain_db=30, channel_source=GaussMarkovFading(0.9))
    fades = states(config, 1500)[0] / 1000
    assert stats.kstest(fades[::50].ravel(), "expon").pvalue > 1e-3
    for lag in (1, 4):
        correlation = np.corrcoef(fades[lag:].ravel(), fades[:-lag].ravel())[0, 1]
        assert correlation == pytest.approx(0.9 ** (2 * lag), abs=0.015)


def test_bursts_keep_the_mean_and_last_as_stated():
    counts = states(MecConfig(num_devices=200, arrival_source=BurstyArrivals()), 1500)[1].sum(
        axis=2
    )
    assert counts.mean() == pytest.approx(2, rel=0.015)
    # Means of 1 and 4 tasks a block, a third of the time in bursts, and a decay of 1 - 1/10 - 1/20.
    covariance = np.cov(counts[3:].ravel(), counts[:-3].ravel())[0, 1]
    assert covariance == pytest.approx(9 * 2 / 9 * 0.85**3, rel=0.05)
    with pytest.raises(ValueError, match="above 1"):
        MecConfig(arrival_prob=0.9, arrival_source=BurstyArrivals())


def test_a_channel_trace_wraps_holds_or_refuses():
    values, times = [10, 20], [5, 6]
    assert snrs(ChannelTrace(values, times), 6) == [[10, 10, 20, 20, 10, 10]]
    assert snrs(ChannelTrace(values, times, at_end="hold"), 6) == [[10, 10, 20, 20, 20, 20]]
    strict = ChannelTrace(values, times, at_end="error")
    assert snrs(strict, 4, horizon=4) == [[10, 10, 20, 20]]
    with pytest.raises(ValueError, match="lower the horizon to 4"):
        snrs(strict, 5)


def test_devices_share_a_series_at_staggered_starts():
    assert snrs(ChannelTrace([10, 20], [0, 1]), 3, num_devices=2) == [[10, 10, 20], [20, 20, 10]]
    with pytest.raises(ValueError, match="1 series but num_devices is 4"):
        MecConfig(channel_source=ChannelTrace([10], [0], reuse=False))
    with pytest.raises(ValueError, match="2 series but num_devices is 1"):
        MecConfig(num_devices=1, channel_source=ChannelTrace([[10, 20]], [0]))


def test_fading_and_random_starts_follow_the_seed():
    fades = states(MecConfig(channel_source=ChannelTrace([0], [0], fading=True)), 2000)[0] * 0.2
    assert stats.kstest(fades.ravel(), "expon").pvalue > 1e-3
    config = MecConfig(channel_source=ChannelTrace(range(100), range(100), random_start=True))
    first, again, other = (states(config, 3, seed)[0] for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    "data",
    [
        *(
            CLEAN.encode(e)
            for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        "Drive test, day 2\n\n" + CLEAN.replace("\n", "\n,\n\n"),
        CLEAN.replace("time,SNR é", ' TIME ,"snr_É "').replace("-", "\u2212"),
        'time,SNR é\n0,"1,5"\n1,"-20,25"\n"2,5",30',
        "time,SNR é\n2020.01.31_23.59.59,1\n2020.01.31_23.59.59,2\n"
        "2020-02-01 00:00:00,-20.25\n2020-02-01T00:00:01.5,30",
    ],
)
def test_files_as_people_save_them(csv, data):
    assert ChannelTrace.from_csv(csv(data), "SNR é", time_column="time") == TRACE


def test_a_lone_column_with_decimal_commas(csv):
    trace = ChannelTrace.from_csv(csv("snr\n1,5\n2\n"), "snr", seconds_per_row=3, offset_db=10)
    assert trace == ChannelTrace([11.5, 12], [0, 3])


def test_missing_values_are_held_with_a_warning(csv):
    path = csv("t,snr\n0,-\n1,5\n2,\n3,7\n")
    with pytest.warns(UserWarning, match=r"line 2.*2 in all"):
        assert ChannelTrace.from_csv(path, "snr", time_column="t").snr_db.T.tolist() == [
            [5, 5, 5, 7]
        ]
    with pytest.raises(ValueError, match=r"line 2.*missing"):
        ChannelTrace.from_csv(path, "snr", time_column="t", missing="error")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "line 1: the file is empty"),
        ("t,snr\n", "line 1: there are no rows"),
        ("t,snrs\n0,1", "line 1: unknown column 'snr'; did you mean 'snrs'"),
        ("t,snr,SNR\n0,1,2", "line 1: two columns"),
        ("t,snr\n0,1\n\n1,abc", "line 4: 'abc'"),
        ("t,snr\n0,1\n1,inf", "line 3: 'inf'"),
        ("t,snr\n0,1\n1,9999", "line 3.*beyond 300 dB.*missing_values"),
        ("t,snr\n0,1,5", "line 2: 3 cells"),
        ("t,snr\n0,1\n1", "line 3: 1 cell, but"),
        ("t,snr\n9,1\n0,1", "line 3.*9 s earlier"),
        ("t;snr\n0;1,5\n1;2.5", "line 3.*decimal mark"),
        ("t;snr\n999;1\n1.000;2", "line 3.*thousands"),
        ('t,snr\n999,1\n"1,000",2', "line 3.*thousands"),
        ("t,snr\n01/02/2024 10:00:00,1", "line 2.*time_format"),
        ("t,snr\n0,1\n#DIV/0!,2", "line 3: '#DIV/0!'"),
        ("t,snr\n45352.41666,1\n45352.41668,2", "line 2.*day number"),
        ('t,snr,note\n0,1,"oops\n1,2,a\n2,3,b', "line 2.*quotation"),
    ],
)
def test_broken_or_ambiguous_files_name_the_line(csv, text, cause):
    with pytest.raises(ValueError, match=f"t.csv, {cause}"):
        ChannelTrace.from_csv(csv(text), "snr", time_column="t")


def test_the_size_limit(csv, monkeypatch):
    monkeypatch.setattr("mec_gym.table.table.SIZE_LIMIT", 10)
    with pytest.raises(ValueError, match="size limit"):
        ChannelTrace.from_csv(csv(CLEAN), "time", seconds_per_row=1)


def test_an_arrival_log_keeps_every_task(csv):
    path = csv("Device;Time\nwd10;0,3\nwd2;0,75\nWD10;0,31\n")
    assert slots(ArrivalTrace.from_csv(path), 4, num_devices=2) == [[7, 17], [3, 3, 13, 13]]
    assert slots(ArrivalTrace.from_csv(path, at_end="stop"), 4, num_devices=2) == [[7], [3, 3]]
    only = ArrivalTrace.from_csv(path, devices=["wd2"], duration_s=2)
    assert slots(only, 4, num_devices=2) == [[7], [17]]


def test_a_device_keeps_its_name_through_odd_spaces_but_not_through_broken_bytes(csv):
    log = "device,time\n#é 1,0\n#É\xa0 1,1\n#é 1,2\n"
    assert ArrivalTrace.from_csv(csv(log)).series.tolist() == [0, 0, 0]
    with pytest.raises(ValueError, match="line 5.*unreadable byte"):
        ArrivalTrace.from_csv(csv(log.encode() + b"#\xff 1,3"))


def test_a_guessed_code_page_that_orders_the_devices_is_pointed_out(csv):
    path = csv("device,time\nДядя,0\ntablet,1\n".encode("cp1251"))
    with pytest.warns(UserWarning, match="give its encoding"):
        ArrivalTrace.from_csv(path)
    trace = ArrivalTrace.from_csv(path, encoding="cp1251", devices=["Дядя", "tablet"])
    assert trace.times_s.tolist() == [0, 1]


def test_numbered_devices_keep_their_place_and_dates_count_from_the_first(csv):
    path = csv("time,device\n2024-05-01 12:00:01,2\n2024-05-01 12:00:00,0\n")
    assert slots(ArrivalTrace.from_csv(path), 3, num_devices=3) == [[0], [], [10]]


def test_a_long_log_where_integers_are_32_bits_by_default(monkeypatch):
    """As under NumPy 1 on Windows."""
    trace, config = ArrivalTrace([0, 2e8], [2, 2]), MecConfig(num_devices=3)
    arange = np.arange
    monkeypatch.setattr(np, "arange", lambda *span, dtype=np.int32: arange(*span, dtype=dtype))
    tasks, _ = trace.draw(config, None, 0, 1, None)
    assert tasks.sum(axis=2).tolist() == [[0, 0, 1]]

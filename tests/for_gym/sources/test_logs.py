"""The options of `from_csv`."""

import gzip

import numpy as np
import pytest

from mec_gym import ArrivalTrace, ChannelTrace, load_scenario
from mec_gym.catalog.stored import from_dict
from mec_gym.sources.logs import names

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("mec_gym.table.column._PIECE", 3)


@pytest.fixture
def write(tmp_path):
    """Rows are given with a slash between them."""

    def write(text, name="t.csv"):
        data = text.replace(" / ", "\n").encode()
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
        return tmp_path / name

    return write


@pytest.fixture
def channel(write):
    def read(text, column="snr", **options):
        time = {} if "seconds_per_row" in options else {"time_column": "t"}
        return ChannelTrace.from_csv(write(text), column, **time | options)

    return read


@pytest.fixture
def arrivals(write):
    return lambda text, **options: ArrivalTrace.from_csv(write(text), **options)


def steps(trace, series=0):
    return tuple(part.round(9).tolist() for part in trace.steps(series))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (
            names.time_unit,
            {"Time (ms)": "ms", "timeUs": "us", "t [\xb5s]": "us", "timestampns": "ns"}
            | {"minute": "min", "ms_time": None, "status": None, "min_time": None, "times": None},
        ),
        (
            names.value_unit,
            {"SINR_lin": "linear", "Rate (Mbit/s)": "mbps", "rx_brate uplink [Mbps]": "mbps"}
            | {"DL_kbps": "kbps", "MB/s": "unknown", "DL_bitrate": "unknown", "CQI": "unknown"}
            | {"linear_fit_dB": "db", "snrdB": "db", "Lin": None, "uplink": None, "ul_sinr": None},
        ),
    ],
)
def test_what_names_say(function, expected):
    assert {name: function(name) for name in expected} == expected


@pytest.mark.parametrize("digits", ["", "000", "000000"])
def test_unix_times_keep_their_slots(arrivals, digits):
    trace = arrivals(f"time / 1700000000100{digits} / 1700000000400{digits}")
    assert trace.times_s.tolist() == [0, 0.3]


@pytest.mark.parametrize(
    ("rows", "times"),
    [
        ("23:59:59,a / 00:00:00,a / 23:59:58,a / 00:00:02,a", [0, 1, 2, 4]),
        ("23:59:59,a / 00:00:01,b", [0, 2]),
        ("00:00:01,a / 23:59:59,a / 23:59:58,a", [0, 1, 3]),
        ("23:59:58,a / 00:00:01,a / 23:59:59,b / 00:00:02,b", [0, 3, 1, 4]),
        ("23:30:00,a / 00:00:00,a / 12:00:00,a / 23:30:00,a / 00:00:00,a", "0 .5 12.5 24 24.5"),
        ("00:00:00,a / 23:00:00,a", "0 23"),
    ],
)
def test_clock_times(arrivals, rows, times):
    expected = [3600 * float(hour) for hour in times.split()] if isinstance(times, str) else times
    assert arrivals(f"time,device / {rows}").times_s.tolist() == expected


def test_whole_days_device_by_device_are_one_day(arrivals):
    day = "00:00:00,{0} / 12:00:00,{0} / 23:30:00,{0}"
    with pytest.warns(UserWarning, match="line 5.*same day"):
        trace = arrivals(f"time,device / {day.format('a')} / {day.format('b')}")
    assert trace.times_s.tolist() == [0, 43200, 84600] * 2


def test_devices_with_times_of_their_own_share_a_clock(channel):
    rows = "t,ue,snr / 0,B,1 / .5,a,5 / 1,B,2 / 1.5,a,6 / 2,B,3 / 2,b,4"
    trace = channel(rows, device_column="ue")
    assert trace.device_labels(3) == ["a", "B", "a"]
    assert steps(trace, 0) == ([0, 1.5, 3], [5, 6])
    assert steps(trace, 1) == ([0, 1, 2, 3], [1, 2, 3.5])
    assert steps(channel(rows, device_column="ue", devices=["b"])) == steps(trace, 1)
    assert steps(channel("t,ue,snr / 0,a,1 / 1,b,2", device_column="ue"), 1)[1] == [2]


def test_a_device_that_comes_late_and_leaves_early_has_gaps(channel):
    rows = "t,ue,snr / 5,b,7 / 6,b,8" + "".join(f" / {t},a,1" for t in range(12))
    assert steps(channel(rows, device_column="ue", missing=0), 1) == (
        [0, 5, 6, 7, 12],
        [0, 7, 8, 0],
    )
    with pytest.warns(UserWarning, match="41.7% of the time.*5 s from 0 s"):
        assert steps(channel(rows, device_column="ue"), 1)[1] == [7, 7, 8, 8]


def test_columns_and_devices_give_the_links_server_by_server(channel):
    trace = channel("t,ue,s1,s2 / 0,a,1,3 / 0,b,2,4", ["s1", "s2"], device_column="ue")
    assert (trace.snr_db.tolist(), trace.labels) == ([[1, 2, 3, 4]], ("a", "b", "a", "b"))
    trace = channel("t,a,b / 5,1,3 / 6,2,4", ["b", "a"])
    assert (trace.snr_db.tolist(), trace.labels) == ([[3, 1], [4, 2]], ("b", "a"))


def test_series_that_are_mixed_are_pointed_out(channel):
    rows = "t,Direction,rnti,snr / 0,UL,7,1 / .5,DL,7,30 / 1,ul,8,2 / 2,DL,8,oops"
    assert steps(channel(rows, where={"direction": "UL"}))[1] == [1, 2]  # a handover
    with pytest.warns(UserWarning, match="line 3.*'Direction'.*where"):
        channel(rows.replace("oops", "3"))
    with pytest.warns(UserWarning, match="'direction'.*where"):
        channel("t,direction,ue,snr / 0,UL,a,1 / 0,UL,b,1 / 0,DL,a,9", device_column="ue")


def test_a_time_with_no_rows(channel):
    rows = "t,snr / 0,1 / 1,2 / 2,3 / 602,4 / 603,5"
    with pytest.warns(UserWarning, match="no rows for 99.3% of the time.*600 s from 2 s"):
        channel(rows)
    trace = channel(rows, max_gap_s=5, missing=-9)
    assert steps(trace) == ([0, 1, 2, 7, 602, 603, 604], [1, 2, 3, -9, 4, 5])


def test_a_window_of_a_channel(channel):
    rows = "t,snr / 10,1 / 11,2 / 12,none / 13,4 / 14,5"
    assert steps(channel(rows, start_s=10.5, end_s=11.75)) == ([0, 0.5, 1.25], [1, 2])
    assert steps(channel(rows, start_s=13.5)) == ([0, 0.5, 1.5], [4, 5])
    assert steps(channel(rows, seconds_per_row=0.1, start_s=0.3, end_s=9)) == (
        [0, 0.1, 0.2],
        [4, 5],
    )
    with pytest.warns(UserWarning, match="missing"):
        assert steps(channel(rows, start_s=12))[1] == [2, 4, 5]


def test_markers_and_units(channel):
    trace = channel(
        "t,snr / 0,No Signal / 1,-1.0 / 2,5", missing_values=["no signal", -1], missing=0
    )
    assert steps(trace)[1] == [0, 0, 5]
    assert steps(channel("t,snr / 0,0 / 1,10", unit="linear", offset_db=3))[1] == [-300, 13]
    assert steps(channel("t,linear / 0,10", "linear", unit="db"))[1] == [10]
    assert channel("t,kbps / 0,500 / 0,1500", "kbps").rate_mbps.tolist() == [[1]]
    with pytest.warns(UserWarning, match="about -95 dB.*offset_db"):
        channel("t,snr / 0,-95")
    with pytest.warns(UserWarning, match="line 3: '99'.*implausibl"):
        channel("t,snr / 0,5 / 1,99 / 2,99")


def test_a_list_of_channel_files_keeps_each_ones_length(write):
    write("t,snr / 50,1 / 51,2", "x/day.csv.gz")
    write('{"t": 0, "snr": 3} / {"t": 2, "snr": 4} / {"t": 4, "snr": 5}', "y/day.jsonl")
    toml = (
        "[channel_source] / kind = 'trace' / path = ['x/day.csv.gz', 'y\\day.jsonl'] / "
        "column = 'snr' / time_column = 't'"
    )
    trace = load_scenario(write(toml, "s.toml")).channel_source
    assert trace.device_labels(2) == ["x/day", "y/day"]
    assert [steps(trace, 0), steps(trace, 1)] == [([0, 1, 2], [1, 2]), ([0, 2, 4, 6], [3, 4, 5])]


def test_a_list_of_arrival_files_shares_a_clock(write):
    late, early = write("time / 2024-05-01 10:00:05", "b.csv"), write("time / 2024-05-01 10:00:01")
    trace = ArrivalTrace.from_csv([late, early])
    assert (trace.times_s.tolist(), trace.labels) == ([4, 0], ("b", "t"))
    with pytest.raises(ValueError, match="one form"):
        ArrivalTrace.from_csv([late, write("time / 3")])


@pytest.mark.parametrize("path", ["t.csv", ["t.csv"]])
def test_without_a_folder_no_file_is_read(write, monkeypatch, path):
    monkeypatch.chdir(write("time / 1").parent)
    for inline in ({}, {"times_s": [1]}):
        with pytest.raises(ValueError, match="names a file|unknown option 'path'"):
            from_dict({"arrival_source": {"kind": "trace", "path": path, **inline}})


def test_labels_are_the_files_own_text(arrivals):
    trace = arrivals("time,device / 0,WD10 / 1,=Wd2 / 2,wd10 / 3,007")
    assert trace.device_labels(4) == ["007", "=Wd2", "WD10", "007"]
    assert arrivals("time,device / 0,03 / 1,1").device_labels(3) == ["1", "2", "03"]
    assert arrivals("time / 0").device_labels(3) is None
    with pytest.warns(UserWarning, match="no task for device 'Z'"):
        assert arrivals("time,device / 0,A / 1,b", devices=["Z", "a"]).labels == ("Z", "A")
    with pytest.warns(UserWarning, match="'a' and 'A.'; if they are one"):
        arrivals("time,device / 0,a / 1,A.")
    with pytest.warns(UserWarning, match="one series.*'user'"):
        arrivals("time,user / 0,a / 1,b")


def test_counts(arrivals):
    rows = "time,device,n / 300,a,1 / 0,a,2 / 60,a,1 / 60,b,3 / 360,b,0"
    trace = arrivals(rows, count_column="n")
    np.testing.assert_allclose(trace.times_s, [15, 45, 90, 330, 70, 90, 110])
    assert (trace.series.tolist(), trace.duration_s) == ([0] * 4 + [1] * 3, 420)
    trace = arrivals(rows, count_column="n", interval_s=6, start_s=3, end_s=64)
    np.testing.assert_allclose(trace.times_s, [1.5, 60, 58, 60])
    assert trace.duration_s == 61


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        ("t,bitrate / 0,1", {"column": "bitrate"}, "not an SNR in dB; set unit"),
        ("t,snr / 0,-1", {"unit": "linear"}, "line 2.*negative.*missing_values"),
        ("t,snr / 0,1", {"unit": "mbps", "offset_db": 3}, "offset_db would change"),
        ("t,a,mbps / 0,1,1", {"column": ["a", "mbps"]}, "one kind"),
        ("t,snr / 0,1", {"unit": "dbm"}, "unknown unit 'dbm'"),
        ("t,snr / 0,1", {"time_unit": "days"}, "unknown time_unit"),
        ("t,snr / 10:00:00,1", {"time_unit": "ms"}, "has no time_unit"),
        ("t,snr / 20240501090000,1", {}, "line 2.*time_unit, or time_format"),
        ("t,snr / 0,1 / 1,2", {"start_s": 5}, "runs from 0 s to 2 s"),
        ("t,snr / 0,1", {"start_s": 5, "end_s": 5}, "end_s must be after"),
        ("t,d,snr / 0,DL,1", {"where": {"d": "UL"}}, "no row with 'UL'.*'DL'"),
        ("t,snr / 0,1", {"where": "UL"}, "where must map"),
        ("t,d,snr / 0,a,1 / 0,b,-", {"device_column": "d"}, "every value of device 'b'"),
        ("t,d,snr / 0,a,1", {"device_column": "d", "devices": ["a", "b"]}, "no row for device 'b'"),
        ("t,d,snr / 9,a,1 / 0,b,1 / 1,a,1", {"device_column": "d"}, "line 4.*8 s earlier"),
        ("t,snr / 0,1", {"missing": "drop"}, "'hold', 'error' or a number"),
        ("t,snr / 0,1", {"missing": 999}, "beyond 300 dB"),
        ("t,snr / 0,1", {"held_out": 0.5}, "two rows"),
        ("t,snr / 0,1", {"heldout": 0.5}, "did you mean 'held_out'"),
    ],
)
def test_mistakes_about_a_channel(channel, rows, options, cause):
    with pytest.raises(ValueError, match=cause):
        channel(rows, **options)


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        ("time,n / 0,1 / 1,2.5", {"count_column": "n"}, "line 3: '2.5'.*whole number"),
        ("time,n / 0,1 / 1,", {"count_column": "n"}, "line 3: ''.*whole number"),
        ("time,n / 0,1", {"count_column": "n"}, "set interval_s"),
        ("time,n / 0,0 / 1,0", {"count_column": "n"}, "every count is 0"),
        ("time,n / 0,1e12 / 1,0", {"count_column": "n"}, "pick a part"),
        ("time / 0", {"interval_s": 1}, "needs a count_column"),
        ("time / 0 / 5", {"start_s": 9}, "run from 0 s to 5 s"),
        ("time / 0 / -5", {}, "line 3.*negative"),
        ("time / 0", {"device_column": "device"}, "unknown column 'device'"),
        ("time / 0", {"devices": ["a"]}, "unknown column 'device'"),
        ("time,device / 0,a", {"devices": ["b"]}, r"such as \['a'\]"),
        ("when,device / 0,a", {}, "unknown column 'time'"),
        ("0,a / 1,b", {}, "no header"),
    ],
)
def test_mistakes_about_arrivals(arrivals, rows, options, cause):
    with pytest.raises(ValueError, match=cause):
        arrivals(rows, **options)

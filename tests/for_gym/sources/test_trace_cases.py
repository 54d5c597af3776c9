"""Small logs in the forms that public ones have, each read in Python and through a scenario."""

import numpy as np
import pytest
import tomli_w

from helpers import ROOT, states
from mec_gym import ArrivalTrace, ChannelTrace, MecConfig, load_scenario

CASES = ROOT / "tests/data/traces"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["python", "toml"])
def read(request, tmp_path):
    def read(name, **options):
        (path,) = CASES.glob(f"{name}.*")
        made = ChannelTrace if "column" in options else ArrivalTrace
        if request.param == "python":
            return made.from_csv(path, **options)
        table = {"kind": "trace", "path": str(path), **options}
        (tmp_path / "s.toml").write_text(tomli_w.dumps({made.config_field: table}))
        return getattr(load_scenario(tmp_path / "s.toml"), made.config_field)

    return read


def timed(column, **options):
    return {"column": column, "time_column": "time"} | options


@pytest.mark.parametrize(
    ("name", "options", "values", "times"),
    [
        ("ms_unix_time_refused", timed("ul_sinr", time_column="Timestamp"), [11, 12, 14], 0.25),
        (
            "ms_relative_time_read_as_seconds",
            timed("dl_snr", time_unit="ms"),
            [4, 9, 14, 19, 24],
            0.25,
        ),
        (
            "long_format_devices_averaged",
            timed("sinr", device_column="rnti"),
            [[30, -10], [28, -8]],
            1,
        ),
        ("long_format_devices_averaged", timed("sinr", where={"rnti": 2}), [-10, -8], 1),
        ("long_format_devices_averaged", timed("sinr", device_column=""), [10, 10], 1),
        ("linear_sinr_read_as_db", timed("sinrLinear", unit="linear"), [20, 10, 0], 0.1),
        ("linear_sinr_read_as_db", timed("sinrLinear", time_column="% time"), [20, 10, 0], 0.1),
        (
            "zero_marks_no_signal",
            timed("rsrp", offset_db=120, missing_values=[0], missing=-140),
            [16, -20, -20, 12],
            1,
        ),
        (
            "android_unavailable_marker",
            timed("sinr", missing_values=2147483647, missing=-5),
            [12, -5, 15],
            1,
        ),
        (
            "long_outage_held",
            timed("SNR", missing=-20),
            [25, -20, -20, -20, 3],
            [0, 1, 300, 600, 601],
        ),
        ("space_separated", timed("sinr"), [12, 15, 9], 1),
        ("space_separated", timed(2, time_column=1), [12, 15, 9], 1),
        ("no_header", timed(2, time_column=1), [12, 15, 9], 1),
    ],
)
def test_channels(read, name, options, values, times):
    trace = read(name, **options)
    np.testing.assert_allclose(trace.snr_db, np.reshape(values, (len(values), -1)), atol=1e-12)
    expected = times if isinstance(times, list) else times * np.arange(len(values))
    np.testing.assert_allclose(trace.times_s, expected)


@pytest.mark.parametrize(
    ("name", "options", "values", "warning"),
    [
        ("long_format_devices_averaged", timed("sinr"), [10, 10], "line 3.*'rnti'.*device_column"),
        (
            "zero_marks_no_signal",
            timed("rsrp", offset_db=120),
            [16, 120, 120, 12],
            "line 3: '0'.*implausibl.*missing_values",
        ),
        (
            "zero_marks_no_signal",
            timed("rsrp", offset_db=120, missing_values=[0]),
            [16, 16, 16, 12],
            "2 in all.*50% of the time",
        ),
        ("android_unavailable_marker", timed("sinr"), [12, 12, 15], "'2147483647'.*missing"),
        ("long_outage_held", timed("SNR"), [25] * 4 + [3], "79.9% of the time.*600 s from 1 s"),
        (
            "one_second_step_back_refused",
            timed("SNR", time_column="Timestamp"),
            [5, 6, 7, 8],
            "line 4.*up to 1 s.*sorted",
        ),
    ],
)
def test_channels_with_a_warning(read, name, options, values, warning):
    with pytest.warns(UserWarning, match=warning):
        assert read(name, **options).snr_db[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("name", "options", "times", "series"),
    [
        ("ms_named_column_read_as_seconds", {}, [0, 0.4, 0.9, 1.5], [0, 0, 1, 1]),
        (
            "ms_named_column_read_as_seconds",
            {"time_column": "time_ms", "time_unit": "s"},
            [0, 400, 900, 1500],
            [0, 0, 1, 1],
        ),
        (
            "counts_per_interval",
            {"count_column": "count"},
            [0.1, 0.3, 0.5, 0.7, 0.9, 2 + 1 / 6, 2.5, 2 + 5 / 6],
            [0] * 8,
        ),
        ("clock_time_past_midnight", {}, [0, 1, 3], [0] * 3),
        ("late_start_no_tasks", {"start_s": 3600}, [0, 2, 1], [0, 0, 1]),
        ("late_start_no_tasks", {"start_s": 3600, "end_s": 3602}, [0, 1], [0, 1]),
        ("no_device_column", {"time_column": "TIMESTAMP"}, [0, 0.6], [0, 0]),
        ("no_device_column", {}, [0, 0.6], [0, 0]),
        ("no_header", {"time_column": 1, "decimal": "."}, [0, 1, 2], [0] * 3),
    ],
)
def test_arrivals(read, name, options, times, series):
    trace = read(name, **options)
    np.testing.assert_allclose(trace.times_s, times)
    assert trace.series.tolist() == series


@pytest.mark.parametrize("options", [{}, {"unit": "mbps"}])
@pytest.mark.parametrize(("hertz", "gap"), [((2e7, 4e7), 1.5), ((1e8, 1e7), 4)])
def test_a_rate_gives_the_snr_that_carries_it(read, options, hertz, gap):
    trace = read("throughput_read_as_db", **timed("throughput_mbps", **options))
    config = MecConfig(num_devices=2, bandwidth_hz=hertz, snr_gap=gap, channel_source=trace)
    rates = np.array(hertz) * np.log2(1 + states(config, 6)[0] * 0.2 / gap) / 1e6
    np.testing.assert_allclose(rates[::2].T, [[45, 120, 8], [120, 8, 45]])
    assert trace.cautions(config) == []
    assert "set bandwidth_hz" in trace.cautions(MecConfig())[0]


def test_a_count_that_is_not_used_is_pointed_out(read):
    with pytest.warns(UserWarning, match="'count'; give that as count_column"):
        assert len(read("counts_per_interval").times_s) == 3


def test_names_where_there_is_no_header(read):
    with pytest.raises(ValueError, match="line 1: the file has no header.*by number"):
        read("no_header", **timed("sinr"))


@pytest.mark.parametrize(
    ("name", "options", "fix", "caution"),
    [
        (
            "ms_relative_time_read_as_seconds",
            timed("dl_snr"),
            {"time_unit": "ms"},
            "lasts 250 s and an episode 500 s",
        ),
        ("late_start_no_tasks", {}, {"start_s": 3600}, "gets 0 tasks"),
    ],
)
def test_cautions_about_an_episode(read, name, options, fix, caution):
    config = MecConfig(num_devices=2)
    (found,) = read(name, **options).cautions(config)
    assert caution in found
    assert read(name, **options | fix).cautions(config) == []

import shutil
from pathlib import Path

import pytest
from PIL import Image

from helpers import ROOT, command_runner
from mec_bench.cli import trace
from mec_bench.studies.speed import reading
from mec_gym import load_scenario

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "tests/data/traces", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return command_runner(trace, capsys)


def row(output, start):
    return next(line.split() for line in output.splitlines() if line.strip().startswith(start))


def test_a_channel_is_recognised_and_plotted(command):
    output = command("ms_unix_time_refused.csv")
    assert "'Timestamp', Unix times in ms, by their size" in output
    assert row(output, "0") == ["0", "3", "0.75", "0.25", "11", "12.33", "14"]
    with Image.open("runs/trace/ms_unix_time_refused.png") as image:
        assert image.width > 500


def test_what_it_prints_serves_as_a_scenario(command):
    output = command("long_outage_held.csv --missing -20 --end-s 3 --where snr=25 --where snr=-")
    assert "66.7% of the time" in output
    Path("s.toml").write_text(output[output.index("[channel") : output.index("Saved")])
    assert load_scenario("s.toml").channel_source.snr_db.tolist() == [[25], [-20]]


def test_arrivals_and_labels_that_stay_text(command):
    Path("$x^$.csv").write_text(
        "time,device,n\n0,[red]$\\bad{$,4\n1,\x1b[2J机,0\n1,[red]$\\bad{$,2"
    )
    with pytest.warns(UserWarning, match="default scenario"):
        output = command("'$x^$.csv' --count-column n --held-out 0.5 --out .")
    assert row(output, "1: ")[:4] == ["1:", "[red]$\\bad{$", "6", "3"]
    assert "\\x1b[2J机" in output
    assert Path("$x^$.png").exists()


def test_many_long_series_without_a_header(command):
    Path("a.txt").write_text("".join(f"{i // 13} {i % 13} {i % 30}\n" for i in range(15_000)))
    output = command("a.txt --time-column 1 --device-column 2 --column 3 --held-out 0.5")
    assert "first 12 of 13 series" in output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("no_header.csv", "no header"),
        ("no_header.csv --column 2", "is the time.*seconds_per_row"),
        ("no_device_column.csv --kind channel", "'tokens'.*is the channel"),
        ("no_device_column.csv --kind arrivals --offset-db 3", "not an option for arrivals"),
    ],
)
def test_mistakes_are_named(command, line, message):
    with pytest.raises(ValueError, match=message):
        command(line)


@pytest.mark.parametrize("kind", reading.LOGS)
def test_the_logs_that_are_timed_have_the_size_and_can_be_read(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(reading, "_RUN_ROWS", 200)
    reading._write(tmp_path / "log", kind, 20_000)
    assert kind == "gzip" or 19_900 < (tmp_path / "log").stat().st_size <= 20_000
    reading._read(str(tmp_path / "log"), reading.LOGS[kind].options)


def test_reading_is_measured_in_a_process_of_its_own():
    assert reading.measure_reading(size=10_000).keys() == {"seconds", "cpu_seconds", "peak_mb"}

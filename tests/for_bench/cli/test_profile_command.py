import dataclasses
from pathlib import Path

import onnx
import onnx.parser
import pytest
from PIL import Image

from helpers import command_runner
from mec_bench.cli import profile
from mec_gym import load_scenario
from mec_gym.networks import load_network


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return command_runner(profile, capsys)


def test_it_prints_saves_and_plots(command):
    output = command("alexnet --num-cuts 6 --bits-per-element 16")
    rows = [line.split() for line in output.splitlines() if "features.2" in line]
    assert rows == [["1", "*", "70,276,800", "9.84%", "93.312", "31.0%", "186.624", "features.2"]]
    assert output.count(" * ") == 6
    assert load_network("runs/profile/alexnet.csv") == load_network("alexnet", bits_per_element=16)
    with Image.open("runs/profile/alexnet.png") as image:
        assert image.width > 500


def test_it_keeps_its_input(command):
    text = "macs,bits,network\n0,800,$\\bad{$\n10,0,\n"
    Path("my.v2.csv").write_text(text)
    command("my.v2.csv --out . --compression 2")
    assert Path("my.v2.csv").read_text() == text
    assert load_network("my.v2-profile.csv").bits == (400, 0)
    assert Path("my.v2-profile.png").exists()


def test_a_long_name_moves_no_number(command):
    name = "encoder/" * 100
    Path("long.csv").write_text(f"name,macs,bits\nin,0,8000\n{name},1234567,4000\nout,2469134,0\n")
    lines = command("long.csv").splitlines()
    assert lines[2].split() == ["1", "*", "1,234,567", "50.00%", "0.500", "50.0%", name]
    assert lines[2].index(name) == lines[0].index("name") < 80


def test_advice_names_what_each_command_takes(cli):
    text = '<ir_version: 10, opset_import: ["": 18]> m (float[1,N,N] x) => (y) {y = MatMul(x, x)}'
    onnx.save(onnx.parser.parse_model(text), "m.onnx")
    errors = cli("profile m.onnx")[2]
    assert "--input-shape x=1xSIZExSIZE" in errors
    assert "input_shapes" not in errors

    key = 'network = { name = "m.onnx", input_shapes = { "x" = [1, SIZE, SIZE] } }'
    Path("site.toml").write_text('scenario = "cameras"\nnetwork = "m.onnx"')
    for line in ("evaluate local", "sweep num_devices 2 3"):
        errors = cli(f"{line} --config site.toml")[2]
        assert key in errors
        assert "--input-shape" not in errors
    Path("site.toml").write_text('scenario = "cameras"\n' + key.replace("SIZE", "3"))
    assert load_scenario("site.toml").network.macs[-1] == 27


def test_it_measures_a_bundled_network(command):
    assert "server ms" in command("mobilenet_v2 --measure --role server --threads 1 --out .")
    network = load_network("mobilenet_v2-server.csv")
    assert len(set(network.server_seconds)) == network.num_cuts
    assert dataclasses.replace(network, server_seconds=None) == load_network("mobilenet_v2")


def test_it_takes_input_shapes(command):
    text = '<ir_version: 10, opset_import: ["": 18]> m (float[A,B] x) => (y) {y = MatMul(x, x)}'
    onnx.save(onnx.parser.parse_model(text), "m.onnx")
    command("m.onnx --input-shape x=3x3 --out .")
    assert load_network("m.csv").macs[-1] == 27


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("alexnet --role server", "only with --measure"),
        ("alexnet --input-shape 1x3x9x9", "ONNX files only"),
        ("m.onnx --input-shape 1x3 --input-shape 2x3", "name of its own input"),
        ("alexnet --num-cuts 1", "at least 2"),
        ("alexnet --out taken/sub", "not a writable folder"),
    ],
)
def test_mistakes_are_named(command, line, message):
    Path("taken").touch()
    with pytest.raises(ValueError, match=message):
        command(line)

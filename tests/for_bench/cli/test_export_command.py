from pathlib import Path

import numpy as np
import onnx
import onnx.parser
import pytest
from PIL import Image

from mec_gym import load_network


@pytest.fixture
def model(cli):
    text = "(float[N,32] x) => (y) {a = MatMul(x, w) y = MatMul(a, w)}"
    proto = onnx.parser.parse_model(f'<ir_version: 10, opset_import: ["": 18]> m {text}')
    proto.graph.initializer.append(onnx.numpy_helper.from_array(np.eye(32, dtype="f"), "w"))
    onnx.save(proto, "m.onnx")
    np.save("samples.npy", np.eye(32)[:10])
    return "m.onnx --input-shape 1x32"


def test_from_a_measured_row_to_its_halves(cli, model):
    status, output, errors = cli(f"profile {model} --samples samples.npy --widths 4 --out .")
    assert status == 0
    assert "10 of 10 samples" in errors
    row = next(line for line in output.splitlines() if line.endswith(" a@4bit"))
    assert row.split()[-7:] == ["0.024", "18.8%", "0.0%", "0.0%", "to", "30.8%", "a@4bit"]
    assert "changed if the top class is another" in output
    assert "assume" not in output
    assert load_network("m-measured.csv").num_samples == 10
    with Image.open("m-measured.png") as image:
        assert image.width > 1000

    status, output, _ = cli(f"export {model} --cut a@4bit --out halves")
    assert status == 0
    assert "sends 24 bytes" in output
    assert "The tail takes a batch" in output
    files = {file.name for file in Path("halves").iterdir()}
    assert files == {"head.onnx", "tail.onnx", "config.pbtxt", "cut.json", "transfer.py"}
    assert "give --force" in cli(f"export {model} --cut a --out halves")[2]
    assert "sends 40 bytes" in cli(f"export {model} --cut a --bits 8 --out halves --force")[1]


def test_a_plain_profile_says_what_it_assumes(cli, model):
    for name in (model, "alexnet"):
        output = cli(f"profile {name}")[1]
        assert "assume 8 bits an element at no loss, and were not measured" in output
        assert "they are 4 times as large" in output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("export resnet18 --cut maxpool", "not an ONNX file"),
        ("export m.onnx", "required: --cut"),
        ("export m.onnx --cut a --out samples.npy/sub", "not a writable folder"),
        ("profile resnet18 --samples samples.npy", "not an ONNX file"),
        ("profile m.onnx --mean 0.5", "--mean needs --samples"),
        ("profile m.onnx --widths 4 --compression 2", "--compression is for assumed sizes"),
    ],
)
def test_mistakes_are_named(cli, model, line, message):
    status, _, errors = cli(line)
    assert status == 2
    assert message in errors

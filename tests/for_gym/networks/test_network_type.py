import dataclasses
import json
import pickle
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from mec_gym import SplitConfig
from mec_gym.networks import NETWORKS, Network, load_network

TOY = Network((0, 10, 30), (800, 400, 0), name="toy", device_seconds=(0, 0.1, 0.4))
# MACs, and the elements at each cut that is smaller than all before it, by its share of the work.
PUBLISHED = {
    "alexnet": (714_188_480, {46_656: 0.10, 32_448: 0.41, 9_216: 0.92, 4_096: 0.97}),
    "resnet18": (1_814_073_344, {100_352: 0.42, 50_176: 0.65, 25_088: 0.87, 512: 0.9997}),
    "mobilenet_v2": (
        300_774_272,
        {75_264: 0.17, 25_088: 0.30, 12_544: 0.40, 7_840: 0.75, 1_280: 0.996},
    ),
}


def records(bits):
    return [cut for cut in range(1, len(bits) - 1) if bits[cut] < min(bits[:cut])]


@pytest.mark.parametrize("name", PUBLISHED)
def test_bundled_networks_have_the_known_values(name):
    network, (total, expected) = load_network(name), PUBLISHED[name]
    found = {network.bits[cut] / 8: network.macs[cut] / total for cut in records(network.bits)}
    assert network.macs[-1] == total
    assert network.bits[0] == 8 * 3 * 224 * 224
    assert found == pytest.approx(expected, abs=0.005)


def test_the_bundled_transformer_counts_its_attention():
    tokens, width = 197, 768
    layer = 12 * tokens * width**2 + 2 * tokens**2 * width
    assert load_network("vit_b_16").macs[-1] == 196 * 768 * width + 12 * layer + width * 1000


def test_bundled_networks_load_once_and_without_torch_or_onnx():
    assert all(load_network(name) is load_network(name) for name in NETWORKS)
    code = (
        "import sys; sys.modules['torch'] = sys.modules['onnx'] = None\n"
        "from mec_gym.networks import *\n"
        "print(load_network('vgg16').name); load_network('model.onnx')"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "vgg16\n"
    assert "mec-gym[onnx]" in done.stderr


def test_a_network_is_a_value():
    same = Network(np.array([0, 10, 30]), [800.0, 400, 0], name="toy", device_seconds=[0, 0.1, 0.4])
    assert {TOY, same, pickle.loads(pickle.dumps(TOY))} == {TOY}
    assert dataclasses.replace(TOY, device_seconds=None) != TOY
    assert TOY.names == ("input", "cut1", "output")
    with pytest.raises(dataclasses.FrozenInstanceError):
        TOY.bits = ()


def test_a_network_survives_json_and_toml():
    network = TOY.with_sizes(input_bits=77, bits_per_element=3, compression=7)
    assert Network.from_dict(json.loads(json.dumps(network.to_dict()))) == network
    assert Network.from_dict(tomllib.loads(tomli_w.dumps(network.to_dict()))) == network


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"macs": [0]}, "from 2 to"),
        ({"macs": "resnet18.csv"}, "macs must be a list"),
        ({"macs": [5, 10, 30]}, r"macs\[0\] must be 0, got 5"),
        ({"macs": [0, 40, 30]}, "falls from 40 to 30 at cut 2; give the running total"),
        ({"macs": [0, 0, 0]}, "0 at every cut"),
        ({"macs": [0, float("nan"), 30]}, r"macs\[1\].*nan"),
        ({"macs": [0, "10", 30]}, r"macs\[1\] must be a number"),
        ({"bits": [8, 0]}, "2 values for 3 cuts"),
        ({"bits": [8, -1, 0]}, r"bits\[1\].*-1"),
        ({"bits": [8, 4, 2]}, "must end with 0, got 2"),
        ({"bits": [8, 0, 0]}, "cut 1 is not the network's end"),
        ({"names": ["a", 1, "c"]}, r"names\[1\] must be printable text"),
        ({"name": "\x1b[0m"}, "name must be printable"),
        ({"server_seconds": [0, 2, 1]}, "server_seconds falls"),
        ({"path": "other.csv"}, "unknown network field 'path'"),
    ],
)
def test_bad_fields_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        Network.from_dict(TOY.to_dict() | change)


def test_sizes():
    assert TOY.with_sizes(bits_per_element=32).bits == (3200, 1600, 0)
    assert TOY.with_sizes(bits_per_element=32).with_sizes(bits_per_element=8) == TOY
    assert TOY.with_sizes(compression=4).bits == (200, 100, 0)
    assert TOY.with_sizes(compression=[1, 8, 1]).bits == (800, 50, 0)
    assert TOY.with_sizes(compression={"cut1": 2}).bits == (800, 200, 0)
    at_once = TOY.with_sizes(input_bits=90, bits_per_element=4, compression=2)
    in_turn = TOY.with_sizes(input_bits=90).with_sizes(bits_per_element=4).with_sizes(compression=2)
    assert at_once.bits == in_turn.bits == (90, 100, 0)
    assert load_network("alexnet", bits_per_element=16).bits[1] == 16 * 46_656


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("resnet-18", {}, "did you mean 'resnet18'"),
        ("model.pth", {}, "can run code.*from_torch"),
        ("model.tflite", {}, "not a .csv or .onnx"),
        (None, {}, "a name or a path"),
        ("model.csv", {"measure": True}, "no operations to run"),
        ("alexnet", {"compresion": 2}, "did you mean 'compression'"),
        ("alexnet", {"compression": 0.1}, "compression must be from 1"),
        ("alexnet", {"compression": [2, 2]}, "2 values for 9 cuts"),
        ("alexnet", {"compression": {"features2": 2}}, "did you mean 'features.2'"),
        ("alexnet", {"input_bits": 0}, "input_bits"),
        ("alexnet", {"measure": "phone"}, "unknown measure"),
    ],
)
def test_bad_requests_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        load_network(name, **options)


def test_reducing_takes_records_and_then_small_central_tensors():
    network = Network((0, 5, 30, 45, 60, 90, 100), (50, 51, 70, 90, 60, 10, 0))
    assert network.reduced(2).macs == (0, 100)
    assert network.reduced(3).macs == (0, 90, 100)
    assert network.reduced(4).macs == (0, 60, 90, 100)
    assert TOY.reduced(5).device_seconds == (0, 0.1, 0.4, 0.4, 0.4)
    assert TOY.reduced(5).reduced(3) == TOY
    with pytest.raises(ValueError, match="num_cuts must be at least 2"):
        TOY.reduced(1)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 30)), min_size=1), st.integers(2, 12))
def test_reducing_follows_its_rule(layers, count):
    macs = np.cumsum([0, *(work for work, _ in layers)])
    macs[-1] += 1
    bits = [*(size for _, size in layers), 0]
    reduced = Network(macs, bits, [str(cut) for cut in range(len(bits))]).reduced(count)
    kept = [int(name) for name in reduced.names]
    assert (len(kept), kept[0], kept[-1]) == (count, 0, len(layers))
    assert kept == sorted(kept)
    assert len(set(kept)) == min(count, len(bits))
    assert len(set(kept) & set(records(bits))) == min(count - 2, len(records(bits)))
    assert reduced.bits == tuple(bits[cut] for cut in kept)


MEASURED = Network(
    (0, 0, 10, 10, 10, 10, 20, 20, 30),
    (900, 100, 800, 200, 90, 50, 400, 95, 0),
    ("input", "jpeg", "a", "a8", "a4", "a2", "b", "b8", "output"),
    encodings=("own", "jpeg90", "own", "8bit", "4bit", "2bit", "own", "8bit", "own"),
    answers_changed=(0, 0.2, 0, 0, 0, 0.5, 0, 0, 0),
    num_samples=10,
)


def test_reducing_keeps_the_rows_that_none_beats_and_the_least_lossy_first():
    assert MEASURED.reduced(3).names == ("input", "a4", "output")
    assert MEASURED.reduced(4).names == ("input", "jpeg", "a4", "output")
    assert MEASURED.reduced(5).names == ("input", "jpeg", "a4", "a2", "output")
    assert MEASURED.reduced(5).answers_changed == (0, 0.2, 0, 0.5, 0)
    assert len(set(MEASURED.reduced(8).names)) == 8
    assert MEASURED.reduced(11).encodings[-3:] == ("own",) * 3


def test_a_loss_that_may_be_chance_does_not_hide_a_much_smaller_row():
    rows = Network((0, 0, 10, 30), (900, 100, 800, 0), answers_changed=(0, 0.02, 0, 0))
    assert dataclasses.replace(rows, num_samples=100).reduced(3).bits == (900, 100, 0)
    assert dataclasses.replace(rows, num_samples=1000).reduced(3).bits == (900, 800, 0)


def test_rows_can_be_selected():
    assert MEASURED.select(cuts=["b8", "a"]).names == ("input", "a", "b8", "output")
    assert "a2" not in MEASURED.select(max_answers_changed=0.2).names
    assert "jpeg" in MEASURED.select(max_answers_changed=0.2).names
    assert load_network("resnet18", cuts=["maxpool"]).macs == (0, 118_013_952, 1_814_073_344)
    with pytest.raises(ValueError, match="did you mean 'maxpool'"):
        load_network("resnet18", cuts=["max_pool"])
    with pytest.raises(ValueError, match="were not measured"):
        load_network("resnet18", max_answers_changed=0.1)
    with pytest.raises(ValueError, match="encodings, which fix their sizes"):
        MEASURED.with_sizes(bits_per_element=4)


def test_assumed_sizes_come_with_a_caution(tmp_path):
    def moved(network):
        Network.from_dict(network.with_sizes().reduced(3).to_dict()).to_csv(tmp_path / "n.csv")
        return load_network(tmp_path / "n.csv")

    known = dataclasses.replace(TOY, own_bits=(3200, 1600, 0))
    assert moved(known.with_sizes(bits_per_element=4)).size_caution() == (
        "The sizes of 'toy' assume 4 bits an element at no loss, and were not measured; at the "
        "model's own types they are 8 times as large."
    )
    assert "if the model's own types are 32-bit floats, they are 4 times" in TOY.size_caution()
    assert moved(MEASURED).size_caution() is None
    assert moved(load_network("alexnet", compression=2)).size_caution() is None


def test_fields_at_their_defaults_are_not_stored():
    released = ["macs", "bits", "names", "name", "device_seconds", "bits_per_element"]
    assert list(TOY.to_dict()) == [*released, "encoded_input"]


@pytest.mark.parametrize("name", ["resnet50", "vit_b_16"])
def test_the_measured_networks_are_the_bundled_architectures(name):
    measured = load_network(f"{name}_measured")
    assert measured.macs[-1] == load_network(name).macs[-1]
    assert measured.num_samples == 64
    assert SplitConfig(network=measured.name).networks()[0] == measured.reduced(8)
    sizes = dict(zip(measured.names, measured.bits, strict=True))
    assert sizes["input"] == 32 * 3 * 224 * 224
    assert sizes["input@4bit"] == 4 * 3 * 224 * 224 + 3 * 64
    with pytest.raises(ValueError, match="cannot be timed"):
        load_network(f"{name}_measured", measure=True)

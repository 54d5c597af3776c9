import json
import runpy

import numpy as np
import onnx
import onnxruntime
import pytest

from helpers import ROOT
from mec_gym import export_halves, load_network, measure_encodings
from mec_gym.networks import pack, unpack

pytestmark = pytest.mark.filterwarnings("ignore:.*batch size open")

# A skip, a side input of integers, an output that is finished early and read again, and a shape
# that is taken in the first layer and used in the last.
BRANCHES = """(float[N,3,16,16] x, int64[N,1] kind) => (float[N,4,16,16] early, float[N,5] y) {
    a = Conv<pads=[1,1,1,1]>(x, w1)
    early = Relu(a)
    sizes = Shape(a)
    tasks = Gather(sizes, zero)
    target = Concat<axis=0>(tasks, rest)
    b = Conv<pads=[1,1,1,1]>(early, w2)
    c = Conv<pads=[1,1,1,1]>(b, w2)
    d = Add(c, early)
    flat = Reshape(d, target)
    e = MatMul(flat, w3)
    bias = Gather(table, kind)
    f = Flatten(bias)
    g = Add(e, f)
    y = MatMul(g, w4)}"""
BRANCH_WEIGHTS = {
    "w1": (4, 3, 3, 3),
    "w2": (4, 4, 3, 3),
    "w3": (1024, 6),
    "w4": (6, 5),
    "table": (2, 6),
    "zero": np.array([0]),
    "rest": np.array([-1]),
}
LINE = "(float[1,4,50] x) => (float[1,4,50] y) {a = MatMul(x, eye) y = MatMul(a, eye)}"
EYE = np.eye(50, dtype=np.float32)


def run(path, values):
    session = onnxruntime.InferenceSession(path)
    results = session.run(None, {own.name: values[own.name] for own in session.get_inputs()})
    return {own.name: value for own, value in zip(session.get_outputs(), results, strict=True)}


def run_halves(halves, values):
    sent = run(halves.head, values)
    return sent | run(halves.tail, sent)


def branch_tasks(count):
    rng = np.random.default_rng(1)
    return {
        "x": rng.normal(size=(count, 3, 16, 16)).astype(np.float32),
        "kind": rng.integers(2, size=(count, 1)),
    }


@pytest.mark.parametrize("opset", [9, 18])
def test_the_halves_equal_the_whole_at_every_cut_and_take_a_batch(write_model, tmp_path, opset):
    path = write_model(BRANCHES, opset, **BRANCH_WEIGHTS)
    network = load_network(path)
    tasks = branch_tasks(5)
    assert network.num_cuts == 6
    for cut, own_bits in zip(network.names, network.own_bits, strict=True):
        halves = export_halves(path, cut, tmp_path / cut)
        assert halves.no_batch_reason is None
        assert 8 * halves.sent_bytes == own_bits
        results = run_halves(halves, tasks)
        for name, expected in run(path, tasks).items():
            np.testing.assert_allclose(results[name], expected, rtol=1e-4, atol=1e-4)
        onnx.checker.check_model(halves.head, full_check=True)
        onnx.checker.check_model(halves.tail, full_check=True)


@pytest.mark.parametrize("name", ["four_bit", "fused_attention", "unsorted", "branch_at_the_end"])
def test_what_tools_write_can_be_cut(tmp_path, name):
    path = ROOT / f"tests/data/networks/{name}.onnx"
    task = {"x": np.random.default_rng(0).normal(size=(1, 8, 16)).astype(np.float32)}
    for cut in load_network(path).names:
        halves = export_halves(path, cut, tmp_path / cut)
        np.testing.assert_allclose(run_halves(halves, task)["y"], run(path, task)["y"], atol=1e-4)
        assert "fixes the first axis" in halves.no_batch_reason


@pytest.mark.parametrize(
    ("there", "back"),
    [
        ("t = Transpose<perm=[1,0,2]>(x)", "y = Transpose<perm=[1,0,2]>(b)"),
        ("t = Reshape(x, rows)", "y = Reshape(b, tasks_first)"),
        (
            "s = Transpose<perm=[1,0,2]>(x) t = Reshape(s, rows)",
            "c = Reshape(b, tasks_second) y = Transpose<perm=[1,0,2]>(c)",
        ),
    ],
)
@pytest.mark.parametrize("bits", [None, 12])
def test_tasks_come_first_wherever_the_model_keeps_them(write_model, tmp_path, there, back, bits):
    path = write_model(
        f"(float[N,20,4] x) => (y) {{{there} a = MatMul(t, w) b = MatMul(a, w) {back}}}",
        w=(4, 4),
        rows=np.array([-1, 4]),
        tasks_first=np.array([-1, 20, 4]),
        tasks_second=np.array([20, -1, 4]),
    )
    halves = export_halves(path, "a", tmp_path / "out", bits=bits)
    tasks = np.random.default_rng(0).normal(size=(4, 20, 4)).astype(np.float32)
    singles = [run(halves.head, {"x": task[np.newaxis]}) for task in tasks]
    batch = {name: np.concatenate([single[name] for single in singles]) for name in singles[0]}
    expected = run(path, {"x": tasks})["y"]
    np.testing.assert_allclose(run(halves.tail, batch)["y"], expected, atol=1e-3)


def test_a_model_that_mixes_its_tasks_gets_no_batch(write_model, tmp_path):
    text = "(float[N,4] x) => (y) {a = MatMul(x, w) b = MatMul(a, w) y = Softmax<axis=0>(b)}"
    halves = export_halves(write_model(text, w=(4, 4)), "a", tmp_path)
    assert "do not get their own outputs" in halves.no_batch_reason
    config = (tmp_path / "config.pbtxt").read_text()
    assert "max_batch_size: 0\n" in config
    assert "dims: [1, 4]" in config
    assert "dynamic_batching" not in config


def test_the_triton_config_describes_the_tail(write_model, tmp_path):
    export_halves(write_model(BRANCHES, **BRANCH_WEIGHTS), "early@4bit", tmp_path)
    config = " ".join((tmp_path / "config.pbtxt").read_text().split())
    assert 'default_model_filename: "tail.onnx" max_batch_size: 32' in config
    assert 'input { name: "early.codes" data_type: TYPE_UINT8 dims: [512] }' in config
    assert 'input { name: "early.ranges" data_type: TYPE_FP32 dims: [2, 4] }' in config
    assert 'input { name: "kind" data_type: TYPE_INT64 dims: [1] }' in config
    assert config.count("output {") == 1
    assert 'output { name: "y" data_type: TYPE_FP32 dims: [5] }' in config


@pytest.mark.parametrize(
    ("bits", "opset"), [(1, 18), (2, 9), (3, 9), (4, 10), (6, 13), (7, 18), (8, 11), (16, 18)]
)
def test_a_width_rounds_to_the_nearest_level(write_model, tmp_path, bits, opset):
    line = LINE.replace("[1,4,50]", "[1,3,51]")
    path = write_model(line, opset, eye=np.eye(51, dtype=np.float32))
    halves = export_halves(path, "a", tmp_path / "out", bits=bits)
    x = np.random.default_rng(0).normal(size=(1, 3, 51)).astype(np.float32)
    step = np.ptp(x) / (2**bits - 1)
    expected = x.min() + step * np.round((x - x.min()) / step)
    restored = run_halves(halves, {"x": x})["y"]
    np.testing.assert_allclose(restored, expected, atol=1e-5 if bits < 16 else 1.01 * step)
    assert halves.sent_bytes == -(-153 * bits // 8) + 8


@pytest.mark.parametrize("lowest", [np.finfo(np.float32).min, -np.inf])
def test_a_mask_survives_any_width(write_model, tmp_path, lowest):
    text = """(float[1,4,50] x, float[1,4,50] mask) => (y) {
        a = MatMul(x, eye) b = Add(a, mask) y = Softmax(b)}"""
    path = write_model(text, eye=EYE)
    task = {"x": np.zeros((1, 4, 50), np.float32), "mask": np.zeros((1, 4, 50), np.float32)}
    task["mask"][..., 10:] = lowest
    halves = export_halves(path, "input@2bit", tmp_path / "out")
    np.testing.assert_array_equal(run_halves(halves, task)["y"], run(path, task)["y"])


def test_every_measured_row_is_what_its_export_sends_and_answers(write_model, tmp_path):
    path = write_model(BRANCHES, **BRANCH_WEIGHTS)
    task = branch_tasks(1)
    seen = []

    def note(whole, split):
        seen.append(split)
        return True

    network = measure_encodings(path, task, (8, 3), cuts=["b"], same_answer=note)
    assert network.names == (
        *("input", "input@8bit", "input@8bit+zstd", "input@3bit", "input@3bit+zstd"),
        *("input@jpeg90", "b", "b@8bit", "b@8bit+zstd", "b@3bit", "b@3bit+zstd", "output"),
    )
    for row, bits in zip(network.names[:-1], network.bits, strict=False):
        halves = export_halves(path, row, tmp_path / row)
        copy = runpy.run_path(tmp_path / row / "transfer.py")
        layout = json.loads((tmp_path / row / "cut.json").read_text())
        on_device = run(halves.head, task)
        payload = copy["pack"](layout, on_device)
        assert 8 * len(payload) == bits
        received = copy["unpack"](layout, payload)
        assert received["kind"].dtype == np.int64
        if "@" in row and "zstd" not in row:
            results = on_device | run(halves.tail, received)
            for name, measured in seen.pop(0).items():
                np.testing.assert_allclose(results[name], measured, rtol=1e-4, atol=1e-4)
    assert not seen


@pytest.mark.parametrize("row", ["input@4bit", "input@4bit+zstd", "input@jpeg90"])
def test_a_foreign_payload_is_refused(write_model, tmp_path, row):
    halves = export_halves(write_model(BRANCHES, **BRANCH_WEIGHTS), row, tmp_path / "out")
    payload = pack(halves.layout, run(halves.head, branch_tasks(1)))
    for damaged in (b"", payload[:-100], bytes(len(payload) + 1)):
        with pytest.raises(ValueError, match="damaged or from another cut"):
            unpack(halves.layout, damaged)
    with pytest.raises(ValueError, match="one task at a time"):
        pack(halves.layout, run(halves.head, branch_tasks(2)))


def test_external_weights_go_with_their_half(write_model, tmp_path):
    path = write_model(BRANCHES, **BRANCH_WEIGHTS)
    tasks = branch_tasks(2)
    expected = run(path, tasks)["y"]
    onnx.save(onnx.load(path), path, save_as_external_data=True, location="w", size_threshold=0)
    halves = export_halves(path, "b", tmp_path / "out")
    (path.parent / "w").unlink()
    np.testing.assert_allclose(run_halves(halves, tasks)["y"], expected, rtol=1e-4, atol=1e-4)
    assert (tmp_path / "out/head.onnx.data").stat().st_size < 2000
    assert (tmp_path / "out/tail.onnx.data").stat().st_size > 4 * 1024 * 6


@pytest.mark.parametrize(
    ("location", "message"),
    [
        ("../elsewhere", "outside its folder"),
        ("{folder}/elsewhere", "outside its folder"),
        ("link", "outside its folder"),
        ("absent", "put that file beside it"),
        ("short", "does not hold all of 'eye'"),
    ],
)
def test_weights_are_read_only_from_the_models_folder(write_model, tmp_path, location, message):
    path = write_model(LINE, eye=EYE)
    (tmp_path / "elsewhere").write_bytes(EYE.tobytes())
    (path.parent / "link").symlink_to(tmp_path / "elsewhere")
    (path.parent / "short").write_bytes(bytes(8))
    model = onnx.load(path)
    weight = model.graph.initializer[0]
    weight.ClearField("raw_data")
    weight.data_location = onnx.TensorProto.EXTERNAL
    weight.external_data.add(key="location", value=location.format(folder=tmp_path))
    path.write_bytes(model.SerializeToString())
    with pytest.raises((ValueError, OSError), match=message):
        export_halves(path, "a", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_nothing_is_overwritten_unasked(write_model, tmp_path):
    path = write_model(LINE, eye=EYE)
    (tmp_path / "config.pbtxt").write_text("mine")
    with pytest.raises(ValueError, match="config.pbtxt exists.*force"):
        export_halves(path, "a", tmp_path)
    assert (tmp_path / "config.pbtxt").read_text() == "mine"
    assert not (tmp_path / "head.onnx").exists()
    halves = export_halves(path, "a", tmp_path, force=True)
    with pytest.raises(ValueError, match="part of the model itself"):
        export_halves(halves.tail, "input", tmp_path, force=True)


def test_halves_that_differ_from_the_whole_are_not_written(write_model, tmp_path):
    text = """(float[1,4] x) => (y) {
        noise = RandomUniformLike(w) a = MatMul(x, noise) y = MatMul(a, w)}"""
    with pytest.raises(ValueError, match="do not give the whole model's outputs"):
        export_halves(write_model(text, w=(4, 4)), "a", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("cut", "options", "message"),
    [
        ("inptu", {}, "did you mean 'input'"),
        (1, {}, "a name from the model's profile"),
        ("a@4bits", {}, "unknown encoding '4bits'"),
        ("a@jpeg90", {}, "JPEG is only for"),
        ("a@4bit", {"bits": 8}, "has its own encoding"),
        ("a", {"bits": 32}, "at most 16"),
    ],
)
def test_mistakes_are_named(write_model, tmp_path, cut, options, message):
    with pytest.raises(ValueError, match=message):
        export_halves(write_model(LINE, eye=EYE), cut, tmp_path / "out", **options)


def test_triton_gets_any_name_and_a_scalar_for_each_task(write_model, tmp_path):
    text = '(float[N,4] x) => ("é") {a = MatMul(x, w) "é" = ArgMax<axis=1, keepdims=0>(a)}'
    export_halves(write_model(text, w=(4, 4)), "input", tmp_path)
    config = " ".join((tmp_path / "config.pbtxt").read_text().split())
    assert r'name: "\303\251" data_type: TYPE_INT64 dims: [1] reshape { shape: [] }' in config

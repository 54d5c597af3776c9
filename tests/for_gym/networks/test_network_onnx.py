import numpy as np
import onnx
import onnx.parser
import pytest

from helpers import ROOT
from mec_gym.networks import Network, load_network
from mec_gym.networks.loading import DATA, NETWORKS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HEAD = '<ir_version: 10, opset_import: ["": 23, "my": 1, "com.microsoft": 1]> m '


@pytest.fixture
def save(tmp_path):
    """Saves a graph in ONNX's text form. A weight is an array, or the shape of a float one."""

    def write(text, **weights):
        model = onnx.parser.parse_model(HEAD + text)
        for name, value in weights.items():
            array = np.ones(value, np.float32) if isinstance(value, tuple) else value
            model.graph.initializer.append(onnx.numpy_helper.from_array(np.asarray(array), name))
        onnx.save(model, tmp_path / "m.onnx")
        return tmp_path / "m.onnx"

    return write


@pytest.mark.parametrize("name", NETWORKS)
def test_the_bundled_graphs_have_the_cuts_that_pytorch_gave(name):
    network, twin = load_network(name), load_network(DATA / f"{name}.onnx")
    cuts, twin_cuts = (set(zip(n.macs, n.bits, strict=True)) for n in (network, twin))
    assert cuts <= twin_cuts
    assert len(twin_cuts - cuts) == sum(n.endswith("mlp.2") for n in network.names)  # Attentions.
    assert network.result_bits == twin.result_bits == 32 * 1000
    assert network.own_bits == tuple(4 * bits for bits in network.bits)


@pytest.mark.parametrize(
    ("name", "macs"),
    [
        ("fused_matmul", 4096),
        ("four_bit", 4096),
        ("fused_attention", 10240),
        ("unsorted", 4096),
        ("branch_at_the_end", 2048),
    ],
)
def test_what_tools_write(name, macs):
    network = load_network(ROOT / f"tests/data/networks/{name}.onnx", measure=True, threads=1)
    assert network.macs[-1] == macs
    assert network.result_bits == 32 * 8 * 16


def test_an_open_length_is_no_batch_size(save):
    path = ROOT / "tests/data/networks/open_length.onnx"
    with pytest.raises(ValueError, match=r"dynamic shape \[1, 'N', 16\]"):
        load_network(path)
    assert load_network(path, input_shapes=(1, 5, 16)).macs[-1] == 5 * 256
    text = "(float[N,4] x, float[1,N,4] state) => (y) {a = Add(x, state) y = MatMul(a, w)}"
    with pytest.warns(UserWarning, match="batch size open"):
        assert load_network(save(text, w=(4, 5))).macs[-1] == 20


def test_integers_keep_their_width(save):
    text = """(int64[1,3] ids) => (y) {
        e = Gather(table, ids) a = MatMul(e, w) b = MatMul(a, w)
        again = Gather(table, ids) y = Add(b, again)}"""
    path = save(text, table=(100, 4), w=(4, 4))
    ids = 3 * 64
    assert load_network(path).bits == (ids, ids + 12 * 8, 0)
    assert load_network(path, bits_per_element=2).bits == (ids, ids + 12 * 2, 0)
    halved = load_network(path, compression=2).with_sizes(bits_per_element=2)
    assert halved.bits == (ids / 2, ids / 2 + 12, 0)
    assert "they are 1 to 2 times as large" in load_network(path).size_caution()


def test_a_cut_has_the_name_of_its_layer(save):
    text = """(float[1,4] x) => (y) {
        ["fc1/MatMul_quant"] a = MatMul(x, w)
        ["other"] unrelated = Relu(s)
        ["fc1_QuantizeLinear"] q = QuantizeLinear(a, s, z)
        ["fc1_DequantizeLinear"] d = DequantizeLinear(q, s, z)
        ["node_MatMul_7"] b = MatMul(d, w)
        ["node_relu_3"] r = Relu(b)
        ["node_view"] v = Flatten(r)
        y = MatMul(v, w)}"""
    path = save(text, w=(4, 4), s=np.float32(0.1), z=np.uint8(0))
    model = onnx.load(path)
    scopes = "['', 'block', 'block.act', 'relu_3']"
    onnx.helper.set_metadata_props(model.graph.node[5], {"pkg.torch.onnx.name_scopes": scopes})
    onnx.save(model, path)
    network = load_network(path)
    assert network.names == ("input", "fc1/MatMul", "block.act", "output")
    assert network.own_bits == (128, 32, 128, 0)  # The first cut lies where the bytes are.
    assert load_network(path, compression={"node_view": 2}).bits == (32, 32, 16, 0)


QUANTISED = {"s": np.float32(0.1), "z": np.uint8(0), "k": np.ones((4, 2, 3), np.uint8)}
MATRIX = {"s": np.float32(0.1), "z": np.uint8(0), "k": np.ones((4, 5), np.uint8)}


@pytest.mark.parametrize(
    ("text", "weights", "macs"),
    [
        ("(float[4,2] x) => (y) {y = Gemm<transA=1, transB=1>(x, w)}", {"w": (5, 4)}, 2 * 4 * 5),
        ("(float[4] x) => (y) {y = MatMul(x, w)}", {"w": (3, 4, 5)}, 3 * 4 * 5),
        ('(float[2,3] x) => (y) {y = Einsum<equation="ij,jk">(x, w)}', {"w": (3, 5)}, 30),
        ("(float[1,2,3,4] x) => (y) {y = Attention(x, k, k)}", {"k": (1, 2, 7, 4)}, 2 * 24 * 7),
        ("(uint8[1,2,9] x) => (y) {y = QLinearConv(x,s,z,k,s,z,s,z)}", QUANTISED, 4 * 7 * 6),
        ("(uint8[1,2,9] x) => (y) {y = ConvInteger(x, k)}", QUANTISED, 4 * 7 * 6),
        ("(uint8[2,4] x) => (y) {y = QLinearMatMul(x,s,z,k,s,z,s,z)}", MATRIX, 40),
        ("(float[2,4] x) => (y) {w = DequantizeLinear(k,s,z) y = MatMul(x, w)}", MATRIX, 40),
        (
            """(uint8[2,4] x) => (y) {
                a = com.microsoft.QLinearAdd(x,s,z,x,s,z,s,z)
                y = com.microsoft.QGemm(a,s,z,k,s,z,"",s,z)}""",
            MATRIX,
            40,
        ),
        (  # A weight among the inputs, and a product that no output needs.
            "(float[1,4] x, float[4,5] w) => (y) {y = MatMul(x, w) unused = MatMul(x, w)}",
            {"w": (4, 5)},
            20,
        ),
        (
            """(float[1,4] x) => (y) {a = my.Dense(x, w) y = my.Dense(a, w)}
            <domain: "my", opset_import: ["": 23]> Dense(p, q) => (r) {t = MatMul(p, q) r = Relu(t)}
            """,
            {"w": (4, 4)},
            32,
        ),
    ],
)
def test_work_by_hand(save, text, weights, macs):
    network = Network.from_onnx(save(text, **weights), measure=True, threads=1)
    assert network.macs[-1] == macs
    assert network.device_seconds[-1] > 0


def test_shape_arithmetic_is_resolved_and_crosses_no_cut(save):
    text = """(float[1,6] x) => (y) {
        a = MatMul(x, w)
        b = MatMul(a, v)
        width = Shape<start=1>(x)
        half = Div(width, two)
        target = Concat<axis=0>(half, two)
        wide = Greater(width, two)
        c = If(wide) <then_branch = yes() => (p) {p = Reshape(b, target)},
                      else_branch = no() => (q) {q = Identity(b)}>
        d = CastLike(c, x)
        y = MatMul(d, u)}"""
    path = save(text, w=(6, 4), v=(4, 6), u=(2, 5), two=np.array([2]))
    network = Network.from_onnx(path, bits_per_element=1, measure="server", threads=1)
    assert (network.macs, network.bits) == ((0, 24, 48, 78), (6, 4, 6, 0))
    assert len(set(network.server_seconds)) == 4


def test_open_input_shapes(save):
    path = save("(float[N,4] x) => (y) {y = MatMul(x, w)}", w=(4, 5))
    with pytest.warns(UserWarning, match=r"batch size open.*'x' \['N', 4\] as \[1, 4\]"):
        assert load_network(path).macs[-1] == 20
    assert load_network(path, input_shapes=(3, 4)).macs[-1] == 60
    for shapes, message in [
        ((3, 5), "does not fit the input 'x'"),
        ((4,), "does not fit the input 'x'"),
        ({"xx": (1, 4)}, "did you mean 'x'"),
        ((0, 4), "at least 1"),
        ("1x4", "must be like"),
    ]:
        with pytest.raises(ValueError, match=message):
            load_network(path, input_shapes=shapes)

    text = "(float[1,T,4] x, float[1,T,4] m) => (y) {a = Mul(x, m) y = MatMul(a, w)}"
    path = save(text, w=(4, 5))
    assert load_network(path, input_shapes={"m": (1, 7, 4)}).macs[-1] == 140
    with pytest.raises(ValueError, match=r"'x' has the dynamic shape \[1, 'T', 4\].*input_shapes"):
        load_network(path)


def test_a_size_that_the_graph_cannot_take_is_refused(save):
    text = "(float[N,4] x) => (y) {a = Reshape(x, to) y = MatMul(a, w)}"
    with pytest.raises(ValueError, match="Reshape.*check input_shapes"):
        load_network(save(text, to=np.array([1, 4]), w=(4, 5)), input_shapes=(2, 4))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(y) <float[4,4] a> {a = my.Magic(x) y = MatMul(a, w)}", r"work of my.Magic \(at 'a'\)"),
        ("(y) {a = MatMul(x, w) y = Det(a)}", "work of Det"),
        ('(y) {a = MatMul(x, w) y = Einsum<equation="ij,jk,kl->il">(a,a,a)}', "work of Einsum"),
        (
            "(y) <int64[1] k = {1}> {a = MatMul(x, w) u = Unsqueeze(a, k) p = Mul(u, w) "
            "y = ReduceSum(p, k)}",
            r"work of Mul \(at 'p'\)",
        ),
        ("(y) {a = MatMul(x, w) y = NonZero(a)}", "shape after NonZero"),
    ],
)
def test_what_is_not_counted_is_named(save, text, message):
    with pytest.warns(UserWarning, match=message):
        assert load_network(save("(float[4,4] x) => " + text, w=(4, 4))).macs[-1] == 64


def test_doubtful_inputs_get_a_warning(save):
    text = '(float[3,1,4] x, int32[1] n) => (y) {y = RNN<hidden_size=2>(x, w, r, "", n)}'
    with pytest.warns(UserWarning, match="RNN.*full length"):
        assert load_network(save(text, w=(1, 2, 4), r=(1, 2, 2))).macs[-1] == 3 * 12
    with pytest.warns(UserWarning, match="weights among its inputs"):
        load_network(save("(float[1,2,9] x, float[4,2,3] w) => (y) {y = Conv(x, w)}"))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("a = my.Magic(x) b = Relu(a) y = MatMul(b, w)", r"shape after my.Magic \(at 'a'\) is"),
        ("a = NonZero(x) b = Cast<to=1>(a) y = MatMul(b, w)", "shape after NonZero"),
        (
            "y = If(c) <then_branch = t() => (p) {p = MatMul(x, w)},"
            "else_branch = e() => (q) {q = Relu(x)}>",
            "If .* is control flow",
        ),
        (
            'y = Loop("", c, x) <body = b(i, go, v) => (go, p) {p = MatMul(v, w)}>',
            "Loop .* is control flow",
        ),
        (
            "y = Scan(x) <num_scan_inputs = 1, body = b(v) => (p) {p = MatMul(v, w)}>",
            "Scan .* is control flow",
        ),
        ("y = MatMul(a, w) a = Relu(y)", "reads 'a', which .* depends on its own result"),
        ("y = MatMul(a, w)", "reads 'a', which nothing makes"),
        ("y = MatMul(x)", r"MatMul \(at 'y'\)"),
    ],
)
def test_what_cannot_be_profiled_is_named(save, body, message):
    with pytest.raises(ValueError, match=message):
        load_network(save(f"(float[4,4] x, bool c) => (y) {{{body}}}", w=(4, 4)))


def test_external_data_is_needed_only_for_shapes(save, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outside = {"save_as_external_data": True, "size_threshold": 0}
    path = save("(float[1,4] x) => (y) {y = MatMul(x, w)}", w=(4, 5))
    onnx.save(onnx.load(path), path, location="weights", **outside)
    (tmp_path / "weights").unlink()
    assert load_network(path, measure=True, threads=1).macs[-1] == 20

    text = "(float[4] x) => (y) {a = Reshape(x, to) y = MatMul(a, w)}"
    path = save(text, to=np.array([1, 4]), w=(4, 5))
    onnx.save(onnx.load(path), path, location="shapes", **outside)
    assert load_network(path).macs[-1] == 20

    model = onnx.load(path, load_external_data=False)
    model.graph.initializer[0].external_data[0].value = "../shapes"
    path = tmp_path / "inner/m.onnx"
    path.parent.mkdir()
    path.write_bytes(model.SerializeToString())
    with pytest.raises(ValueError, match="shape after Reshape"):
        load_network(path)


def test_files_that_are_no_model(save, tmp_path):
    whole = save("(float[1,4] x) => (y) {y = MatMul(x, w)}", w=(4, 5)).read_bytes()
    for content in (b"", b"macs,bits\n", whole[:60]):
        (tmp_path / "m.onnx").write_bytes(content)
        with pytest.raises(ValueError, match="not an ONNX model"):
            load_network(tmp_path / "m.onnx")
    with pytest.raises(FileNotFoundError, match="cannot read"):
        load_network(tmp_path / "absent.onnx")

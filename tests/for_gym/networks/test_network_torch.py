import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional

from mec_gym.networks import Network
from mec_gym.networks.torch_reader import trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def seeded():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    yield
    torch.set_num_threads(threads)


class Call(nn.Module):
    """``function(*layers, *inputs)`` as a model."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, *inputs):
        return self.function(*self.layers, *inputs)


class Skips(nn.Module):
    """A residual block inside a long skip, with writes in place and through a view."""

    def __init__(self):
        super().__init__()
        self.stem, self.norm = nn.Conv2d(3, 4, 3, padding=1), nn.BatchNorm2d(4)
        self.down = nn.Conv2d(4, 8, 3, stride=2, padding=1)
        self.left, self.right = nn.Conv2d(8, 8, 3, padding=1, groups=8), nn.Conv2d(8, 8, 1)
        self.up, self.head = nn.ConvTranspose2d(8, 4, 2, stride=2), nn.Conv2d(8, 2, 1)
        self.drop, self.last = nn.Dropout(), nn.Linear(2, 5)

    def forward(self, image):
        outer = self.norm(self.stem(image)).relu_()
        inner = self.down(outer)
        x = self.right(self.left(inner))
        x += inner
        x[:, :2].mul_(2)
        x = self.head(torch.cat([self.up(x), outer], 1))
        return self.last(self.drop(x.mean((2, 3))))


def elements(network):
    return [bits / 8 for bits in network.bits]


def exported(model, example, path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(model.eval(), example, path, verbose=False, **options)
    return path


def test_a_model_with_skips_by_hand():
    network = Network.from_torch(Skips(), torch.zeros(1, 3, 8, 8))
    work = [256 * 27, 128 * 36, 128 * 9, 128 * 8, 128 * 16, 128 * 8, 10]
    assert network.macs == tuple(sum(work[:cut]) for cut in range(8))
    assert elements(network) == [192, 256, 256 + 128, 256 + 2 * 128, 256 + 128, 512, 2, 0]
    assert network.names[:4] == ("input", "relu", "down", "left")


@pytest.mark.parametrize(
    ("make", "shape"),
    [(Skips, (1, 3, 8, 8)), (lambda: nn.TransformerEncoderLayer(8, 2, 16), (5, 1, 8))],
)
def test_the_two_halves_give_the_same_output_at_every_cut(make, shape):
    model, example = make().eval(), torch.randn(shape)
    network = Network.from_torch(model, example)
    program, graph, placeholders = trace(model, example)
    (source,) = program.graph_signature.user_inputs
    weights = {name: value for name, value in placeholders.items() if name != source}
    nodes = {node.name: node for node in program.graph.nodes}
    (result,) = program.graph_signature.user_outputs

    def run(operations, received):
        """One side, which has only the weights and what it received."""
        values, read = weights | received, set()
        for operation in operations:
            results = [nodes[name] for name in operation.outputs]
            packed = results[0].name.startswith("getitem")
            for node in results[0].all_input_nodes * packed + results:
                args, kwargs = torch.fx.map_arg((node.args, node.kwargs), lambda n: values[n.name])
                values[node.name] = node.target(*args, **kwargs)
                read.update(n.name for n in node.all_input_nodes)
        return values, read

    assert network.num_cuts > 5
    for cut, position in enumerate(graph.positions[:-1]):
        device, _ = run(graph.operations[:position], {source: example})
        sent = {name: device[name].detach().clone() for name in graph.crossing(position)}
        server, read = run(graph.operations[position:], sent)
        torch.testing.assert_close(server[result], model(example))
        assert read >= sent.keys()
        assert 8 * sum(tensor.numel() for tensor in sent.values()) == network.bits[cut]


def frozen(layer, x):
    with torch.no_grad():
        x = layer(x)
    with torch.autocast("cpu", enabled=False):
        return layer(x)


CASES = {  # A model, its inputs' shapes, and its MACs.
    "grouped": (lambda: nn.Conv1d(4, 6, 3, groups=2, dilation=2), [(1, 4, 9)], 6 * 5 * 2 * 3),
    "transposed": (lambda: nn.ConvTranspose2d(4, 6, 3, 2, groups=2), [(1, 4, 5, 5)], 100 * 27),
    "lstm": (
        lambda: nn.LSTM(4, 5, 2, bidirectional=True),
        [(3, 1, 4)],
        3 * 2 * 20 * (4 + 5 + 10 + 5),
    ),
    "gru": (lambda: nn.GRU(4, 5, batch_first=True), [(2, 3, 4)], 6 * 15 * 9),
    "encoder": (  # Frozen and batch first, it qualifies for PyTorch's fused path.
        lambda: nn.Sequential(
            nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
        ).requires_grad_(False),
        [(1, 3, 8)],
        3 * (4 * 64 + 2 * 128) + 2 * 9 * 8,
    ),
    "attention": (
        lambda: Call(lambda a, x: a(x, x, x), nn.MultiheadAttention(8, 2, batch_first=True)),
        [(1, 3, 8)],
        3 * 4 * 64 + 2 * 9 * 8,
    ),
    "einsum": (
        lambda: Call(lambda a, b: torch.einsum("...ij,...kj->...ik", a, b)),
        [(2, 3, 4), (2, 5, 4)],
        2 * 3 * 5 * 4,
    ),
    "vectors": (lambda: Call(lambda a, b: (a @ b) @ (a @ (2 * b))), [(3, 4), (4,)], 12 + 12 + 3),
    "no_grad": (lambda: Call(frozen, nn.Linear(4, 4)), [(1, 4)], 32),
    "constants": (
        lambda: Call(lambda a, x: x @ (a.weight @ a.weight), nn.Linear(4, 4)),
        [(1, 4)],
        16,
    ),
    "reshaping": (
        lambda: Call(
            lambda a, x: a(functional.avg_pool2d(x, 2).view(x.size(0), x.size(1) * 4)),
            nn.Linear(12, 2),
        ),
        [(1, 3, 4, 4)],
        24,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_pytorch_and_onnx_count_what_is_counted_by_hand(case, tmp_path):
    make, shapes, macs = CASES[case]
    model, example = make(), tuple(torch.randn(shape) for shape in shapes)
    network = Network.from_torch(model, example, measure=True)
    model.requires_grad_()  # The exporter cannot write the fused path.
    twin = Network.from_onnx(exported(model, example, tmp_path / "m.onnx", dynamo=False))
    assert network.macs[-1] == twin.macs[-1] == macs
    assert network.bits[0] == twin.bits[0] == 8 * sum(tensor.numel() for tensor in example)


@pytest.mark.parametrize("dynamo", [False, True])
def test_pytorch_and_onnx_agree_at_every_cut(dynamo, tmp_path):
    model, example = Skips(), (torch.zeros(1, 3, 8, 8),)
    path = exported(model, example, tmp_path / "m.onnx", dynamo=dynamo)
    network, twin = Network.from_torch(model, example), Network.from_onnx(path)
    assert (network.macs, network.bits) == (twin.macs, twin.bits)


def test_what_crosses_with_several_inputs_and_outputs():
    def forward(first, second, third, x, late):
        early = first(x)
        hidden = second(early)
        return early, third(hidden + x.new_ones(3)) + late.type_as(x)

    model = Call(forward, nn.Linear(7, 5), nn.Linear(5, 3), nn.Linear(3, 2))
    network = Network.from_torch(model, (torch.zeros(7), torch.zeros(2)))
    assert elements(network) == [7 + 2, 5 + 2, 3 + 2, 0]
    by_keyword = Network.from_torch(nn.Linear(7, 5), {"input": torch.zeros(7)}, bits_per_element=2)
    assert by_keyword.bits == (14, 0)


def test_shrinking_the_input_is_a_cut():
    model = nn.Sequential(nn.AvgPool1d(4), nn.Linear(2, 3))
    network = Network.from_torch(model, torch.zeros(1, 8))
    assert (network.macs, elements(network)) == ((0, 0, 6), [8, 2, 0])


def test_the_model_and_the_example_are_left_as_they_are():
    class Stateful(Skips):
        def __init__(self):
            super().__init__()
            self.calls = []
            self.register_buffer("count", torch.zeros(1))

        def forward(self, image):
            self.calls.append(1)
            self.count += 1
            return super().forward(image.mul_(2))

    model, example = Stateful(), torch.ones(1, 3, 8, 8)
    model.drop.eval()
    before, generator = copy.deepcopy(model), torch.get_rng_state()
    network = Network.from_torch(model, example, measure="server")
    torch.testing.assert_close(model.state_dict(), before.state_dict(), rtol=0, atol=0)
    assert [m.training for m in model.modules()] == [m.training for m in before.modules()]
    assert model.calls == []
    assert (example == 1).all()
    assert torch.equal(generator, torch.get_rng_state())
    assert network.device_seconds is None
    assert len(set(network.server_seconds)) == network.num_cuts


def test_measured_time_lands_on_the_slow_part():
    model = nn.Sequential(nn.Linear(2, 400), nn.Linear(400, 400), nn.Linear(400, 1))
    seconds = Network.from_torch(model, torch.zeros(200, 2), measure=True).device_seconds
    assert seconds[2] - seconds[1] > seconds[-1] / 2


@torch.library.custom_op("mec_test::mystery", mutates_args=())
def mystery(x: torch.Tensor) -> torch.Tensor:
    return x.clone()


mystery.register_fake(torch.empty_like)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (mystery, "work of mec_test.mystery"),
        (lambda x: torch.fft.rfft(x).abs(), "work of aten.fft_rfft"),
        (lambda x: torch.cdist(x, x), "work of aten.cdist"),
        (lambda x: x[x > 0], "shape after aten.index.*dynamic"),
    ],
)
def test_what_is_not_counted_is_named(function, message):
    model = Call(lambda layer, x: function(layer(x)), nn.Linear(4, 4))
    with pytest.warns(UserWarning, match=message):
        assert Network.from_torch(model, torch.ones(2, 4)).macs[-1] == 32


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, x: a(x) if x.sum() > 0 else x, r"data-dependent control flow.*x\.sum\(\) > 0"),
        (lambda a, x: torch.cond(x.sum() > 0, a, torch.sin, (x,)), "cond.*is control flow"),
        (lambda a, x: a(x[x[:, 0] > 0]), "shape after aten.index.*dynamic"),
        (lambda a, x: a(x.T), "cannot be traced.*runs on the example"),
        (lambda a, x: x.relu(), "no convolution or matrix product"),
    ],
)
def test_what_cannot_be_profiled_is_named(function, message):
    with pytest.raises(ValueError, match=message):
        Network.from_torch(Call(function, nn.Linear(4, 4)), torch.ones(2, 4))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="must be a torch.nn.Module"):
        Network.from_torch("model.pt", torch.ones(1))
    with pytest.raises(ValueError, match="example must be a tensor"):
        Network.from_torch(nn.Linear(4, 4), (1, 4))
    with pytest.raises(ValueError, match="lazy layers"):
        Network.from_torch(nn.LazyLinear(4), torch.ones(1))
    weightless = nn.Linear(4, 4, device="meta"), torch.ones(4, device="meta")
    assert Network.from_torch(*weightless).macs[-1] == 16
    with pytest.raises(ValueError, match="meta device cannot be measured"):
        Network.from_torch(*weightless, measure=True)


class Scores(nn.Module):
    def __init__(self, score):
        super().__init__()
        self.score = score
        self.keys = nn.Parameter(torch.ones(5, 4))
        self.first = nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Dropout())

    def forward(self, x):
        return self.score(self.first(x).unsqueeze(1), self.keys, dim=-1)


@pytest.mark.parametrize("score", [torch.linalg.vecdot, nn.functional.cosine_similarity])
def test_dot_products_count_and_helpers_name_no_cut(score):
    network = Network.from_torch(Scores(score), torch.ones(3, 4))
    assert network.macs == (0, 3 * 16, 3 * 16 + 3 * 5 * 4)
    assert network.names == ("input", "first.1", "output")
    assert network.result_bits == 32 * 3 * 5


def test_a_product_spelt_with_a_sum_is_named():
    with pytest.warns(UserWarning, match="work of aten.mul"):
        Network.from_torch(Scores(lambda a, b, dim: (a * b).sum(dim)), torch.ones(3, 4))

"""Small ONNX files that stand for huge models are refused before they are unfolded."""

import numpy as np
import onnx
import onnx.parser
import pytest

from mec_gym.networks import load_network

OPSETS = 'opset_import: ["": 18, "my": 1]'


def chain(count, body, first="r = MatMul(p, p)", call="", attributes=""):
    """A model of `count` functions, in whose `body` BEFORE is the function before."""
    bodies = [first, *(body.replace("BEFORE", f"my.F{number}") for number in range(count - 1))]
    functions = [
        f'<domain: "my", {OPSETS}> F{number} {attributes} (p) => (r) {{{text}}}'
        for number, text in enumerate(bodies)
    ]
    graph = f"m (float[2,2] x) => (y) {{y = my.F{count - 1} {call} (x)}}"
    return onnx.parser.parse_model("\n".join([f"<ir_version: 10, {OPSETS}>", graph, *functions]))


TWICE = "t = BEFORE(p) r = BEFORE(t)"
IN_BRANCHES = """r = If(p) <then_branch = a() => (u) {u = BEFORE(p)},
                            else_branch = b() => (v) {v = BEFORE(p)}>"""
BOTH_BRANCHES = "If(p) <then_branch: graph = @g, else_branch: graph = @g>"


def passing_graphs():
    """Each function is called once, and doubles the graph that it hands on."""
    body = f"r = BEFORE <g = twice() => (u) {{u = {BOTH_BRANCHES}}}> (p)"
    call = "<g = leaf() => (v) {v = Relu(x)}>"
    return chain(30, body, f"r = {BOTH_BRANCHES}", call, "<g>")


def copying_a_weight():
    model = chain(12, TWICE, "w = Constant<value = float[1] {0}>() r = MatMul(p, w)")
    weight = onnx.numpy_helper.from_array(np.zeros(2**20, np.float32))
    model.functions[0].node[0].attribute[0].t.CopyFrom(weight)
    return model


def copying_a_name():
    model = chain(12, "t = BEFORE(p) u = BEFORE(p) r = Add(t, u)")
    model.graph.input[0].name = model.graph.node[0].input[0] = "x" * 2**20
    return model


def doubling_the_axes():
    nodes = " ".join(f"x{number + 1} = Gather(x{number}, x{number})" for number in range(40))
    graph = f"m (int64[1,1] x0) => (x40) {{{nodes}}}"
    return onnx.parser.parse_model(f"<ir_version: 10, {OPSETS}> {graph}")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: chain(30, TWICE), "over 100,000 nodes"),
        (lambda: chain(30, IN_BRANCHES), "over 100,000 nodes"),
        (passing_graphs, "over 100,000 nodes"),
        (lambda: chain(2000, "r = BEFORE(p)"), "over 64 deep"),
        (lambda: chain(3, TWICE, "r = my.F2(p)"), "'F2' calls itself"),
        (copying_a_weight, "over 256 MiB"),
        (copying_a_name, "over 256 MiB"),
        (doubling_the_axes, "over 64 axes"),
    ],
)
def test_what_would_explode_is_refused(tmp_path, make, message):
    onnx.save(make(), tmp_path / "m.onnx")
    with pytest.raises(ValueError, match=message):
        load_network(tmp_path / "m.onnx")


def test_functions_within_the_limits_are_counted(tmp_path):
    onnx.save(chain(7, TWICE), tmp_path / "m.onnx")
    assert load_network(tmp_path / "m.onnx").macs[-1] == 2**6 * 8

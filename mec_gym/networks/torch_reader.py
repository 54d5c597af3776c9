"""Reads a PyTorch model's cuts from its ``torch.export`` graph."""

import contextlib
import copy
import functools
import io
import itertools
import operator
import traceback
import warnings
from pathlib import Path
from typing import Any

import torch
from torch.export import ExportedProgram
from torch.export.graph_signature import InputKind, OutputKind
from torch.fx.node import Node, map_arg

from mec_gym.networks.graph import Graph, Operation, Size
from mec_gym.networks.timing import median_seconds
from mec_gym.networks.torch_work import count_macs
from mec_gym.util import checks

# These take only a shape or a type from their last tensor, so it need not cross a cut for them.
_SHAPE_ONLY = {
    *("empty_like", "full_like", "ones_like", "zeros_like", "rand_like", "randn_like"),
    *("new_empty", "new_full", "new_ones", "new_zeros"),
    *("expand_as", "reshape_as", "type_as", "view_as"),
}
# These only move, convert or drop values, so a cut is not named after them.
_HELPERS = {
    *("_to_copy", "to", "type_as", "alias", "clone", "contiguous", "detach"),
    *("dropout", "feature_dropout", "alpha_dropout", "feature_alpha_dropout"),
    *("view", "_unsafe_view", "view_as", "reshape", "reshape_as", "flatten", "unflatten"),
    *("permute", "transpose", "t", "squeeze", "unsqueeze", "expand", "expand_as"),
    *("select", "slice", "split", "split_with_sizes", "chunk", "unbind"),
}


def read(model: Any, example: Any, measured_field: str | None) -> tuple[dict[str, Any], list[str]]:
    """The arguments of a `Network`, and the node before each cut.

    `measured_field` is where to put measured seconds.
    """
    program, graph, inputs = trace(model, example)
    data = graph.profile()
    if measured_field:
        data[measured_field] = _measure(program, graph, inputs)
    return data, graph.node_names()


def trace(model: Any, example: Any) -> tuple[ExportedProgram, Graph, dict[str, Any]]:
    """The exported model, its cuts, and the value of each placeholder, weights included."""
    twin = _twin(model)
    args, kwargs = _arguments(example)
    program = _export(twin, args, kwargs)
    nodes = list(program.graph.nodes)
    leaves = {path for path, module in twin.named_modules() if path and not [*module.children()]}
    operations = [
        _operation(node, leaves, type(model).__name__)
        for node in nodes
        if node.op == "call_function" and node.target is not operator.getitem
    ]
    sizes = {node.name: _size(node.meta.get("val")) for node in nodes}
    signature = program.graph_signature
    inputs = [name for name in signature.user_inputs if isinstance(name, str) and name in sizes]
    outputs = [
        spec.arg.name
        for spec in signature.output_specs
        if spec.kind != OutputKind.USER_INPUT_MUTATION
    ]
    graph = Graph(type(model).__name__, operations, inputs, outputs, sizes)

    stored = {**program.state_dict, **program.constants}
    given = iter(program.call_spec.in_spec.flatten_up_to((args, kwargs)))
    values = {
        spec.arg.name: next(given) if spec.kind == InputKind.USER_INPUT else stored.get(spec.target)
        for spec in signature.input_specs
    }
    return program, graph, values


def _twin(model: Any) -> torch.nn.Module:
    """A copy in evaluation mode. It shares the weights, which may be large and are only read."""
    if not isinstance(model, torch.nn.Module):
        raise ValueError(f"model must be a torch.nn.Module, got {checks.brief(model)}")
    if any(map(torch.nn.parameter.is_lazy, [*model.parameters(), *model.buffers()])):
        raise ValueError("the model has lazy layers without shapes; call it once first")
    derived = [  # Such as a weight-normalised weight, which deepcopy refuses.
        value
        for module in model.modules()
        for value in vars(module).values()
        if isinstance(value, torch.Tensor) and not value.is_leaf
    ]
    shared = {id(p): p for p in model.parameters()} | {id(t): t.detach() for t in derived}
    try:
        twin = copy.deepcopy(model, shared)
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            f"the model cannot be copied ({error}); remove that attribute, or export it to ONNX"
        ) from error
    twin.eval()
    return twin


def _arguments(example: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    tensors = []

    def own(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: own(item) for key, item in value.items()}
        if type(value) in (tuple, list):
            return type(value)(map(own, value))
        if isinstance(value, torch.Tensor):  # Export would merge a tensor that is given twice.
            value = value.detach().clone()
            tensors.append(value)
        return value

    example = own(example)
    if not tensors:
        raise ValueError(
            "example must be a tensor, or a tuple or dict with tensors, such as "
            f"torch.zeros(1, 3, 224, 224); got {checks.brief(example)}"
        )
    if isinstance(example, dict):
        return (), example
    return example if isinstance(example, tuple) else (example,), {}


def _export(model: torch.nn.Module, args: Any, kwargs: Any) -> ExportedProgram:
    try:
        # Export warns about its own internals, and prints half a graph when it fails.
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()), torch.no_grad():
            warnings.simplefilter("ignore")
            program = torch.export.export(model, args, kwargs, strict=False)
            # This rewrites in-place operations, whose effects the graph's edges do not show.
            return program.run_decompositions({})
    except Exception as error:  # The model's own code runs here, and may raise anything.
        libraries = (str(Path(torch.__file__).parent), contextlib.__file__, __file__, "<")
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(libraries)]
        where = f" at {own[-1].filename}, line {own[-1].lineno} ({own[-1].line})" if own else ""
        if "DataDependent" in type(error).__name__:
            problem = f"has data-dependent control flow or shapes{where}; profile one path of it"
        else:
            reason = str(error).strip().partition("\n")[0]
            problem = f"cannot be traced{where}: {reason}; check that it runs on the example"
        raise ValueError(f"{type(model).__name__} {problem}") from error


def _size(value: Any) -> Size | None:
    if not isinstance(value, torch.Tensor):
        is_number = isinstance(value, torch.SymInt | torch.SymFloat | torch.SymBool)
        return Size(1 if is_number else 0, 64, isinstance(value, torch.SymFloat))
    if not all(isinstance(size, int) for size in value.shape):
        return None
    width = 8 * value.element_size()
    if value.is_complex():
        return Size(2 * value.numel(), width // 2, is_float=True)
    return Size(value.numel(), width, value.is_floating_point())


def _results(node: Node) -> list[Node]:
    """The nodes that hold the node's tensors: itself, or those that unpack it."""
    return [user for user in node.users if user.target is operator.getitem] or [node]


def _operation(node: Node, leaves: set[str], model_name: str) -> Operation:
    target = node.args[0] if "auto_functionalized" in str(node.target) else node.target
    kind = str(getattr(target, "overloadpacket", getattr(target, "__name__", target)))
    short = kind.rpartition(".")[2]
    modules = [path for path, _ in node.meta.get("nn_module_stack", {}).values()]
    path = modules[-1] if modules else ""
    name = path if path in leaves else f"{path}.{short}".lstrip(".")
    sources = node.all_input_nodes
    if any(isinstance(_attribute(source), torch.fx.GraphModule) for source in sources):
        raise ValueError(
            f"{model_name}: {kind} (at {name!r}) is control flow or holds a graph of its own, "
            "so its work is not fixed; profile one path of the model"
        )
    if kind.startswith("aten.") and short in _SHAPE_ONLY:
        sources = sources[:1] if short.endswith("_as") else []
    results = _results(node)
    macs = count_macs(node)
    heavy = bool(macs)
    if heavy and any(_size(n.meta.get("val")) is None for n in (*sources, *results)):
        macs = None
    layer = None if short in _HELPERS else name
    if "batch_norm" in short:  # timm's hold their activation, and so are no leaves.
        layer = path or "batch_norm"
    inputs = tuple(source.name for source in sources)
    outputs = tuple(result.name for result in results)
    return Operation(name, layer, kind, inputs, outputs, macs, heavy)


def _attribute(node: Node) -> Any:
    owner = node.graph.owning_module
    return operator.attrgetter(str(node.target))(owner) if node.op == "get_attr" else None


def _measure(program: ExportedProgram, graph: Graph, inputs: dict[str, Any]) -> list[float]:
    """The seconds before each cut. Each part runs where the model's weights are."""
    devices = {value.device for value in inputs.values() if isinstance(value, torch.Tensor)}
    if torch.device("meta") in devices:
        raise ValueError("a model on the meta device cannot be measured; give it real weights")
    nodes = {node.name: node for node in program.graph.nodes}
    values = dict(inputs)

    def evaluate(node: Node) -> Any:
        if node.name not in values:  # A constant: computed once, in a warm-up run.
            execute(node)
        return values[node.name]

    def execute(node: Any) -> None:
        if node.op == "get_attr":
            values[node.name] = _attribute(node)
        else:
            args, kwargs = map_arg((node.args, node.kwargs), evaluate)
            values[node.name] = node.target(*args, **kwargs)

    def run(part: list[Node]) -> None:
        for node in part:
            execute(node)
        for device in devices - {torch.device("cpu")}:
            torch.accelerator.synchronize(device)

    seconds = [0.0]
    for start, end in itertools.pairwise(graph.positions):
        part: list[Node] = []
        for operation in graph.operations[start:end]:
            results = [nodes[name] for name in operation.outputs]
            packed = results[0].target is operator.getitem
            part += results[0].all_input_nodes + results if packed else results
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            seconds.append(seconds[-1] + median_seconds(functools.partial(run, part)))
    return seconds

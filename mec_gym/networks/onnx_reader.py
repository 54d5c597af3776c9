"""Reads an ONNX file's cuts."""

import warnings
from pathlib import Path
from typing import Any

from onnx import NodeProto

from mec_gym.networks import onnx_timing
from mec_gym.networks.graph import Graph, Operation
from mec_gym.networks.onnx_names import layer_names
from mec_gym.networks.onnx_nodes import label, reads
from mec_gym.networks.onnx_shapes import ShapedModel
from mec_gym.networks.onnx_work import count_macs

_RECURRENT = ("RNN", "GRU", "LSTM", "DynamicQuantizeLSTM")


def read(
    path: Path, input_shapes: Any, measured_field: str | None, threads: int | None
) -> tuple[dict[str, Any], list[str]]:
    """The arguments of a `Network`, and the node before each cut.

    `measured_field` is where to put measured seconds.
    """
    model, graph = trace(path, input_shapes)
    data = graph.profile()
    if measured_field:
        data[measured_field] = onnx_timing.measure(model, graph, threads)
    return data, graph.node_names()


def trace(path: Path, input_shapes: Any) -> tuple[ShapedModel, Graph]:
    """The model, and its cuts."""
    try:
        model = ShapedModel(path, input_shapes)
        layers = zip(model.nodes, layer_names(model.nodes), strict=True)
        operations = [_operation(model, node, layer) for node, layer in layers]
        made = [name for operation in operations for name in operation.outputs]
        sizes = {name: model.size(name) for name in (*model.inputs, *made, *model.outputs)}
    except (LookupError, AttributeError, TypeError, RuntimeError, ArithmeticError) as error:
        # ONNX's checker would catch a node that lacks a part, but it looks for external data.
        raise ValueError(
            f"{path} is not a valid ONNX model ({error!r}); export it again"
        ) from error
    return model, Graph(path.stem, operations, list(model.inputs), model.outputs, sizes)


def _operation(model: ShapedModel, node: NodeProto, layer: str | None) -> Operation:
    macs, heavy = count_macs(node, model.shape)
    operation = Operation(
        name=label(node),
        layer=layer,
        kind=f"{node.domain}.{node.op_type}".lstrip("."),
        inputs=tuple(reads(node)),
        outputs=tuple(filter(None, node.output)),
        macs=macs,
        heavy=heavy,
    )
    lengths = node.input[4:5] if node.op_type in _RECURRENT else []
    if any(name and name not in model.constants for name in lengths):
        warnings.warn(
            f"{model.path}: {operation} takes its sequences' lengths from the data, and is counted "
            "at their full length",
            stacklevel=6,
        )
    if operation.kind in ("Conv", "ConvTranspose") and node.input[1] in model.inputs:
        warnings.warn(
            f"{model.path} has convolution weights among its inputs, so they count as data to "
            "send; export it with its parameters",
            stacklevel=6,
        )
    return operation

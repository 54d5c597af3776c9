"""Reads an ONNX file's cuts."""

import math
import warnings
from pathlib import Path
from typing import Any

from onnx import NodeProto

from mec_gym.networks import onnx_timing
from mec_gym.networks.graph import Graph, Operation
from mec_gym.networks.onnx_shapes import ShapedModel, label
from mec_gym.networks.onnx_work import count_macs


def read(
    path: Path, input_shapes: Any, measured_field: str | None, threads: int | None
) -> dict[str, Any]:
    """The arguments of a `Network`. `measured_field` is where to put measured seconds."""
    try:
        model = ShapedModel(path, input_shapes)
        operations = [_operation(model, node) for node in model.nodes]
    except (IndexError, KeyError, AttributeError, TypeError, RuntimeError) as error:
        # ONNX's checker would catch a node that lacks a part, but it looks for external data.
        raise ValueError(
            f"{path} is not a valid ONNX model ({error!r}); export it again"
        ) from error
    tensors = [*model.inputs, *(name for operation in operations for name in operation.outputs)]
    shapes = {name: model.shape(name) for name in tensors}
    elements = {name: None if s is None else math.prod(s) for name, s in shapes.items()}
    graph = Graph(path.stem, operations, list(model.inputs), model.outputs, elements)
    data = graph.profile()
    if measured_field:
        data[measured_field] = onnx_timing.measure(model, graph, threads)
    return data


def _operation(model: ShapedModel, node: NodeProto) -> Operation:
    operation = Operation(
        label(node),
        f"{node.domain}.{node.op_type}".lstrip("."),
        tuple(filter(None, node.input)),
        tuple(filter(None, node.output)),
        *count_macs(node, model.shape),
    )
    lengths = node.input[4:5] if operation.kind in ("RNN", "GRU", "LSTM") else []
    if any(name and name not in model.constants for name in lengths):
        warnings.warn(
            f"{model.path}: {operation} takes its sequences' lengths from the data, and is counted "
            "at their full length",
            stacklevel=5,
        )
    if operation.kind in ("Conv", "ConvTranspose") and node.input[1] in model.inputs:
        warnings.warn(
            f"{model.path} has convolution weights among its inputs, so they count as data to "
            "send; export it with its parameters",
            stacklevel=5,
        )
    return operation

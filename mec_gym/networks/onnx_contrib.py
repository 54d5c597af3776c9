"""The output shapes of ONNX Runtime's own operators, which ``onnx`` does not know."""

from collections.abc import Mapping

import onnx
from onnx import TensorProto, helper

from mec_gym.util import checks

# These keep their first input's shape and type. Some run only on a GPU, where nothing can be asked.
_SAME_SHAPE = """
    BiasAdd BiasDropout BiasGelu BiasSoftmax FastGelu Gelu GroupNorm LayerNormalization QuickGelu
    RotaryEmbedding SimplifiedLayerNormalization SkipGroupNorm SkipLayerNormalization
    SkipSimplifiedLayerNormalization
"""
_SAME_SHAPE_KINDS = frozenset(_SAME_SHAPE.split())


def output_types(
    model: onnx.ModelProto, types: Mapping[str, onnx.TypeProto]
) -> dict[str, onnx.TypeProto]:
    """What can be told about the outputs of a model of one node. Nothing is run."""
    node = model.graph.node[0]
    found = _ask_runtime(model)
    if node.op_type in _SAME_SHAPE_KINDS:
        found[node.output[0]] = types[node.input[0]]
    elif node.op_type == "CDist":  # Its schema has no rule for shapes.
        points = [types[name].tensor_type for name in node.input]
        counts = [tensor.shape.dim[0].dim_value or None for tensor in points]
        found[node.output[0]] = helper.make_tensor_type_proto(points[0].elem_type, counts)
    return found


def _ask_runtime(model: onnx.ModelProto) -> dict[str, onnx.TypeProto]:
    runtime = checks.require("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.add_session_config_entry("session.disable_prepacking", "1")
    options.intra_op_num_threads = 1
    options.log_severity_level = 4
    try:
        session = runtime.InferenceSession(
            model.SerializeToString(), options, providers=["CPUExecutionProvider"]
        )
    except Exception:  # It has no kernel for a CPU, or the node is malformed. The file may tell.
        return {}
    types = {}
    for output in session.get_outputs():
        name = output.type.removeprefix("tensor(").removesuffix(")").upper()
        data_type = TensorProto.DataType.Value(name)
        # An unknown shape is given as a scalar's.
        types[output.name] = helper.make_tensor_type_proto(data_type, output.shape or None)
    return types

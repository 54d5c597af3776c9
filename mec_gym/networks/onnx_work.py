"""Counts the multiply-accumulates of one ONNX node."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import onnx

Shape = tuple[int, ...]

# Operators that take a few steps for each element.
_LIGHT = """
    Abs Acos Acosh Add AffineGrid And ArgMax ArgMin Asin Asinh Atan Atanh AveragePool
    BatchNormalization Bernoulli BitCast BitShift BitwiseAnd BitwiseNot BitwiseOr BitwiseXor Cast
    CastLike Ceil Celu CenterCropPad Clip Col2Im Compress Concat ConcatFromSequence ConstantOfShape
    Cos Cosh CumProd CumSum DepthToSpace DequantizeLinear Div Dropout DynamicQuantizeLinear Elu
    Equal Erf Exp Expand EyeLike Flatten Floor Gather GatherElements GatherND Gelu
    GlobalAveragePool GlobalLpPool GlobalMaxPool Greater GreaterOrEqual GridSample
    GroupNormalization HardSigmoid HardSwish Hardmax Identity InstanceNormalization IsInf IsNaN LRN
    LayerNormalization LeakyRelu Less LessOrEqual Log LogSoftmax LpNormalization LpPool Max MaxPool
    MaxRoiPool MaxUnpool Mean MeanVarianceNormalization Min Mish Mod Mul Multinomial Neg NonZero
    Not OneHot Or PRelu Pad Pow QuantizeLinear RMSNormalization RandomNormalLike RandomUniformLike
    Range Reciprocal ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin
    ReduceProd ReduceSum ReduceSumSquare Relu Reshape Resize ReverseSequence RoiAlign
    RotaryEmbedding Round Scatter ScatterElements ScatterND Selu SequenceAt SequenceConstruct
    SequenceErase SequenceInsert SequenceLength Shape Shrink Sigmoid Sign Sin Sinh Size Slice
    Softmax Softplus Softsign SpaceToDepth Split SplitToSequence Sqrt Squeeze Sub Sum Swish Tan
    Tanh TensorScatter ThresholdedRelu Tile TopK Transpose Trilu Unique Unsqueeze Upsample Where Xor
"""
_LIGHT_KINDS = frozenset(_LIGHT.split())

# What ONNX Runtime's quantiser and optimiser write: the standard operator with the same shapes
# and work, and the places of that operator's inputs.
_RUNTIME_KINDS = {
    "FusedConv": ("Conv", (0, 1)),
    "FusedGemm": ("Gemm", (0, 1)),
    "QGemm": ("Gemm", (0, 3)),
    "DynamicQuantizeMatMul": ("MatMul", (0, 1)),
    "MatMulIntegerToFloat": ("MatMul", (0, 1)),
    "QLinearAdd": ("Add", (0, 3)),
    "QLinearMul": ("Mul", (0, 3)),
    "QLinearAveragePool": ("AveragePool", (0,)),
    "QLinearGlobalAveragePool": ("GlobalAveragePool", (0,)),
    **dict.fromkeys(
        ("Gelu", "BiasGelu", "FastGelu", "QuickGelu", "QLinearSigmoid", "QLinearSoftmax"),
        ("Identity", (0,)),
    ),
}


def attribute(node: onnx.NodeProto, name: str, default: Any = None) -> Any:
    found = (onnx.helper.get_attribute_value(a) for a in node.attribute if a.name == name)
    return next(found, default)


def standard_form(node: onnx.NodeProto) -> onnx.NodeProto | None:
    """The node, a standard one with the same shapes and work, or None for a custom operator."""
    if not node.domain:
        return node
    known = node.domain == "com.microsoft" and node.op_type in _RUNTIME_KINDS
    if not known or attribute(node, "channels_last"):
        return None
    kind, places = _RUNTIME_KINDS[node.op_type]
    twin = onnx.helper.make_node(kind, [node.input[place] for place in places], node.output)
    allowed = onnx.defs.get_schema(kind).attributes
    twin.attribute.extend(a for a in node.attribute if a.name in allowed)
    return twin


def _einsum(node: onnx.NodeProto, shapes: Sequence[Shape], result: Shape) -> int:
    terms, arrow, kept = attribute(node, "equation").decode().replace(" ", "").partition("->")
    sizes = []
    for term, shape in zip(terms.split(","), shapes, strict=True):
        head, _, tail = term.partition("...")
        ends = shape[: len(head)] + shape[len(shape) - len(tail) :]
        sizes.append(dict(zip(head + tail, ends, strict=True)))
    summed = [
        size
        for index, size in sizes[0].items()
        if size == sizes[1].get(index) != 1 and not (arrow and index in kept)
    ]
    return math.prod(result) * math.prod(summed) if summed else 0


def _attention(node: onnx.NodeProto, shapes: Sequence[Shape], result: Shape) -> int:
    past = shapes[4][2] if len(shapes) > 4 and shapes[4] else 0
    return (math.prod(shapes[0]) + math.prod(result)) * (shapes[1][-2] + past)


def _recurrent(node: onnx.NodeProto, shapes: Sequence[Shape], result: Shape) -> int:
    return math.prod(shapes[0][:2]) * (math.prod(shapes[1]) + math.prod(shapes[2]))


_HEAVY: dict[str, Callable[[onnx.NodeProto, Sequence[Shape], Shape], int]] = {
    **dict.fromkeys(
        ("Conv", "ConvInteger", "DeformConv"),
        lambda _, shapes, result: math.prod(result) * math.prod(shapes[1][1:]),
    ),
    "QLinearConv": lambda _, shapes, result: math.prod(result) * math.prod(shapes[3][1:]),
    "ConvTranspose": lambda _, shapes, __: math.prod(shapes[0]) * math.prod(shapes[1][1:]),
    **dict.fromkeys(
        ("MatMul", "MatMulInteger", "QLinearMatMul"),
        lambda _, shapes, result: math.prod(result) * shapes[0][-1],
    ),
    "Gemm": lambda _, shapes, result: math.prod(shapes[0]) * result[1],
    **dict.fromkeys(("RNN", "GRU", "LSTM"), _recurrent),
    "Einsum": _einsum,
    "Attention": _attention,
}


def count_macs(
    node: onnx.NodeProto, shape_of: Callable[[str], Shape | None]
) -> tuple[int | None, bool]:
    """The node's work, or None if it is unknown, and whether the node is a heavy one."""
    plain = standard_form(node)
    if plain is None:
        return None, False
    if plain.op_type == "Einsum" and len(plain.input) != 2:
        # With three operands, the work depends on the order that a runtime chooses.
        return 0 if len(plain.input) == 1 else None, False
    if plain.op_type not in _HEAVY:
        return 0 if plain.op_type in _LIGHT_KINDS else None, False
    shapes = [shape_of(name) if name else () for name in (*plain.input, plain.output[0])]
    known = [shape for shape in shapes if shape is not None]
    if len(known) < len(shapes):
        return None, True
    macs = _HEAVY[plain.op_type](plain, known[:-1], known[-1])
    return macs, macs > 0

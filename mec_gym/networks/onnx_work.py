"""Counts the multiply-accumulates of one ONNX node."""

import math
from collections.abc import Callable, Sequence

import onnx

from mec_gym.networks.onnx_nodes import attribute, nested_nodes, subgraphs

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
# ONNX Runtime's own operators of that kind.
_LIGHT_CONTRIB = """
    BiasAdd BiasDropout BiasGelu BiasSoftmax BiasSplitGelu CropAndResize EmbedLayerNormalization
    ExpandDims FastGelu GatherBlockQuantized GroupNorm MaxpoolWithMask MRotaryEmbedding MulInteger
    MurmurHash3 NhwcMaxPool QEmbedLayerNormalization QLinearAdd QLinearAveragePool QLinearConcat
    QLinearGlobalAveragePool QLinearLeakyRelu QLinearMul QLinearReduceMean QLinearSigmoid
    QLinearSoftmax QLinearWhere QuickGelu ReduceSumInteger ReorderInput ReorderOutput SkipGroupNorm
    SimplifiedLayerNormalization SkipLayerNormalization SkipSimplifiedLayerNormalization
    UnfoldTensor
"""
_LIGHT_KINDS = frozenset(_LIGHT.split() + _LIGHT_CONTRIB.split())
RUNTIME_DOMAINS = ("com.microsoft", "com.microsoft.nchwc")

# A rule takes the node, its inputs' shapes and its first output's. An absent input's shape is ().
_Rule = Callable[[onnx.NodeProto, Sequence[Shape], Shape], int]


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


def _optional(shapes: Sequence[Shape], place: int) -> Shape:
    return shapes[place] if place < len(shapes) else ()


def _past_length(shapes: Sequence[Shape], place: int) -> int:
    """The tokens in a cache of keys."""
    cache = _optional(shapes, place)
    return cache[-2] if cache else 0


def _attention(node: onnx.NodeProto, shapes: Sequence[Shape], result: Shape) -> int:
    if node.domain:
        return _projecting_attention(node, shapes, result)
    keys = shapes[1][-2] + _past_length(shapes, 4)
    return (math.prod(shapes[0]) + math.prod(result)) * keys


def _projecting_attention(node: onnx.NodeProto, shapes: Sequence[Shape], result: Shape) -> int:
    """ONNX Runtime's form, which also projects its input to queries, keys and values."""
    batch, length, _ = shapes[0]
    weights = shapes[1]
    query_width = attribute(node, "qkv_hidden_sizes", [weights[1] // 3])[0]
    keys = length + _past_length(shapes, 8 if node.op_type == "QAttention" else 4)
    return batch * length * (math.prod(weights) + keys * (query_width + result[-1]))


def _multi_head_attention(node: onnx.NodeProto, shapes: Sequence[Shape], result: Shape) -> int:
    query = shapes[0]
    key = _optional(shapes, 1)
    if not key:  # The query holds the keys and the values too.
        return 2 * math.prod(result) * (query[1] + _past_length(shapes, 6))
    keys = key[2] if len(key) == 4 else key[1]
    return (math.prod(query) + math.prod(result)) * (keys + _past_length(shapes, 6))


def _group_query_attention(node: onnx.NodeProto, shapes: Sequence[Shape], result: Shape) -> int:
    return 2 * math.prod(result) * (result[1] + _past_length(shapes, 3))


def _recurrent(node: onnx.NodeProto, shapes: Sequence[Shape], result: Shape) -> int:
    return math.prod(shapes[0][:2]) * (math.prod(shapes[1]) + math.prod(shapes[2]))


def _convolution(node: onnx.NodeProto, shapes: Sequence[Shape], result: Shape) -> int:
    weights = shapes[3] if node.op_type == "QLinearConv" else shapes[1]
    return math.prod(result) * math.prod(weights[1:])


def _transposed_convolution(node: onnx.NodeProto, shapes: Sequence[Shape], result: Shape) -> int:
    return math.prod(shapes[0]) * math.prod(shapes[1][1:])


def _product(node: onnx.NodeProto, shapes: Sequence[Shape], result: Shape) -> int:
    left = shapes[0]
    summed_axis = -1
    if attribute(node, "transA") and len(left) > 1:
        summed_axis = 0 if attribute(node, "transBatchA") else -2
    return math.prod(result) * left[summed_axis]


def _experts(node: onnx.NodeProto, shapes: Sequence[Shape], result: Shape) -> int:
    """Each token goes through `k` experts, whose weights may be packed several to a byte."""
    packed = node.op_type == "QMoE"
    layers = [_optional(shapes, place) for place in ((2, 5, 8) if packed else (2, 4, 6))]
    weights = sum(math.prod(layer[1:]) for layer in layers if layer)
    if packed:
        weights = weights * 8 // attribute(node, "expert_weight_bits", 4)
    return math.prod(shapes[0][:-1]) * attribute(node, "k", 1) * weights


_CONVOLUTIONS = "Conv ConvInteger DeformConv QLinearConv FusedConv NhwcConv NhwcFusedConv"
_PRODUCTS = """
    Gemm MatMul MatMulInteger QLinearMatMul CDist DynamicQuantizeMatMul FusedGemm FusedMatMul
    FusedMatMulActivation GemmFastGelu GemmFloat8 MatMulBnb4 MatMulFpQ4 MatMulInteger16
    MatMulIntegerToFloat MatMulNBits QGemm TransposeMatMul
"""
_HEAVY: dict[str, _Rule] = {
    **dict.fromkeys(_CONVOLUTIONS.split(), _convolution),
    **dict.fromkeys(("ConvTranspose", "ConvTransposeWithDynamicPads"), _transposed_convolution),
    **dict.fromkeys(_PRODUCTS.split(), _product),
    **dict.fromkeys(("RNN", "GRU", "LSTM", "DynamicQuantizeLSTM"), _recurrent),
    **dict.fromkeys(("MoE", "QMoE"), _experts),
    "Einsum": _einsum,
    "Attention": _attention,
    "QAttention": _projecting_attention,
    "MultiHeadAttention": _multi_head_attention,
    "GroupQueryAttention": _group_query_attention,
}


def is_known(node: onnx.NodeProto) -> bool:
    """Whether there is a rule for the node's work."""
    in_domain = not node.domain or node.domain in RUNTIME_DOMAINS
    return in_domain and (node.op_type in _HEAVY or node.op_type in _LIGHT_KINDS)


def is_heavy(node: onnx.NodeProto) -> bool:
    return is_known(node) and node.op_type in _HEAVY


def count_macs(
    node: onnx.NodeProto, shape_of: Callable[[str], Shape | None]
) -> tuple[int | None, bool]:
    """The node's work, or None if it is unknown, and whether the node is a heavy one."""
    if inner := [n for n in nested_nodes(node) if not subgraphs(n.attribute)]:
        return 0 if all(is_known(n) for n in inner) else None, False  # Heavy ones were refused.
    if not is_known(node):
        return None, False
    if node.op_type == "Einsum" and len(node.input) != 2:
        # With three operands, the work depends on the order that a runtime chooses.
        return 0 if len(node.input) == 1 else None, False
    if not is_heavy(node):
        return 0, False
    shapes = [shape_of(name) if name else () for name in (*node.input, node.output[0])]
    known = [shape for shape in shapes if shape is not None]
    if len(known) < len(shapes):
        return None, True
    macs = _HEAVY[node.op_type](node, known[:-1], known[-1])
    return macs, macs > 0

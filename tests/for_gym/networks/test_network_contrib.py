"""ONNX Runtime's own operators: their work by hand, and their results' sizes against a real run."""

import numpy as np
import onnx
import onnx.parser
import onnxruntime
import pytest

from mec_gym.networks import load_network

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HEAD = '<ir_version: 10, opset_import: ["": 14, "com.microsoft": 1, "com.microsoft.nchwc": 1]> m '
TYPES = {"f": np.float32, "u": np.uint8, "b": np.int8, "i": np.int32, "h": np.int16}
X = "float[2,3,16]"
BYTES = "uint8[1,2,4,4]"
RESULTS = {"Group": "y, keys, values", "Embed": "y, lengths"}

# A weight's name gives its type and shape: f4_5 is a float one of 4x5, and u a scalar uint8.
CASES = [
    (X, "FusedMatMul<transA=1>(x, f3_5)", 2 * 16 * 3 * 5),
    (X, "FusedMatMul<transA=1, transBatchA=1, transBatchB=1>(x, f2_3_5)", 3 * 16 * 2 * 5),
    (X, "TransposeMatMul<transB=1>(x, f5_16)", 96 * 5),
    (X, "MatMulNBits<K=16, N=5, bits=4, block_size=16>(x, u5_1_8, f5)", 96 * 5),
    (X, "MatMulBnb4<K=16, N=4, block_size=16, quant_type=1>(x, u32, f4)", 96 * 4),
    (X, "DynamicQuantizeMatMul(x, u16_5, f)", 96 * 5),
    ("uint8[3,4]", "MatMulIntegerToFloat(x, u4_5, f, f)", 60),
    ("int16[3,4]", "MatMulInteger16(x, h4_5)", 60),
    ("uint8[4,3]", "QGemm<transA=1>(x, f, u, u4_5, f, u)", 60),
    ("float[3,4]", 'FusedGemm<activation="Relu">(x, f4_5)', 60),
    ("float[3,4]", "CDist(x, f5_4)", 60),
    ("float[1,2,4,4]", 'FusedConv<activation="Relu">(x, f5_2_3_3)', 20 * 18),
    ("uint8[1,4,4,2]", "QLinearConv<channels_last=1>(x, f, u, u5_2_3_3, f, u, f, u)", 20 * 18),
    (X, "Attention<num_heads=2>(x, f16_24, f24)", 96 * 24 + 6 * 3 * 16),
    (X, "Attention<num_heads=2, qkv_hidden_sizes=[4,4,8]>(x, f16_16, f16)", 96 * 16 + 6 * 3 * 12),
    ("uint8[2,3,16]", "QAttention<num_heads=2>(x, u16_48, f48, f, f)", 96 * 48 + 6 * 3 * 32),
    (X, "MultiHeadAttention<num_heads=2>(x, f2_7_16, f2_7_8)", 6 * 7 * (16 + 8)),
    (X, "MultiHeadAttention<num_heads=2>(x, f2_2_7_8, f2_2_7_8)", 6 * 7 * 32),
    (
        "float[1,3,16]",
        'GroupQueryAttention<num_heads=2, kv_num_heads=1>(x, f1_3_8, f1_3_8, "", "", two, three)',
        3 * 3 * 32,
    ),
    (
        X,
        'DynamicQuantizeLSTM<hidden_size=2>(x, u1_16_8, u1_2_8,"","","","","", f1, u1, f1, u1)',
        6 * (128 + 16),
    ),
    ("float[3,4]", 'MoE<k=2, activation_type="relu">(x, f3_5, f5_8_4, "", f5_4_8)', 3 * 2 * 64),
    ("int32[2,3]", 'EmbedLayerNormalization(x, "", f9_4, f9_4, "", f4, f4)', 0),
    ("int32[2,3]", "GatherBlockQuantized<block_size=16>(u9_8, x, f9_1)", 0),
    (X, "SkipLayerNormalization(x, x, f16)", 0),
    (X, "SkipSimplifiedLayerNormalization(x, x, f16)", 0),
    (X, ".SimplifiedLayerNormalization(x, f16)", 0),
    (X, ".LayerNormalization(x, f16, f16)", 0),
    (X, "BiasGelu(x, f16)", 0),
    (X, "QuickGelu(x)", 0),
    (X, "QuantizeLinear(x, f, u)", 0),
    (BYTES, "DequantizeLinear(x, f, u)", 0),
    (BYTES, "QLinearConcat<axis=1>(f, u, x, f, u, x, f, u)", 0),
    (BYTES, "QLinearAdd(x, f, u, u3_1_1_1, f, u, f, u)", 0),
    (BYTES, "QLinearLeakyRelu(x, f, u, f, u)", 0),
    (BYTES, "QLinearSoftmax<opset=13>(x, f, u, f, u)", 0),
    (BYTES, "QLinearGlobalAveragePool<channels_last=1>(x, f, u, f, u)", 0),
    (BYTES, "QLinearAveragePool<kernel_shape=[2,2]>(x, f, u, f, u)", 0),
    (BYTES, "NhwcMaxPool<kernel_shape=[2,2]>(x)", 0),
]


def weight(name):
    if name in ("two", "three"):
        return np.array([2] if name == "two" else 3, np.int32)
    return np.ones([int(size) for size in name[1:].split("_") if size], TYPES[name[0]])


@pytest.mark.parametrize(("given", "call", "macs"), CASES, ids=[case[1] for case in CASES])
def test_work_and_result(tmp_path, given, call, macs):
    kind = call[1:] if call.startswith(".") else f"com.microsoft.{call}"
    results = RESULTS.get(call[:5], "y")
    nodes = f"{results} = {kind} z = MatMul(side, side)"
    model = onnx.parser.parse_model(f"{HEAD}({given} x, float[1,1] side) => (y, z) {{{nodes}}}")
    for name in set(model.graph.node[0].input) - {"x", ""}:
        model.graph.initializer.append(onnx.numpy_helper.from_array(weight(name), name))
    onnx.save(model, tmp_path / "m.onnx")
    network = load_network(tmp_path / "m.onnx")
    assert network.macs[-1] == macs + 1

    declared = model.graph.input[0].type.tensor_type
    dtype = onnx.helper.tensor_dtype_to_np_dtype(declared.elem_type)
    feed = {"x": np.ones([dim.dim_value for dim in declared.shape.dim], dtype)}
    feed["side"] = np.ones((1, 1), np.float32)
    outputs = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, feed)
    assert network.result_bits == 8 * sum(output.nbytes for output in outputs)

import numpy as np
import onnx
import onnx.parser
import pytest


@pytest.fixture
def write_model(tmp_path):
    """Saves a graph in ONNX's text form. A weight is an array, or the shape of a random one."""

    def write(text, opset=18, **weights):
        model = onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["": {opset}]> m {text}')
        rng = np.random.default_rng(0)
        for name, value in weights.items():
            if isinstance(value, tuple):
                value = (rng.normal(size=value) / 4).astype(np.float32)
            model.graph.initializer.append(onnx.numpy_helper.from_array(np.asarray(value), name))
        path = tmp_path / "model/m.onnx"
        path.parent.mkdir(exist_ok=True)
        onnx.save(model, path)
        return path

    return write

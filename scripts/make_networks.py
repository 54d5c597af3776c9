"""Makes the bundled networks in mec_gym/networks/data.

    pip install '.[torch,onnx]' onnxscript torchvision
    python scripts/make_networks.py [NAME ...]

The architectures are torchvision's (https://github.com/pytorch/vision, BSD 3-Clause licence), for
one 224x224 image. No trained weights are fetched or stored. Each network gets its profile, as CSV,
and an ONNX graph without weights, which is only for measuring. The two must agree.
"""

import importlib
import math
import sys
import tempfile
import types
from pathlib import Path
from typing import Any

import onnx
import torch

from mec_gym.networks import Network, torch_reader
from mec_gym.networks.loading import DATA, NETWORKS


def build(name: str) -> torch.nn.Module:
    # A CUDA build of torchvision cannot register its own operators beside a CPU build of torch.
    # These architectures use none of them.
    stub = "torchvision._meta_registrations"
    sys.modules.setdefault(stub, types.ModuleType(stub))
    torch.manual_seed(0)
    model = importlib.import_module("torchvision.models").get_model(name, weights=None).eval()
    with torch.no_grad():  # The exporter would merge equal weights, and drop biases of zero.
        for parameter in model.parameters():
            parameter.normal_(0, 0.02)
    return model


def without_weights(model: torch.nn.Module, example: torch.Tensor) -> onnx.ModelProto:
    program: Any = torch.onnx.export(
        model, (example,), dynamo=True, opset_version=18, verbose=False
    )
    proto = program.model_proto
    graph = proto.graph
    for tensor in graph.initializer:
        if tensor.data_type == onnx.TensorProto.FLOAT and math.prod(tensor.dims) > 1:
            tensor.ClearField("raw_data")
            tensor.data_location = onnx.TensorProto.EXTERNAL
    graph.ClearField("value_info")
    for item in (proto, graph, *graph.node, *graph.initializer, *graph.input, *graph.output):
        item.ClearField("metadata_props")  # Stack traces, with the paths of this machine.
        item.ClearField("doc_string")
    return proto


def make(name: str) -> None:
    model = build(name)
    example = torch.zeros(1, 3, 224, 224)
    data, node_names = torch_reader.read(model, example, None)
    # Scenarios refer to these cuts by the names that they were released with.
    network = Network(**data | {"names": node_names, "name": name, "bundled": True})
    content = without_weights(model, example).SerializeToString()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"{name}.onnx")
        path.write_bytes(content)
        twin = Network.from_onnx(path)
    cuts = set(zip(network.macs, network.bits, strict=True))
    twin_cuts = set(zip(twin.macs, twin.bits, strict=True))
    if not cuts <= twin_cuts:
        raise SystemExit(f"{name}: the ONNX graph lacks the cuts {sorted(cuts - twin_cuts)}")
    network.to_csv(DATA / f"{name}.csv")
    (DATA / f"{name}.onnx").write_bytes(content)
    print(f"{network}; ONNX has the same cuts and {len(twin_cuts - cuts)} more")


if __name__ == "__main__":
    for chosen in sys.argv[1:] or NETWORKS:
        make(chosen)

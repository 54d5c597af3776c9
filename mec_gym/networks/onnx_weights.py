"""Reads the weights that an ONNX model keeps in other files, from the model's own folder only."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath, PureWindowsPath

from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper

from mec_gym.networks.onnx_nodes import subgraphs

# The most elements that a list of sizes or axes, or of scales, is taken to have.
_SHAPE_ELEMENTS: dict[int, int] = {
    TensorProto.INT64: 1024,
    TensorProto.INT32: 1024,
    TensorProto.FLOAT: 8,
}


def width(data_type: int) -> int:
    """The bits of an element. NumPy gives a whole byte to those that ONNX packs."""
    packed = re.match(r"(?:U?INT|FLOAT)([246])(?!\d)", TensorProto.DataType.Name(data_type))
    return int(packed[1]) if packed else 8 * helper.tensor_dtype_to_np_dtype(data_type).itemsize


def is_external(tensor: TensorProto) -> bool:
    return tensor.data_location == TensorProto.EXTERNAL


def num_bytes(tensor: TensorProto) -> int:
    return (math.prod(tensor.dims) * width(tensor.data_type) + 7) // 8


def in_attributes(node: NodeProto) -> Iterator[TensorProto]:
    """The tensors that a node holds, those of its subgraphs included."""
    for item in node.attribute:
        yield item.t
        yield from item.tensors
        for sparse in (item.sparse_tensor, *item.sparse_tensors):
            yield from (sparse.values, sparse.indices)
    for graph in subgraphs(node.attribute):
        yield from _in_graph(graph)


def _in_graph(graph: GraphProto) -> Iterator[TensorProto]:
    yield from graph.initializer
    for sparse in graph.sparse_initializer:
        yield from (sparse.values, sparse.indices)
    for node in graph.node:
        yield from in_attributes(node)


def external_tensors(model: ModelProto) -> list[TensorProto]:
    """Also those in functions that could not be inlined, whose files ONNX Runtime would open."""
    tensors = list(_in_graph(model.graph))
    for function in model.functions:
        defaults = NodeProto(attribute=function.attribute_proto)
        for node in (*function.node, defaults):
            tensors += in_attributes(node)
    return [tensor for tensor in tensors if is_external(tensor)]


def files(path: Path, model: ModelProto) -> list[str]:
    """The names of the files that hold the model's weights."""
    return sorted({_location(path, tensor) for tensor in external_tensors(model)})


def check_present(path: Path, model: ModelProto) -> None:
    for name in files(path, model):
        _find(path, name)


def _location(model: Path, tensor: TensorProto) -> str:
    """The name of the tensor's file, which must not lead out of the model's folder."""
    name = _entries(tensor).get("location", "")
    if not name:
        raise ValueError(f"{model} has no values for {tensor.name!r}; export it with its weights")
    for path in (PurePosixPath(name), PureWindowsPath(name)):
        if path.anchor or ".." in path.parts:
            raise _outside(model, name)
    return name


def _find(model: Path, name: str) -> Path:
    file = (model.parent / name).resolve()
    # A model that is itself a link, as in Hugging Face's cache, has its weights beside its target.
    if not file.is_relative_to(model.parent.resolve()) and file.parent != model.resolve().parent:
        raise _outside(model, name)
    if not file.is_file():
        raise FileNotFoundError(f"{model} keeps weights in {name!r}; put that file beside it")
    return file


def read(model: Path, tensor: TensorProto) -> bytes:
    """An external tensor's bytes."""
    file = _find(model, _location(model, tensor))
    offset = _entries(tensor).get("offset") or "0"
    size = num_bytes(tensor)
    if not offset.isdecimal() or not 0 <= size <= file.stat().st_size - int(offset):
        raise ValueError(f"{file} does not hold all of {tensor.name!r}; copy or export it again")
    with file.open("rb") as stream:
        stream.seek(int(offset))
        return stream.read(size)


def may_be_a_shape(tensor: TensorProto) -> bool:
    return math.prod(tensor.dims) <= _SHAPE_ELEMENTS.get(tensor.data_type, 0)


def with_shape_data(model: Path, tensor: TensorProto) -> TensorProto:
    """The tensor, with its values if they are external, at hand, and may decide a shape."""
    if is_external(tensor) and may_be_a_shape(tensor):
        with contextlib.suppress(OSError, ValueError):  # A profile needs no weights.
            data = read(model, tensor)
            return TensorProto(data_type=tensor.data_type, dims=tensor.dims, raw_data=data)
    return tensor


def _entries(tensor: TensorProto) -> dict[str, str]:
    return {entry.key: entry.value for entry in tensor.external_data}


def _outside(model: Path, name: str) -> ValueError:
    return ValueError(
        f"{model} keeps weights in {name!r}, which is outside its folder and so is not read; "
        "save the model again with its weights beside it"
    )

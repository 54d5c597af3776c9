"""Opens an ONNX file, and settles the shapes of its inputs."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import onnx
import onnx.inliner

from mec_gym.util import checks

_SIZE_LIMIT = 2**31  # Protobuf's.
_BATCH = re.compile(r"batch|^(n|b|bs)$", re.IGNORECASE)
_LENGTH = re.compile(r"seq|len|time|token|frame|height|width|^[thw]$", re.IGNORECASE)


def load(path: Path) -> onnx.ModelProto:
    """The model with its functions inlined. ``onnx.load`` would follow paths to external data."""
    try:
        if path.stat().st_size >= _SIZE_LIMIT:
            raise ValueError(f"{path} is over ONNX's 2 GiB; save it with external data")
        content = path.read_bytes()
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
    model = onnx.ModelProto()
    try:
        model.ParseFromString(content)
    except Exception:  # The error's type depends on protobuf's back end.
        model.Clear()
    if not model.graph.node or not model.opset_import:
        pointer = content.startswith(b"version https://git-lfs")
        fix = "fetch it with git lfs pull" if pointer else "export it again"
        raise ValueError(f"{path} is not an ONNX model, or is damaged; {fix}")
    if model.functions:
        try:
            model = onnx.inliner.inline_local_functions(model)
        except Exception as error:  # The C++ library raises several types.
            raise ValueError(f"{path}: its functions cannot be inlined: {error}") from None
    for opset in model.opset_import:
        opset.domain = "" if opset.domain == "ai.onnx" else opset.domain
    return model


def dimensions(value: onnx.TypeProto) -> list[int | str] | None:
    """Each size, or its symbol where it is open. None if even their number is unknown."""
    if not value.tensor_type.HasField("shape"):
        return None
    return [
        dim.dim_value if dim.HasField("dim_value") and dim.dim_value >= 0 else dim.dim_param or "?"
        for dim in value.tensor_type.shape.dim
    ]


def settle_inputs(
    path: Path, graph: onnx.GraphProto, given: Any
) -> tuple[dict[str, onnx.TypeProto], dict[str, int]]:
    """Each input's type with a fixed shape, and the sizes that this gives to symbols."""
    weights = {t.name for t in graph.initializer} | {
        t.values.name for t in graph.sparse_initializer
    }
    # Older files list their weights among the inputs.
    inputs = {value.name: value.type for value in graph.input if value.name not in weights}
    shapes = _given_shapes(given, list(inputs))
    symbols: dict[str, int] = {}
    for name, shape in shapes.items():
        _bind(path, name, dimensions(inputs[name]), shape, symbols)
    assumed, types = [], {}
    for name, value in inputs.items():
        if not value.HasField("tensor_type"):
            raise ValueError(f"{path}: the input {name!r} is not a tensor; export it as tensors")
        if name not in shapes:
            dims = dimensions(value)
            sizes = [symbols.get(dim, dim) if isinstance(dim, str) else dim for dim in dims or ()]
            open_sizes = [(axis, size) for axis, size in enumerate(sizes) if isinstance(size, str)]
            if dims is None or not all(_is_batch(*item) for item in open_sizes):
                raise ValueError(
                    f"{path}: the input {name!r} has the dynamic shape {dims or 'of any rank'}; "
                    "give its sizes with input_shapes, or --input-shape on the command line"
                )
            shapes[name] = [1 if isinstance(size, str) else size for size in sizes]
            assumed += [f"{name!r} {dims} as {shapes[name]}"] * bool(open_sizes)
        types[name] = onnx.helper.make_tensor_type_proto(value.tensor_type.elem_type, shapes[name])
    for name, shape in shapes.items():
        _bind(path, name, dimensions(inputs[name]), shape, symbols)
    if assumed:
        warnings.warn(
            f"{path} leaves the batch size open, so a task is one sample: {', '.join(assumed)}; "
            "for another size, give input_shapes, or --input-shape on the command line",
            stacklevel=5,
        )
    return types, symbols


def _is_batch(axis: int, symbol: str) -> bool:
    return bool(_BATCH.search(symbol)) or (axis == 0 and not _LENGTH.search(symbol))


def _given_shapes(given: Any, inputs: Sequence[str]) -> dict[str, list[int]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(inputs) != 1:
            raise ValueError(f"the model has the inputs {inputs}; give each shape with its name")
        given = {inputs[0]: given}
    checks.check_names("input", given, inputs)
    for name, shape in given.items():
        if isinstance(shape, str) or not isinstance(shape, Sequence):
            raise ValueError(
                f"the shape of {name!r} must be like (1, 3, 224, 224), got {checks.brief(shape)}"
            )
    return {
        name: [checks.whole(f"a size of {name!r}", size, 1, 2**31) for size in shape]
        for name, shape in given.items()
    }


def _bind(
    path: Path, name: str, dims: list[int | str] | None, shape: list[int], symbols: dict[str, int]
) -> None:
    """A fixed size cannot be changed, because the graph's constants may depend on it."""
    if dims is None:
        return
    expected = [
        dim if isinstance(dim, int) else size if dim == "?" else symbols.setdefault(dim, size)
        for dim, size in zip(dims, shape, strict=False)
    ]
    if len(dims) != len(shape) or expected != shape:
        raise ValueError(
            f"{path}: the shape {shape} does not fit the input {name!r}, which is {dims}; keep "
            "its fixed sizes, and give one size to each symbol"
        )

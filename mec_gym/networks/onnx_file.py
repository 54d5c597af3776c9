"""Opens an ONNX file, and settles the shapes of its inputs."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import onnx
import onnx.inliner

from mec_gym.networks import advice, onnx_limits
from mec_gym.util import checks

_SIZE_LIMIT = 2**31  # Protobuf's.
_LENGTH = re.compile(r"seq|len|time|token|frame|height|width|^[thw]$")

Dimensions = list[int | str]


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
    onnx_limits.check(path, model)
    if model.functions:
        try:
            model = onnx.inliner.inline_local_functions(model)
        except Exception as error:  # The C++ library raises several types.
            raise ValueError(f"{path}: its functions cannot be inlined: {error}") from None
    for opset in model.opset_import:
        opset.domain = "" if opset.domain == "ai.onnx" else opset.domain
    return model


def dimensions(value: onnx.TypeProto) -> Dimensions | None:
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
    weights = {tensor.name for tensor in graph.initializer}
    weights |= {tensor.values.name for tensor in graph.sparse_initializer}
    # Older files list their weights among the inputs.
    inputs = {value.name: value.type for value in graph.input if value.name not in weights}
    for name, value in inputs.items():
        if not value.HasField("tensor_type"):
            raise ValueError(f"{path}: the input {name!r} is not a tensor; export it as tensors")
    declared = {name: dimensions(value) for name, value in inputs.items()}
    shapes = _given_shapes(given, list(inputs))
    symbols: dict[str, int] = {}
    for name, shape in shapes.items():
        _bind(path, name, declared[name], shape, symbols)
    shapes |= _single_samples(path, {n: d for n, d in declared.items() if n not in shapes}, symbols)
    for name, shape in shapes.items():
        _bind(path, name, declared[name], shape, symbols)
    types = {
        name: onnx.helper.make_tensor_type_proto(value.tensor_type.elem_type, shapes[name])
        for name, value in inputs.items()
    }
    return types, symbols


def _single_samples(
    path: Path, declared: Mapping[str, Dimensions | None], symbols: Mapping[str, int]
) -> dict[str, list[int]]:
    """The shapes of the inputs for which none was given. Only a batch size may be left open."""
    batch_symbols = {
        dim
        for dims in declared.values()
        for axis, dim in enumerate(dims or ())
        if isinstance(dim, str) and dim != "?" and _is_batch(dims or [], axis)
    }
    shapes = {}
    assumed = {}
    for name, dims in declared.items():
        sizes = [symbols.get(dim, dim) if isinstance(dim, str) else dim for dim in dims or ()]
        open_axes = [axis for axis, size in enumerate(sizes) if isinstance(size, str)]
        batch_axes = [a for a in open_axes if sizes[a] in batch_symbols or _is_batch(sizes, a)]
        if dims is None or batch_axes != open_axes:
            wanted = [1 if axis in batch_axes else size for axis, size in enumerate(sizes)]
            raise ValueError(
                f"{path}: the input {name!r} has the dynamic shape {dims or 'of any rank'}; "
                f"give its sizes with {advice.input_shapes(path, name, _template(wanted))}"
            )
        shapes[name] = [1 if isinstance(size, str) else size for size in sizes]
        if open_axes:
            assumed[name] = sizes
    if assumed:
        listed = ", ".join(f"{name!r} {declared[name]} as {shapes[name]}" for name in assumed)
        first = next(iter(assumed))
        warnings.warn(
            f"{path} leaves the batch size open, so a task is one sample: {listed}; for another "
            f"size, give {advice.input_shapes(path, first, _template(assumed[first]))}",
            stacklevel=6,
        )
    return shapes


def _template(dims: Dimensions) -> str:
    return ", ".join("SIZE" if isinstance(dim, str) else str(dim) for dim in dims) or "SIZE, ..."


def _is_batch(dims: Dimensions, axis: int) -> bool:
    """After the first axis, a bare letter is as likely to count tokens, points or boxes."""
    symbol = str(dims[axis]).lower()
    if "batch" in symbol:
        return True
    if axis == 0:
        return not _LENGTH.search(symbol)
    return symbol in ("b", "bs") and dims[0] != 1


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
    path: Path, name: str, dims: Dimensions | None, shape: list[int], symbols: dict[str, int]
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

"""Counts the multiply-accumulates of one node of an exported PyTorch graph."""

import math
from typing import Any

import torch
from torch.fx.node import Node, map_aggregate, map_arg
from torch.utils._python_dispatch import TorchDispatchMode  # Its documented home.  # noqa: PLC2701
from torch.utils.flop_counter import FlopCounterMode

_LIGHT_TAGS = {"pointwise", "reduction", "view_copy", "inplace_view"}
# Kernels that take a few steps for each element and have none of those tags.
_LIGHT = """
    _adaptive_avg_pool _assert _embedding_bag _fused_rms_norm _log_softmax _native_batch_norm
    _prelu _reshape _safe_softmax _softmax _to_copy _unsafe_ _upsample_ adaptive_ all amax amin any
    arange argmax argmin as_strided avg_pool bernoulli bucketize cat channel_shuffle col2im
    constant_pad_nd copy cummax cummin cumprod cumsum diag embedding empty eye fake_quantize fill
    flip floor_divide full gather gelu glu grid_sampler hardswish hardtanh im2col index
    linalg_vector_norm log_sigmoid masked_ max mean median min native_batch_norm native_dropout
    native_group_norm native_layer_norm new_ normal ones pixel_ prod rand reflection_pad repeat
    replication_pad roll rrelu scalar_tensor scatter searchsorted select_scatter slice_scatter
    sort stack std sum take topk tril triu unfold uniform unsafe_ upsample_ var where zero
"""
_LIGHT_PREFIXES = tuple(_LIGHT.split())


def _first_operand(shape: torch.Size, *_: Any, **__: Any) -> int:
    return 2 * math.prod(shape)


def _second_operand(_: Any, shape: torch.Size, *__: Any, **___: Any) -> int:
    return 2 * math.prod(shape)


# Products that FlopCounterMode leaves out. Its unit is half a MAC.
_PRODUCTS = {
    torch.ops.aten.mv: _first_operand,
    torch.ops.aten.dot: _first_operand,
    torch.ops.aten.vdot: _first_operand,
    torch.ops.aten.addmv: _second_operand,
}
# These run as an elementwise product and a sum, neither of which counts.
_DOT_PRODUCTS = ("aten.linalg_vecdot.", "aten.cosine_similarity.")


class _Kernels(TorchDispatchMode):
    """Notes the kernels that run, because FlopCounterMode passes over unknown ones in silence."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[Any] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.seen.add(func)
        return func(*args, **(kwargs or {}))


def _is_light(kernel: Any) -> bool:
    return kernel.namespace in ("aten", "prims") and (
        kernel.is_view
        or any(tag.name in _LIGHT_TAGS for tag in kernel.tags)
        or str(kernel).split(".")[1].startswith(_LIGHT_PREFIXES)
    )


def _stand_in(value: Any) -> Any:
    """An argument without its data. On the meta device nothing is computed, and attention and
    recurrent layers fall apart into matrix products, where the CPU has fused kernels."""
    if isinstance(value, torch.Tensor):
        if all(isinstance(size, int) for size in (*value.shape, *value.stride())):
            return torch.empty_strided(
                value.shape, value.stride(), dtype=value.dtype, device="meta"
            )
        shape = [_stand_in(size) for size in value.shape]
        return torch.empty(shape, dtype=value.dtype, device="meta")
    if isinstance(value, torch.device):
        return torch.device("meta")
    symbols = {torch.SymInt: 2, torch.SymFloat: 1.0, torch.SymBool: True}
    return symbols.get(type(value), value)


def count_macs(node: Node) -> int | None:
    """None if the node runs a kernel whose work is unknown."""
    target: Any = node.target
    if not isinstance(node.meta.get("val"), torch.Tensor | tuple | list):
        return 0  # A check, or arithmetic on one number.
    values = map_arg((node.args, node.kwargs), lambda source: source.meta.get("val"))
    args, kwargs = map_aggregate(values, _stand_in)
    if str(target).startswith(_DOT_PRODUCTS):
        operands: list[Any] = [*args, *kwargs.values()][:2]
        return math.prod(torch.broadcast_shapes(*(operand.shape for operand in operands)))
    counter = FlopCounterMode(display=False, custom_mapping=_PRODUCTS)
    try:
        with _Kernels() as kernels, counter:
            target(*args, **kwargs)
    except Exception:  # A kernel that needs data, or has no meta form, fails in its own way.
        selects = str(target).startswith(("aten.index.", "aten.nonzero.", "aten.masked_select."))
        return 0 if selects else None
    if all(k.overloadpacket in counter.flop_registry or _is_light(k) for k in kernels.seen):
        return counter.get_total_flops() // 2
    return None

"""Finds the layer that an ONNX node belongs to, under what exporters and quantisers call it."""

import re
from collections.abc import Sequence

from onnx import NodeProto

from mec_gym.networks.onnx_nodes import label

# These only move, convert or drop values, so a cut is not named after them.
_HELPERS = """
    Cast DequantizeLinear Dropout DynamicQuantizeLinear Expand Flatten Gather Identity
    QuantizeLinear ReorderInput ReorderOutput Reshape Slice Split Squeeze Transpose Unsqueeze
"""
_HELPER_KINDS = frozenset(_HELPERS.split())
# ONNX Runtime's tools put a layer's name before these, on each node that replaces it.
_SUFFIX = re.compile(
    r"(_MatMul)?_(quant(ized)?(_(output_scale_mul|scales_mul|bias_add|cast|add|mul))*|Q[248])$"
    r"|(_output_\d+)?_nchwc$"
)
_SCOPES = "pkg.torch.onnx.name_scopes"


def layer_names(nodes: Sequence[NodeProto]) -> list[str | None]:
    """For each node, its layer's name, or None if it is a helper."""
    scopes = [_scopes(node) for node in nodes]
    parents = {module for scope in scopes for module in scope[:-2]}
    names: list[str | None] = []
    for node, scope in zip(nodes, scopes, strict=True):
        if node.op_type in _HELPER_KINDS:
            names.append(None)
        elif len(scope) < 2:
            names.append(_SUFFIX.sub("", label(node)))
        elif scope[-2] and (scope[-2] not in parents or "batch_norm" in scope[-1]):
            names.append(scope[-2])
        else:
            function = re.sub(r"_\d+$", "", scope[-1])
            names.append(f"{scope[-2]}.{function}".lstrip("."))
    return names


def _scopes(node: NodeProto) -> list[str]:
    """PyTorch's exporter notes the modules that a node was in, and last the function called."""
    notes = {entry.key: entry.value for entry in node.metadata_props}
    return re.findall(r"'([^']*)'", notes.get(_SCOPES, ""))

"""Refuses an ONNX model that would grow beyond bounds as its functions are inlined.

A function that calls another twice doubles it, so a file of 3 kB can stand for a billion nodes.
The size is therefore worked out before anything is inlined.
"""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import onnx

from mec_gym.networks.onnx_nodes import subgraphs

MAX_NODES = 100_000
MAX_DEPTH = 64  # Of functions and subgraphs within each other.
MAX_COPIED_BYTES = 2**28
MAX_RANK = 64  # NumPy's.

# A size counts these three. Inside a function it also counts, under each attribute's name, the
# copies that are made of whatever the caller passes for it.
_NODES = 0
_BYTES = 1
_NAMES = 2  # The places where a tensor's name stands.
_Size = Counter[int | str]


def check(path: Path, model: onnx.ModelProto) -> None:
    sizer = _Sizer(path, model)
    size = sizer.of_nodes(model.graph.node, depth=0)
    copied = size[_BYTES] + size[_NAMES] * sizer.longest_argument - model.ByteSize()
    if model.functions and copied > MAX_COPIED_BYTES:
        raise ValueError(
            f"{path} grows by over {MAX_COPIED_BYTES // 2**20} MiB, which is the limit, when its "
            "functions are inlined; export it with its weights outside the functions"
        )


class _Sizer:
    def __init__(self, path: Path, model: onnx.ModelProto) -> None:
        self.longest_argument = 0
        self._path = path
        self._functions = {(f.domain, f.name, f.overload): f for f in model.functions}
        if len(self._functions) < len(model.functions):
            raise ValueError(f"{path} defines a function twice; export it again")
        self._sizes: dict[tuple[str, str, str], _Size] = {}
        self._open: set[tuple[str, str, str]] = set()

    def of_nodes(self, nodes: Iterable[onnx.NodeProto], depth: int) -> _Size:
        if depth > MAX_DEPTH:
            raise ValueError(
                f"{self._path} nests functions or subgraphs over {MAX_DEPTH} deep, which is the "
                "limit; export it without functions"
            )
        size = _Size()
        for node in nodes:
            size.update(self._of_node(node, depth))
            if size[_NODES] > MAX_NODES:
                raise ValueError(
                    f"{self._path} has over {MAX_NODES:,} nodes, which is the limit, counting its "
                    "subgraphs and every call of a function; export a smaller part of the model"
                )
        return size

    def _of_node(self, node: onnx.NodeProto, depth: int) -> _Size:
        names = [*node.input, *node.output]
        size = _Size({_NODES: 1, _BYTES: node.ByteSize(), _NAMES: len(names)})
        key = (node.domain, node.op_type, node.overload)
        if key not in self._functions:
            for attribute in node.attribute:
                size.update(self._inside(attribute, depth))
            return size

        self.longest_argument = max([self.longest_argument, *(len(name) for name in names)])
        defaults = self._functions[key].attribute_proto
        passed = {attribute.name: attribute for attribute in (*defaults, *node.attribute)}
        for counted, count in self._of_function(key, depth).items():
            if isinstance(counted, int):
                size[counted] += count
            elif counted in passed:
                copy = self._inside(passed[counted], depth)
                copy[_BYTES] += passed[counted].ByteSize()
                size.update({name: count * amount for name, amount in copy.items()})
        return size

    def _inside(self, attribute: onnx.AttributeProto, depth: int) -> _Size:
        if attribute.ref_attr_name:
            return _Size({attribute.ref_attr_name: 1})
        size = _Size()
        for graph in subgraphs([attribute]):
            size.update(self.of_nodes(graph.node, depth + 1))
        return size

    def _of_function(self, key: tuple[str, str, str], depth: int) -> _Size:
        if key in self._open:
            raise ValueError(
                f"{self._path}: the function {key[1]!r} calls itself, which ONNX forbids; export "
                "the model again"
            )
        if key not in self._sizes:
            function = self._functions[key]
            self._open.add(key)
            self._sizes[key] = self.of_nodes(function.node, depth + 1)
            self._sizes[key][_BYTES] += sum(value.ByteSize() for value in function.value_info)
            self._open.remove(key)
        return self._sizes[key]

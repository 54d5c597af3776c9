"""Writes ONNX nodes in whichever opset a model uses."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper


def unused_name(wanted: str, taken: Collection[str]) -> str:
    name = wanted
    while name in taken:
        name += "_"
    return name


class Builder:
    """Collects nodes and constants, under names that the model does not have."""

    def __init__(self, opset: int, taken: Collection[str]) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self._opset = opset
        self._taken = taken

    def constant(self, value: Any, dtype: type = np.float32) -> str:
        name = unused_name(f"cut.constant{len(self.constants)}", self._taken)
        self.constants.append(numpy_helper.from_array(np.asarray(value, dtype), name))
        return name

    def add(self, kind: str, *inputs: str, output: str = "", **settings: Any) -> str:
        """Add a node, and return its output's name.

        ONNX has turned many attributes into inputs, so a setting becomes whichever it is in this
        opset. Give those that may be inputs in their order.
        """
        output = output or unused_name(f"cut.{kind}{len(self.nodes)}", self._taken)
        known = onnx.defs.get_schema(kind, self._opset).attributes
        attributes = {name: value for name, value in settings.items() if name in known}
        further = [
            self.constant(value, np.float32 if isinstance(value, float) else np.int64)
            for name, value in settings.items()
            if name not in known
        ]
        self.nodes.append(helper.make_node(kind, [*inputs, *further], [output], **attributes))
        return output

    def reshape(self, tensor: str, shape: Sequence[int], output: str = "") -> str:
        return self.add("Reshape", tensor, shape=list(shape), output=output)

    def with_number(self, kind: str, tensor: str, number: Any) -> str:
        """An operation between a tensor and a constant."""
        return self.add(kind, tensor, self.constant(number))

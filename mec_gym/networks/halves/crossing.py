"""What crosses a cut, in the form in which it is sent."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from onnx import helper

from mec_gym.networks.graph import Graph
from mec_gym.networks.halves import transfer
from mec_gym.networks.halves.builder import Builder, unused_name
from mec_gym.networks.halves.encoding import Encoding, channel_axis_of_image
from mec_gym.networks.halves.quantising import Quantiser
from mec_gym.networks.onnx_shapes import ShapedModel
from mec_gym.networks.onnx_work import Shape


@dataclasses.dataclass(frozen=True)
class Sent:
    """One of the tail's inputs. `shape` is for one task."""

    name: str
    dtype: np.dtype
    shape: Shape

    @property
    def num_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


@dataclasses.dataclass(frozen=True)
class Stacking:
    """Where a batch's tasks are in a tensor that does not have them first.

    `axis` grows with the batch, and the tensor is an array of (outer, tasks, the rest).
    """

    axis: int
    outer: int


class Passage:
    """One tensor's way from the head to the tail. `sent` is what travels in its place."""

    def __init__(
        self,
        model: ShapedModel,
        name: str,
        quantiser: Quantiser | None,
        stacking: Stacking | None,
    ) -> None:
        self.name = name
        self.quantiser = quantiser
        self._stacking = stacking
        self._data_type = model.types[name].tensor_type.elem_type
        self._shape = model.shape(name) or ()
        shape = (1, *self._shape) if stacking else self._shape
        if quantiser is None:
            sent_name = unused_name(f"{name}.tasks", model.types) if stacking else name
            self.sent = [Sent(sent_name, helper.tensor_dtype_to_np_dtype(self._data_type), shape)]
        else:
            codes = unused_name(f"{name}.codes", model.types)
            ranges = unused_name(f"{name}.ranges", model.types)
            code_shape = shape if quantiser.bits == 8 else (1, quantiser.code_bytes)
            self.sent = [
                Sent(codes, np.dtype(np.uint8), code_shape),
                Sent(ranges, np.dtype(np.float32), (1, 2, quantiser.channels)),
            ]

    def send(self, build: Builder) -> None:
        """Add the nodes that end the head."""
        tensor = self.name
        if self._stacking:
            outer = self._stacking.outer
            tensor = build.reshape(tensor, [outer, -1, math.prod(self._shape) // outer])
            tensor = build.add("Transpose", tensor, perm=[1, 0, 2])
        if self.quantiser:
            results = list(self.quantiser.encode(build, tensor))
        elif self._stacking:
            results = [tensor]
        else:
            return
        for result, sent in zip(results, self.sent, strict=True):
            build.reshape(result, [-1, *sent.shape[1:]], output=sent.name)

    def receive(self, build: Builder) -> None:
        """Add the nodes that start the tail."""
        if not self.quantiser and not self._stacking:
            return
        tensor = self.sent[0].name
        if self.quantiser:
            tensor = self.quantiser.decode(build, tensor, self.sent[1].name)
            tensor = build.add("Cast", tensor, to=self._data_type)
        shape = list(self._shape)
        shape[self._stacking.axis if self._stacking else 0] = -1
        if self._stacking:
            outer = self._stacking.outer
            tensor = build.reshape(tensor, [-1, outer, math.prod(self._shape) // outer])
            tensor = build.add("Transpose", tensor, perm=[1, 0, 2])
        build.reshape(tensor, shape, output=self.name)


class Crossing:
    """A cut with an encoding. `position` is its place among the graph's operations."""

    def __init__(
        self,
        model: ShapedModel,
        graph: Graph,
        position: int,
        encoding: Encoding,
        stackings: Mapping[str, Stacking] | None = None,
    ) -> None:
        self.position = position
        self.encoding = encoding
        self._image = image_input(model, graph) if position == 0 else None
        if encoding.jpeg_quality and not self._image:
            raise ValueError("JPEG is only for the cut 'input' of a model that takes an image")
        following = next((op.kind for op in graph.operations[position:] if op.heavy), "")
        self.passages = []
        for name in graph.crossing(position):
            quantiser = self._quantiser(model, name, before_convolution="Conv" in following)
            self.passages.append(Passage(model, name, quantiser, (stackings or {}).get(name)))
        self.sent = [sent for passage in self.passages for sent in passage.sent]
        self.num_bytes = sum(sent.num_bytes for sent in self.sent)
        self.is_quantised = any(passage.quantiser for passage in self.passages)

    def _quantiser(
        self, model: ShapedModel, name: str, before_convolution: bool
    ) -> Quantiser | None:
        """None for integers, and for a tensor that would not shrink."""
        size = model.size(name)
        shape = model.shape(name) or ()
        if not self.encoding.bits or size is None or not size.is_float:
            return None
        if name == self._image:
            axis = channel_axis_of_image(shape) or 1
        elif self.encoding.jpeg_quality:
            return None
        else:
            axis = 1 if len(shape) > 3 or before_convolution else len(shape) - 1
        quantiser = Quantiser.along(shape, axis, self.encoding.bits)
        return quantiser if 8 * quantiser.total_bytes < size.own_bits() else None

    def layout(self) -> dict[str, Any]:
        """What `transfer.pack` and `transfer.unpack` need to know."""
        entries: dict[str, dict[str, Any]] = {
            sent.name: {"name": sent.name, "dtype": sent.dtype.name, "shape": list(sent.shape)}
            for sent in self.sent
        }
        if self.encoding.jpeg_quality:
            pixels = next(own.sent[0] for own in self.passages if own.name == self._image)
            entries[pixels.name]["jpeg_quality"] = self.encoding.jpeg_quality
            entries[pixels.name]["channel_axis"] = channel_axis_of_image(pixels.shape)
        return {
            "format_version": transfer.FORMAT_VERSION,
            "encoding": str(self.encoding),
            "zstd": self.encoding.zstd,
            "tensors": list(entries.values()),
        }


def image_input(model: ShapedModel, graph: Graph) -> str | None:
    """The first input that is an image of floats or bytes."""
    for name in graph.crossing(0):
        dtype = helper.tensor_dtype_to_np_dtype(model.types[name].tensor_type.elem_type)
        holds_pixels = dtype.kind == "f" or dtype == np.uint8
        if holds_pixels and channel_axis_of_image(model.shape(name) or ()):
            return name
    return None

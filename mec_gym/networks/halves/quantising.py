"""The ONNX nodes that narrow a tensor of floats to a few bits an element, and restore it.

Each channel of each task is sent as its lowest and highest value, and each element as the nearest
of the evenly spaced levels between them. Both ends come back exactly, which an attention mask of 0
and the lowest float needs.
"""

import dataclasses
import math

import numpy as np
from onnx import TensorProto

from mec_gym.networks.halves.builder import Builder

_LARGEST = float(np.finfo(np.float32).max)
_LEAST_SPAN = 1e-30
_LEAST_PER_CHANNEL = 16  # With fewer elements, a channel's range would outweigh them.
_RANGE_BYTES = 8


@dataclasses.dataclass(frozen=True)
class Quantiser:
    """For one task's tensor, seen as an array of (outer, channels, inner)."""

    bits: int
    outer: int
    channels: int
    inner: int

    @classmethod
    def along(cls, shape: tuple[int, ...], axis: int, bits: int) -> "Quantiser":
        elements = math.prod(shape)
        if len(shape) < 2 or elements < _LEAST_PER_CHANNEL * shape[axis]:
            return cls(bits, 1, 1, elements)
        return cls(bits, math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))

    @property
    def elements(self) -> int:
        return self.outer * self.channels * self.inner

    @property
    def code_bytes(self) -> int:
        return (self.elements * self.bits + 7) // 8

    @property
    def total_bytes(self) -> int:
        return self.code_bytes + _RANGE_BYTES * self.channels

    def encode(self, build: Builder, tensor: str) -> tuple[str, str]:
        """The codes, as bytes of shape (tasks, code_bytes), and ranges (tasks, 2, channels)."""
        values = build.add("Cast", tensor, to=TensorProto.FLOAT)
        values = build.reshape(values, [-1, self.outer, self.channels, self.inner])
        values = build.add("Clip", values, min=-_LARGEST, max=_LARGEST)
        low = build.add("ReduceMin", values, axes=[1, 3])
        high = build.add("ReduceMax", values, axes=[1, 3])
        ranges = build.reshape(build.add("Concat", low, high, axis=1), [-1, 2, self.channels])

        # In halves, so that no difference overflows.
        half_low = build.with_number("Mul", low, 0.5)
        span = build.add("Sub", build.with_number("Mul", high, 0.5), half_low)
        rise = build.add("Sub", build.with_number("Mul", values, 0.5), half_low)
        share = build.add("Div", rise, build.add("Clip", span, min=_LEAST_SPAN, max=_LARGEST))
        level = build.with_number("Mul", share, 2**self.bits - 1)
        codes = build.add("Floor", build.with_number("Add", level, 0.5))
        codes = build.reshape(codes, [-1, self.elements])
        packed = _regroup(build, codes, self.elements, self.bits, self.code_bytes, 8)
        return build.add("Cast", packed, to=TensorProto.UINT8), ranges

    def decode(self, build: Builder, packed: str, ranges: str) -> str:
        """The floats, of shape (tasks, outer, channels, inner)."""
        packed = build.add("Cast", packed, to=TensorProto.FLOAT)
        packed = build.reshape(packed, [-1, self.code_bytes])
        codes = _regroup(build, packed, self.code_bytes, 8, self.elements, self.bits)
        codes = build.reshape(codes, [-1, self.outer, self.channels, self.inner])
        ranges = build.reshape(ranges, [-1, 2, self.channels, 1])
        low = build.add("Slice", ranges, starts=[0], ends=[1], axes=[1])
        high = build.add("Slice", ranges, starts=[1], ends=[2], axes=[1])
        share = build.with_number("Div", codes, 2**self.bits - 1)
        rest = build.add("Sub", build.constant(1), share)
        return build.add("Add", build.add("Mul", low, rest), build.add("Mul", high, share))


def _regroup(
    build: Builder, numbers: str, count: int, bits: int, new_count: int, new_bits: int
) -> str:
    """Each task's `count` numbers of `bits`, read as `new_count` of `new_bits`, low bits first.

    The numbers are floats, which hold them exactly, since older opsets cannot shift integers.
    """
    digit_bits = math.gcd(bits, new_bits)
    base = 2**digit_bits
    old_places = base ** np.arange(bits // digit_bits)
    new_places = base ** np.arange(new_bits // digit_bits)
    length = count * len(old_places)
    new_length = new_count * len(new_places)

    digits = numbers
    if len(old_places) > 1:
        column = build.reshape(numbers, [-1, 1])
        shifted = build.add("Floor", build.with_number("Mul", column, 1 / old_places))
        higher = build.add("Floor", build.with_number("Mul", shifted, 1 / base))
        digits = build.add("Sub", shifted, build.with_number("Mul", higher, base))
        digits = build.reshape(digits, [-1, length])
    if new_length > length:
        digits = build.add("Pad", digits, pads=[0, 0, 0, new_length - length])
    elif new_length < length:
        digits = build.add("Slice", digits, starts=[0], ends=[new_length], axes=[1])
    if len(new_places) == 1:
        return digits
    groups = build.reshape(digits, [-1, new_count, len(new_places)])
    return build.add(
        "ReduceSum", build.with_number("Mul", groups, new_places), axes=[2], keepdims=0
    )

"""The ways to send a cut, and their names."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, Self

from mec_gym.networks.network import OWN_TYPES
from mec_gym.util import checks

MAX_BITS = 16
JPEG_QUALITY = 90
_LEAST_SIDE = 16  # Pixels. Anything smaller is not taken for an image.


@dataclasses.dataclass(frozen=True)
class Encoding:
    """`bits` is the width of the floats, or None for the model's own types."""

    bits: int | None = None
    zstd: bool = False
    jpeg_quality: int | None = None

    @classmethod
    def jpeg(cls, quality: int) -> Self:
        return cls(8, jpeg_quality=checks.whole("a JPEG's quality", quality, 1, 100))

    @classmethod
    def parse(cls, text: str) -> Self:
        if text in (OWN_TYPES, "zstd"):
            return cls(zstd=text == "zstd")
        if found := re.fullmatch(r"jpeg(\d{1,3})", text):
            return cls.jpeg(int(found[1]))
        if found := re.fullmatch(r"(\d{1,3})bit(\+zstd)?", text):
            return cls(width("bits", int(found[1])), zstd=bool(found[2]))
        raise ValueError(f"unknown encoding {text!r}; write one like 8bit, 4bit+zstd or jpeg90")

    def __str__(self) -> str:
        if self.jpeg_quality:
            return f"jpeg{self.jpeg_quality}"
        if self.bits is None:
            return "zstd" if self.zstd else OWN_TYPES
        return f"{self.bits}bit+zstd" if self.zstd else f"{self.bits}bit"

    def row_name(self, cut: str) -> str:
        return cut if self == Encoding() else f"{cut}@{self}"


def width(name: str, value: Any) -> int:
    return checks.whole(name, value, 1, MAX_BITS)


def channel_axis_of_image(shape: Sequence[int]) -> int | None:
    """Where the colours are, if the shape is that of one image."""
    if len(shape) != 4 or shape[0] != 1:
        return None
    if shape[1] in (1, 3) and min(shape[2:]) >= _LEAST_SIDE:
        return 1
    if shape[3] in (1, 3) and min(shape[1:3]) >= _LEAST_SIDE:
        return 3
    return None

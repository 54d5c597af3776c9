"""Turns one task's tensors into the bytes that are sent, and back.

`mec-gym export` puts a copy of this file beside the halves, so it imports nothing from mec-gym. It
needs NumPy, and zstandard or Pillow if the cut is compressed. `layout` is the content of cut.json.
"""

import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

FORMAT_VERSION = 1


def pack(layout: Mapping[str, Any], tensors: Mapping[str, np.ndarray]) -> bytes:
    """On the device: the bytes to send, from the head's outputs for one task, by name."""
    _check_version(layout)
    plain = []
    picture = b""
    for entry in layout["tensors"]:
        tensor = np.asarray(tensors[entry["name"]])
        if list(tensor.shape) != entry["shape"] or tensor.dtype != entry["dtype"]:
            raise ValueError(
                f"{entry['name']!r} must be {entry['dtype']} of shape {entry['shape']}, got "
                f"{tensor.dtype} of shape {list(tensor.shape)}; pack one task at a time"
            )
        if "jpeg_quality" in entry:
            picture = _to_jpeg(entry, tensor)
        else:
            plain.append(tensor.astype(_little_endian(entry), copy=False).tobytes())
    payload = b"".join(plain)
    if layout["zstd"]:
        import zstandard

        payload = zstandard.compress(payload)
    return payload + picture


def unpack(layout: Mapping[str, Any], payload: bytes) -> dict[str, np.ndarray]:
    """On the server: the tail's inputs, by name, from the bytes that `pack` made."""
    _check_version(layout)
    plain = [entry for entry in layout["tensors"] if "jpeg_quality" not in entry]
    pictures = [entry for entry in layout["tensors"] if "jpeg_quality" in entry]
    size = sum(_num_bytes(entry) for entry in plain)
    if layout["zstd"]:
        payload = _from_zstd(payload, size)
    if len(payload) < size or (len(payload) > size and not pictures):
        raise _foreign(f"it does not hold {size} bytes")
    stream = io.BytesIO(payload)
    tensors = {}
    for entry in plain:
        values = np.frombuffer(stream.read(_num_bytes(entry)), _little_endian(entry))
        tensors[entry["name"]] = values.astype(entry["dtype"]).reshape(entry["shape"])
    for entry in pictures:
        tensors[entry["name"]] = _from_jpeg(entry, stream.read())
    return tensors


def _check_version(layout: Mapping[str, Any]) -> None:
    if layout["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"the layout has format version {layout['format_version']}, not {FORMAT_VERSION}; "
            "use the transfer.py that was exported with it"
        )


def _foreign(reason: object) -> ValueError:
    return ValueError(f"the payload is damaged or from another cut: {reason}")


def _little_endian(entry: Mapping[str, Any]) -> np.dtype:
    return np.dtype(entry["dtype"]).newbyteorder("<")


def _num_bytes(entry: Mapping[str, Any]) -> int:
    return math.prod(entry["shape"]) * np.dtype(entry["dtype"]).itemsize


def _from_zstd(payload: bytes, size: int) -> bytes:
    import zstandard

    try:  # One byte more than is due shows a payload that is too long, without unpacking it all.
        return zstandard.ZstdDecompressor().stream_reader(payload).read(size + 1)
    except zstandard.ZstdError as error:
        raise _foreign(error) from None


def _to_jpeg(entry: Mapping[str, Any], tensor: np.ndarray) -> bytes:
    from PIL import Image

    pixels = np.moveaxis(tensor, entry["channel_axis"], -1)[0]
    file = io.BytesIO()
    Image.fromarray(pixels.squeeze()).save(file, "JPEG", quality=entry["jpeg_quality"])
    return file.getvalue()


def _from_jpeg(entry: Mapping[str, Any], data: bytes) -> np.ndarray:
    from PIL import Image

    sizes = list(entry["shape"])
    channels = sizes.pop(entry["channel_axis"])
    _, height, width = sizes
    try:
        with Image.open(io.BytesIO(data), formats=["JPEG"]) as picture:
            if picture.size != (width, height) or len(picture.getbands()) != channels:
                raise _foreign(f"its picture is not {width}x{height}x{channels}")
            pixels = np.asarray(picture).reshape(1, height, width, channels)
    except (OSError, Image.DecompressionBombError) as error:
        raise _foreign(error) from None
    return np.moveaxis(pixels, -1, entry["channel_axis"]).copy()

"""Reads the samples on which encodings are tried: arrays, or a folder of images."""

import os
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from onnx import helper
from PIL import Image, ImageOps

from mec_gym.networks import advice
from mec_gym.networks.halves.encoding import channel_axis_of_image
from mec_gym.networks.halves.running import Tensors
from mec_gym.networks.onnx_shapes import ShapedModel
from mec_gym.util import checks

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
_SUFFIXES = (".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff", ".gif", ".ppm", ".pgm")
_DAMAGED = (ValueError, EOFError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)


class Samples(NamedTuple):
    """`task` gives one sample by its number, so that a large set need not be in memory."""

    total: int
    task: Callable[[int], Tensors]
    description: str


def load(model: ShapedModel, source: Any, mean: Any, std: Any) -> Samples:
    is_path = isinstance(source, str | os.PathLike)
    if is_path and Path(source).is_dir():
        return _images(model, Path(source), mean, std)
    if mean is not None or std is not None:
        raise ValueError(
            f"{advice.option('mean')} and {advice.option('std')} are only for a folder of images; "
            "arrays go into the model as they are"
        )
    return _arrays(model, _read(Path(source)) if is_path else source)


def _dtype(model: ShapedModel, name: str) -> np.dtype:
    return helper.tensor_dtype_to_np_dtype(model.inputs[name].tensor_type.elem_type)


def _read(path: Path) -> np.ndarray | Tensors:
    if not path.exists():
        raise FileNotFoundError(f"cannot read {path}: there is no such file or folder")
    if path.suffix.lower() not in (".npy", ".npz"):
        raise ValueError(f"{path} is not a .npy file, a .npz file or a folder of images")
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        checks.check_memory(f"reading {path}", size, "use fewer samples, or a .npy file")
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            return content
        with content:
            return dict(content)
    except _DAMAGED:
        raise ValueError(
            f"{path} is damaged or holds Python objects; save arrays of numbers with numpy.save "
            "or numpy.savez"
        ) from None


def _arrays(model: ShapedModel, given: Any) -> Samples:
    inputs = list(model.inputs)
    if not isinstance(given, Mapping):
        given = {"": given}
    if len(given) == len(inputs) == 1:
        given = dict(zip(inputs, given.values(), strict=True))
    if missing := [name for name in inputs if name not in given]:
        raise ValueError(
            f"the samples have no array named {missing[0]!r}; give one for each of the model's "
            f"inputs {inputs}, in a .npz file or a dict"
        )
    arrays = {name: _checked(model, name, np.asarray(given[name])) for name in inputs}
    counts = {name: len(array) for name, array in arrays.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"the inputs have unlike numbers of samples, {counts}; make them equal")

    def task(number: int) -> Tensors:
        return {
            name: np.array(array[number], _dtype(model, name)).reshape(model.shape(name) or ())
            for name, array in arrays.items()
        }

    return Samples(counts[inputs[0]], task, "samples")


def _checked(model: ShapedModel, name: str, array: np.ndarray) -> np.ndarray:
    shape = model.shape(name) or ()
    dtype = _dtype(model, name)
    one = shape[1:] if shape[:1] == (1,) else shape
    if not array.ndim or not len(array) or array.shape[1:] not in (shape, one):
        raise ValueError(
            f"the samples of {name!r} have the shape {array.shape}; stack one or more of shape "
            f"{one} along a first axis"
        )
    raw_pixels = array.dtype == np.uint8 and dtype.kind == "f" and channel_axis_of_image(shape)
    if array.dtype.kind not in ("biuf" if dtype.kind == "f" else "biu") or raw_pixels:
        raise ValueError(
            f"the samples of {name!r} are {array.dtype}, and the model takes {dtype}; prepare "
            "them as you would for the model"
        )
    for number, sample in enumerate(array):
        with np.errstate(over="ignore"):
            converted = np.asarray(sample).astype(dtype)
        fits = np.isfinite(converted) if dtype.kind == "f" else converted == sample
        if not fits.all():
            raise ValueError(
                f"sample {number} of {name!r} has a value that is no finite {dtype}; remove it"
            )
    return array


def _images(model: ShapedModel, folder: Path, mean: Any, std: Any) -> Samples:
    name = next(iter(model.inputs))
    shape = model.shape(name) or ()
    axis = channel_axis_of_image(shape)
    if len(model.inputs) > 1 or axis is None:
        shapes = {own: model.shape(own) for own in model.inputs}
        raise ValueError(f"the model takes {shapes}, not one image; give a .npy or .npz file")
    channels = shape[axis]
    height, width = shape[2:] if axis == 1 else shape[1:3]
    dtype = _dtype(model, name)
    files = _image_files(folder)
    description = f"images, cropped to {width}x{height}"
    if dtype.kind == "f":
        offsets = _per_channel("mean", mean, IMAGENET_MEAN, channels, low=-1e6)
        scales = _per_channel("std", std, IMAGENET_STD, channels, low=1e-6)
        description += f", scaled to 0..1 and normalised with mean {offsets} and std {scales}"
    elif dtype != np.uint8 or mean is not None or std is not None:
        raise ValueError(f"the model takes {dtype}; images go into floats, or as they are in uint8")

    def task(number: int) -> Tensors:
        pixels = _pixels(files[number], (width, height), channels)
        if dtype.kind == "f":
            pixels = (pixels / 255 - offsets) / scales
        return {name: np.ascontiguousarray(np.moveaxis(pixels[np.newaxis], -1, axis), dtype)}

    for number in range(len(files)):  # A damaged file shows now, and not minutes into the work.
        task(number)
    return Samples(len(files), task, description)


def _image_files(folder: Path) -> list[Path]:
    files = [
        file
        for file in sorted(folder.rglob("*"))
        if file.is_file() and not any(p.startswith(".") for p in file.relative_to(folder).parts)
    ]
    images = [file for file in files if file.suffix.lower() in _SUFFIXES]
    if not images:
        raise ValueError(f"{folder} has no images; their names must end in {', '.join(_SUFFIXES)}")
    if others := [file for file in files if file.suffix.lower() not in _SUFFIXES]:
        message = f"skipped {others[0]} and whatever else is no image, {len(others)} in all"
        warnings.warn(message, stacklevel=6)
    return images


def _per_channel(
    name: str, given: Any, usual: tuple[float, ...], channels: int, low: float
) -> list[float]:
    if given is None:
        return list(usual) if channels == 3 else [round(sum(usual) / 3, 3)]
    values = checks.within(name, checks.array(name, given).ravel(), low, 1e6)
    if len(values) not in (1, channels):
        raise ValueError(f"{name} has {len(values)} values; give 1, or one for each colour")
    return values.tolist()


def _pixels(file: Path, size: tuple[int, int], channels: int) -> np.ndarray:
    """The middle of the image, upright, as bytes of shape (height, width, channels)."""
    try:
        with Image.open(file) as opened:
            image = ImageOps.exif_transpose(opened)
            if image.mode.startswith("I;16"):  # Pillow would clip these at 255.
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            fitted = ImageOps.fit(image.convert("RGB" if channels == 3 else "L"), size)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"cannot read the image {file} ({error}); remove it") from None
    return np.atleast_3d(np.asarray(fitted))

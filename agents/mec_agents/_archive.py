"""The agent file: a NumPy ``.npz`` archive of plain arrays, one of which is a JSON header."""

import io
import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

import mec_gym
from mec_gym import _checks
from mec_gym._files import atomic_open

FORMAT = "mec-gym agent"
FORMAT_VERSION = 1


def write(path: str | PathLike[str], header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    stamp = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": mec_gym.__version__}
    contents: dict[str, Any] = {"header": np.frombuffer(json.dumps(stamp | header).encode(), "u1")}
    with atomic_open(path) as file:
        np.savez_compressed(file, **contents | arrays)


def damaged(path: str | PathLike[str], cause: object) -> ValueError:
    return ValueError(
        f"{path} is damaged or not a mec-gym agent file ({cause}); restore it or train again"
    )


def read(path: str | PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise type(error)(f"cannot read the agent file {path}: {error.strerror}") from None
    if not data.startswith(b"PK"):
        raise damaged(path, "it is not an archive")
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(arrays.pop("header").tobytes())
        ours, newer = header["format"] == FORMAT, header["format_version"] > FORMAT_VERSION
    except Exception as error:  # Broken bytes fail in zipfile, zlib, NumPy or json, in many ways.
        raise damaged(path, f"{type(error).__name__}: {error}") from None
    if not ours:
        raise damaged(path, "it has another format")
    if newer:
        raise _checks.newer_format(path, header["format_version"], FORMAT_VERSION)
    return header, arrays

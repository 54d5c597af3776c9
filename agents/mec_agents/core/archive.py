"""The agent file: a NumPy ``.npz`` archive of plain arrays, one of which is a JSON header.

A file may come from anyone. Only the members that an agent asks for are unpacked, each after its
size has been checked.
"""

import io
import json
import math
import zipfile
from os import PathLike
from typing import Any

import numpy as np
from numpy.lib import format as npy

import mec_gym
from mec_gym.util import checks
from mec_gym.util.files import atomic_open

FORMAT = "mec-gym agent"
FORMAT_VERSION = 3
MAX_BYTES = 2**30
# A member whose size the configuration does not fix may unpack to this much, plus so many times its
# packed size. Measured numbers pack far worse than that.
_FREE_BYTES = 2**24
_MOST_PACKING = 20


class TooLargeError(ValueError):
    """A file asks for more memory than the caller allows."""


def write(path: str | PathLike[str], header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    stamp = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": mec_gym.__version__}
    contents: dict[str, Any] = {"header": np.frombuffer(json.dumps(stamp | header).encode(), "u1")}
    with atomic_open(path) as file:
        np.savez_compressed(file, **contents | arrays)


def damaged(path: object, cause: object) -> ValueError:
    return ValueError(
        f"{path} is damaged or not a mec-gym agent file ({cause}); restore it or train again"
    )


class Archive:
    """An open agent file.

    Attributes:
        header: The agent's name, seed, steps, settings and configuration.
        version: The format's.
    """

    def __init__(self, path: str | PathLike[str], max_bytes: int | None = None) -> None:
        self._path = path
        self._trusted = max_bytes is not None
        self._left = MAX_BYTES if max_bytes is None else checks.whole("max_bytes", max_bytes, 1)
        data = self._contents()
        if not data.startswith(b"PK"):
            raise damaged(path, "it is not an archive")
        try:
            self._zip = zipfile.ZipFile(io.BytesIO(data))
            self.header: dict[str, Any] = json.loads(self.raw("header"))
            ours = self.header["format"] == FORMAT
            version = self.header["format_version"]
            self.version: int = checks.whole("format_version", version, 1)
        except TooLargeError:
            raise
        except Exception as error:  # Broken bytes fail in many ways, in four libraries.
            raise damaged(path, f"{type(error).__name__}: {error}") from None
        if not ours:
            raise damaged(path, "it has another format")
        if self.version > FORMAT_VERSION:
            raise checks.newer_format(path, version, FORMAT_VERSION)

    def _contents(self) -> bytes:
        chunks = []
        try:
            with open(self._path, "rb") as file:
                while chunk := file.read(2**20):
                    self.spend(len(chunk), "the file")
                    chunks.append(chunk)
        except OSError as error:
            raise type(error)(
                f"cannot read the agent file {self._path}: {error.strerror}"
            ) from None
        return b"".join(chunks)

    def spend(self, size: float, what: str) -> None:
        """Count `size` bytes against the limit, before they are allocated."""
        self._left -= math.ceil(size)
        if self._left < 0:
            raise self._too_large(f"{what} takes it over the limit on memory")

    def _too_large(self, cause: str) -> TooLargeError:
        return TooLargeError(
            f"{self._path} is too large to load: {cause}; if you trust the file, pass "
            "mec_agents.load a max_bytes that is enough"
        )

    def _unpack(self, name: str, shape: tuple[int, ...] | None) -> np.ndarray:
        member = self._zip.getinfo(f"{name}.npy")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is packed in an unknown way")  # zipfile unpacks those whole.
        with self._zip.open(member) as file:
            if npy.read_magic(file) != (1, 0):
                raise ValueError(f"{name} is not a plain array")
            found, _, kind = npy.read_array_header_1_0(file)
            if kind.kind not in "biuf" or min(found, default=0) < 0:
                raise ValueError(f"{name} must be plain numbers, not a pickle or text")
            if shape is not None and found != shape:
                raise ValueError(f"{name} must have shape {shape}, got shape {found}")
            size = math.prod(found) * kind.itemsize
            packed = min(member.compress_size, self._zip.start_dir)
            if shape is None and not self._trusted and size > _FREE_BYTES + _MOST_PACKING * packed:
                raise self._too_large(f"{name} unpacks from {packed:,} bytes to {size:,}")
            self.spend(size, name)
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)

    def __getitem__(self, name: str) -> np.ndarray:
        """A member, with its values unchecked."""
        return self._unpack(name, None)

    def raw(self, name: str) -> bytes:
        """A member's bytes."""
        return self._unpack(name, None).tobytes()

    def array(
        self,
        name: str,
        shape: tuple[int, ...] | None = None,
        low: float = -1e100,
        high: float = 1e100,
    ) -> np.ndarray:
        """A member, as it was saved. Every value is finite, and from `low` to `high`."""
        return checks.within(name, checks.finite(name, self._unpack(name, shape)), low, high)

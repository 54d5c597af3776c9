"""The `Network` type."""

import dataclasses
import os
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from mec_gym.networks import advice, csv_format, reduction
from mec_gym.util import checks

MAX_CUTS = 100_000
_LARGEST = 1e30
_SECONDS = ("device_seconds", "server_seconds")
_PER_CUT = ("macs", "bits", "names", *_SECONDS)

Numbers = Sequence[float] | np.ndarray
Compression = float | Numbers | Mapping[str, float]


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Network:
    """A DNN's cuts, from sending its input to running all of it on the device.

    Attributes:
        macs: The multiply-accumulates done before each cut. The first is 0.
        bits: The size of all tensors that cross each cut. The last is 0.
        names: Each cut's name.
        name: The network's name.
        device_seconds: The measured time to run everything before each cut on the device.
        server_seconds: The same on the server, which so needs ``[-1] - [j]`` after cut j.
        bits_per_element: The width that `bits` assumes. `with_sizes` rescales from it.
        encoded_input: Whether ``bits[0]`` is a file's size, which `with_sizes` does not rescale.
    """

    macs: tuple[float, ...]
    bits: tuple[float, ...]
    names: tuple[str, ...]
    name: str
    device_seconds: tuple[float, ...] | None
    server_seconds: tuple[float, ...] | None
    bits_per_element: float
    encoded_input: bool

    def __init__(
        self,
        macs: Numbers,
        bits: Numbers,
        names: Sequence[str] | None = None,
        *,
        name: str = "",
        device_seconds: Numbers | None = None,
        server_seconds: Numbers | None = None,
        bits_per_element: float = 8,
        encoded_input: bool = False,
    ) -> None:
        work = _cumulative("macs", macs, None)
        totals = {"macs": work} | {
            field: _cumulative(field, value, len(work))
            for field, value in zip(_SECONDS, (device_seconds, server_seconds), strict=True)
            if value is not None
        }
        sizes = _numbers("bits", bits, len(work))
        _check_ending(sizes, totals)
        fields: dict[str, Any] = {
            **dict.fromkeys(_SECONDS),
            **totals,
            "bits": sizes,
            "names": _names(names, sizes),
            "name": _text("name", name),
            "bits_per_element": _width(bits_per_element),
            "encoded_input": checks.flag("encoded_input", encoded_input),
        }
        for field, value in fields.items():
            object.__setattr__(self, field, value)

    def __repr__(self) -> str:
        return f"<Network {self.name!r}: {self.num_cuts} cuts, {self.macs[-1]:,.0f} MACs>"

    @property
    def num_cuts(self) -> int:
        return len(self.macs)

    def with_sizes(
        self,
        *,
        bits_per_element: float | None = None,
        input_bits: float | None = None,
        compression: Compression | None = None,
    ) -> Self:
        """The same cuts, with other sizes. What that does to accuracy is not modelled.

        Args:
            bits_per_element: The width of every tensor.
            input_bits: The size of the input as it is sent, such as a JPEG's. From then on, a
                width or a single ratio leaves it alone.
            compression: Divides the sizes: one ratio, one for each cut, or some by cut name.
        """
        width = self.bits_per_element if bits_per_element is None else _width(bits_per_element)
        encoded = self.encoded_input or input_bits is not None
        bits = np.array(self.bits)
        bits[int(encoded) :] *= width / self.bits_per_element
        if input_bits is not None:
            bits[0] = checks.number("input_bits", input_bits, 1, _LARGEST)
        if compression is not None:
            bits /= _ratios(compression, self.names, encoded)
        changes = {"bits": bits, "bits_per_element": width, "encoded_input": encoded}
        return type(self)(**self.to_dict() | changes)

    def reduced(self, num_cuts: int) -> Self:
        """Exactly `num_cuts` cuts. A network with fewer repeats its last.

        One with more keeps the first and the last, then cuts whose tensor is smaller than every
        earlier one, then small tensors spread over the work.
        """
        count = checks.whole("num_cuts", num_cuts, 2, MAX_CUTS)
        kept = reduction.choose_cuts(self.macs, self.bits, count)
        data = self.to_dict()
        for field in data.keys() & _PER_CUT:
            data[field] = [data[field][cut] for cut in kept]
        return type(self)(**data)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON or TOML."""
        values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        return {k: list(v) if isinstance(v, tuple) else v for k, v in values if v is not None}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. It opens no file, whatever `data` holds."""
        if not isinstance(data, Mapping):
            raise ValueError(f"a network must be a table of its fields, got {checks.brief(data)}")
        checks.check_names("network field", data, [f.name for f in dataclasses.fields(cls)])
        for field in ("macs", "bits"):
            if field not in data:
                raise ValueError(f"the network has no {field}; give a list with one for each cut")
        return cls(**data)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        csv_format.write(_path(path), self.to_dict())

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        *,
        encoding: str | None = None,
        decimal: str | None = None,
        **sizes: Any,
    ) -> Self:
        """Read a row for each cut, with the columns ``macs`` and ``bits``.

        `encoding` and `decimal` settle an ambiguous file. `sizes` go to `with_sizes`.
        """
        _check_sizes(sizes, "encoding", "decimal")
        data = csv_format.read(_path(path), encoding, decimal)
        try:
            network = cls(**data)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        return network.with_sizes(**sizes)

    @classmethod
    def from_torch(
        cls, model: Any, example: Any, *, measure: bool | str = False, **sizes: Any
    ) -> Self:
        """Profile a ``torch.nn.Module`` in evaluation mode. The model is left as it is.

        Args:
            example: One task's input: a tensor, a tuple of arguments or a dict of keywords.
            measure: Also time each part on this machine, as the ``"device"`` (or True) or the
                ``"server"``.
            sizes: For `with_sizes`.
        """
        _check_sizes(sizes, "measure")
        field = _measured_field(measure)
        checks.require("torch", "torch")
        from mec_gym.networks import torch_reader

        return cls(**torch_reader.read(model, example, field)).with_sizes(**sizes)

    @classmethod
    def from_onnx(
        cls,
        path: str | os.PathLike[str],
        *,
        input_shapes: Mapping[str, Sequence[int]] | Sequence[int] | None = None,
        measure: bool | str = False,
        threads: int | None = None,
        **sizes: Any,
    ) -> Self:
        """Profile an ONNX file. No other file is opened, so external weights may be absent.

        Args:
            input_shapes: For inputs whose shape the file leaves open: shapes by input name, or
                the only input's shape. An open batch size is otherwise 1, with a warning.
            measure: As in `from_torch`, with ONNX Runtime on the CPU.
            threads: For `measure`; by default, one for each core.
            sizes: For `with_sizes`.
        """
        _check_sizes(sizes, "input_shapes", "measure", "threads")
        field = _measured_field(measure)
        if threads is not None:
            threads = checks.whole("threads", threads, 1, 4096)
            if not field:
                fix = advice.setting(_path(path), "measure", "true")
                raise ValueError(f"threads has an effect only on measuring; add {fix}")
        checks.require("onnx", "onnx")
        from mec_gym.networks import onnx_reader

        data = onnx_reader.read(_path(path), input_shapes, field, threads)
        return cls(**data).with_sizes(**sizes)


def _path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"path must be a file's name, got {checks.brief(value)}")
    return Path(value)


def _check_sizes(sizes: Mapping[str, Any], *others: str) -> None:
    """Refuse a misspelt option before a model is read, which can take long."""
    checks.check_names("option", sizes, ("bits_per_element", "input_bits", "compression", *others))


def _measured_field(measure: Any) -> str | None:
    if isinstance(measure, bool | np.bool_):
        return "device_seconds" if measure else None
    return checks.choice("measure", measure, ("device", "server")) + "_seconds"


def _width(value: Any) -> float:
    return checks.number("bits_per_element", value, 0.001, 1024)


def _listed(field: str, value: Any, count: int | None) -> list[Any]:
    items = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(items, str | bytes) or not isinstance(items, Sequence):
        raise ValueError(f"{field} must be a list with one for each cut, got {checks.brief(value)}")
    if count is None and not 2 <= len(items) <= MAX_CUTS:
        raise ValueError(f"{field} must list from 2 to {MAX_CUTS:,} cuts, got {len(items):,}")
    if count is not None and len(items) != count:
        raise ValueError(f"{field} has {len(items)} values for {count} cuts; give one for each")
    return list(items)


def _numbers(field: str, value: Any, count: int | None, low: float = 0) -> tuple[float, ...]:
    items = enumerate(_listed(field, value, count))
    return tuple(checks.number(f"{field}[{cut}]", item, low, _LARGEST) for cut, item in items)


def _cumulative(field: str, value: Any, count: int | None) -> tuple[float, ...]:
    values = _numbers(field, value, count)
    fix = "give the running total before each cut, starting with 0 for the cut that sends the input"
    if values[0] != 0:
        raise ValueError(f"{field}[0] must be 0, got {values[0]:.10g}; {fix}")
    for cut in range(1, len(values)):
        if values[cut] < values[cut - 1]:
            raise ValueError(
                f"{field} falls from {values[cut - 1]:.10g} to {values[cut]:.10g} at cut {cut}; "
                + fix
            )
    if values[-1] == 0:
        raise ValueError(f"{field} is 0 at every cut; {fix}")
    return values


def _check_ending(bits: tuple[float, ...], totals: Mapping[str, tuple[float, ...]]) -> None:
    """Only the last cut, and repeats of it, send nothing."""
    if bits[-1] != 0:
        raise ValueError(
            f"bits must end with 0, got {bits[-1]:.10g}; the last cut runs everything on the "
            "device and sends nothing"
        )
    end = bits.index(0)
    if any(bits[end:]) or any(values[end] != values[-1] for values in totals.values()):
        raise ValueError(
            f"bits[{end}] is 0 but cut {end} is not the network's end; give the size of what "
            "crosses it"
        )


def _text(field: str, value: Any) -> str:
    """One line, in the form that a CSV file gives back, without codes that steer a terminal."""
    text = unicodedata.normalize("NFC", " ".join(value.split())) if isinstance(value, str) else None
    if text is None or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text):
        raise ValueError(f"{field} must be printable text, got {checks.brief(value)}")
    return text


def _names(names: Any, bits: tuple[float, ...]) -> tuple[str, ...]:
    given = [""] * len(bits) if names is None else _listed("names", names, len(bits))
    usual = ["input", *(f"cut{cut}" if bits[cut] else "output" for cut in range(1, len(bits)))]
    return tuple(_text(f"names[{cut}]", name) or usual[cut] for cut, name in enumerate(given))


def _ratios(compression: Any, names: tuple[str, ...], encoded_input: bool) -> Sequence[float]:
    """A ratio under 1 is refused: it is nearly always the inverse of what was meant."""
    if isinstance(compression, Mapping):
        checks.check_names("cut", compression, names)
        return [
            checks.number(f"compression[{name!r}]", compression.get(name, 1), 1, _LARGEST)
            for name in names
        ]
    if isinstance(compression, Sequence | np.ndarray) and not isinstance(compression, str):
        return _numbers("compression", compression, len(names), low=1)
    ratio = checks.number("compression", compression, 1, _LARGEST)
    return [1 if encoded_input else ratio] + [ratio] * (len(names) - 1)

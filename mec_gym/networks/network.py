"""The `Network` type."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from mec_gym.networks import advice, csv_format, fields, hub, reduction
from mec_gym.util import checks

OWN_TYPES = "own"  # The encoding that sends tensors as the model has them.
SIZE_OPTIONS = ("bits_per_element", "input_bits", "compression")
_LATER_FACTS = ("result_bits", "own_bits", "integer_bits", "bundled")
_MOST_NOISE = 0.05  # A larger share of changed answers is never taken for chance.

Numbers = Sequence[float] | np.ndarray
InputShapes = Mapping[str, Sequence[int]] | Sequence[int]
Compression = float | Numbers | Mapping[str, float]


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Network:
    """A DNN's cuts, from sending its input to running all of it on the device.

    With `encodings`, a row is a cut and a way to send it, so several rows may share their `macs`.

    Attributes:
        macs: The multiply-accumulates done before each cut. The first is 0.
        bits: The size of all tensors that cross each cut. The last is 0.
        names: Each cut's name.
        name: The network's name.
        device_seconds: The measured time to run everything before each cut on the device, and
            to encode what crosses it.
        server_seconds: The same on the server, which so needs ``[-1] - [j]`` after cut j. The
            time to decode is therefore taken off.
        bits_per_element: The width that `bits` assumes. `with_sizes` rescales from it.
        encoded_input: Whether ``bits[0]`` is a file's size, which `with_sizes` does not rescale.
        encodings: How each row is sent, such as ``"own"`` or ``"4bit+zstd"``. None if the sizes
            are assumed.
        answers_changed: For each row, the share of samples whose answer differs from the whole
            model's. None if it was not measured.
        num_samples: How many samples that share is of.
        result_bits: The size of the model's outputs, which a server sends back.
        own_bits: Each cut's size at the model's own types, if they are known.
        integer_bits: The part of `bits` that is integers, which no width changes.
        bundled: Whether it is one of the profiles that come with mec-gym.
    """

    macs: tuple[float, ...]
    bits: tuple[float, ...]
    names: tuple[str, ...]
    name: str
    device_seconds: tuple[float, ...] | None
    server_seconds: tuple[float, ...] | None
    bits_per_element: float
    encoded_input: bool
    # Pickles from version 0.2.0 lack the rest, and find these defaults on the class.
    encodings: tuple[str, ...] | None = None
    answers_changed: tuple[float, ...] | None = None
    num_samples: int | None = None
    result_bits: float = 0
    own_bits: tuple[float, ...] | None = None
    integer_bits: tuple[float, ...] | None = None
    bundled: bool = False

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
        encodings: Sequence[str] | None = None,
        answers_changed: Numbers | None = None,
        num_samples: int | None = None,
        result_bits: float = 0,
        own_bits: Numbers | None = None,
        integer_bits: Numbers | None = None,
        bundled: bool = False,
    ) -> None:
        totals = {"macs": fields.cumulative("macs", macs, None)}
        count = len(totals["macs"])
        check_seconds = fields.cumulative if encodings is None else fields.encoded_seconds
        if device_seconds is not None:
            totals["device_seconds"] = check_seconds("device_seconds", device_seconds, count)
        if server_seconds is not None:
            totals["server_seconds"] = check_seconds("server_seconds", server_seconds, count)
        sizes = fields.numbers("bits", bits, count)
        fields.check_ending(sizes, totals)
        values: dict[str, Any] = {
            **totals,
            "bits": sizes,
            "names": fields.names(names, sizes),
            "name": fields.text("name", name),
            "bits_per_element": fields.width(bits_per_element),
            "encoded_input": checks.flag("encoded_input", encoded_input),
            "result_bits": checks.number("result_bits", result_bits, 0, fields.LARGEST),
            "bundled": checks.flag("bundled", bundled),
        }
        if encodings is not None:
            values["encodings"] = fields.texts("encodings", encodings, [OWN_TYPES] * count)
        if answers_changed is not None:
            shares = fields.numbers("answers_changed", answers_changed, count, high=1)
            values["answers_changed"] = shares
        if num_samples is not None:
            values["num_samples"] = checks.whole("num_samples", num_samples, 1, 10**12)
        if own_bits is not None:
            values["own_bits"] = fields.numbers("own_bits", own_bits, count)
        if integer_bits is not None:
            integers = fields.numbers("integer_bits", integer_bits, count)
            values["integer_bits"] = integers if any(integers) else None
        for field in dataclasses.fields(Network):
            object.__setattr__(self, field.name, values.get(field.name))

    def __eq__(self, other: object) -> bool:
        """A network that an earlier version stored lacks some facts, and is still the same one."""
        if not isinstance(other, Network):
            return NotImplemented
        for field in dataclasses.fields(Network):
            ours = getattr(self, field.name)
            theirs = getattr(other, field.name)
            one_is_unknown = field.name in _LATER_FACTS and not (ours and theirs)
            if ours != theirs and not one_is_unknown:
                return False
        return True

    def __hash__(self) -> int:
        return hash((self.macs, self.bits, self.names))

    def __repr__(self) -> str:
        return f"<Network {self.name!r}: {self.num_cuts} cuts, {self.macs[-1]:,.0f} MACs>"

    @property
    def num_cuts(self) -> int:
        return len(self.macs)

    def size_caution(self) -> str | None:
        """A sentence on what the sizes assume. None if they were measured, or come bundled."""
        if self.bundled or self.answers_changed is not None:
            return None
        sizes = f"The sizes of {self.name!r}" if self.name else "The network's sizes"
        if self.encodings is None:
            width = f"{self.bits_per_element:g} {'bit' if self.bits_per_element == 1 else 'bits'}"
            assumption = f"assume {width} an element at no loss, and were not measured"
        else:
            assumption = "are those of its encodings, whose loss was not measured"
        return f"{sizes} {assumption}; {self._against_own_types()}."

    def _against_own_types(self) -> str:
        if self.own_bits is None:
            ratio = 32 / self.bits_per_element
            if self.encodings is not None or ratio == 1:
                return "the model's own types are not known"
            return (
                f"if the model's own types are 32-bit floats, they are {ratio:.3g} times as large"
            )
        pairs = zip(self.own_bits, self.bits, strict=True)
        ratios = [own / assumed for own, assumed in pairs if assumed]
        least = f"{min(ratios):,.1f}".removesuffix(".0")
        most = f"{max(ratios):,.1f}".removesuffix(".0")
        if least == most == "1":
            return "at the model's own types they are the same"
        span = least if least == most else f"{least} to {most}"
        return f"at the model's own types they are {span} times as large"

    def with_sizes(
        self,
        *,
        bits_per_element: float | None = None,
        input_bits: float | None = None,
        compression: Compression | None = None,
    ) -> Self:
        """The same cuts, with other sizes. What that does to accuracy is not modelled.

        Args:
            bits_per_element: The width of every tensor of floats. Integers keep their own.
            input_bits: The size of the input as it is sent, such as a JPEG's. From then on, a
                width or a single ratio leaves it alone.
            compression: Divides the sizes: one ratio, one for each cut, or some by cut name.
        """
        width = self.bits_per_element
        if bits_per_element is not None:
            width = fields.width(bits_per_element)
        if self.encodings and (width != self.bits_per_element or compression is not None):
            raise ValueError(
                f"the rows of {self.name!r} have encodings, which fix their sizes; leave out "
                f"{advice.option('bits_per_element')} and {advice.option('compression')}, and "
                f"choose among the rows with {advice.option('cuts')}"
            )
        encoded = self.encoded_input or input_bits is not None
        bits = np.array(self.bits)
        integers = np.minimum(self.integer_bits or 0, bits)
        if width != self.bits_per_element:
            rescaled = integers + (bits - integers) * (width / self.bits_per_element)
            first = 1 if encoded else 0
            bits[first:] = rescaled[first:]
        if input_bits is not None:
            bits[0] = checks.number("input_bits", input_bits, 1, fields.LARGEST)
            integers[0] = 0
        if compression is not None:
            ratios = _ratios(compression, self.names, encoded)
            bits /= ratios
            integers /= ratios
        changes = {
            "bits": bits,
            "integer_bits": integers,
            "bits_per_element": width,
            "encoded_input": encoded,
        }
        return type(self)(**self.to_dict() | changes)

    def select(
        self, *, cuts: Sequence[str] | None = None, max_answers_changed: float | None = None
    ) -> Self:
        """Some of the rows, and always the first and the last.

        Args:
            cuts: Keep only the rows of these names.
            max_answers_changed: Keep only the rows that change at most this share of answers.
        """
        rows = list(range(self.num_cuts))
        if cuts is not None:
            wanted = fields.cut_names(cuts, self.names)
            rows = [row for row in rows if self.names[row] in wanted]
        if max_answers_changed is not None:
            limit = checks.number("max_answers_changed", max_answers_changed, 0, 1)
            if self.answers_changed is None:
                raise ValueError(
                    f"the answers of {self.name!r} were not measured, so max_answers_changed has "
                    "no effect; use the CSV file that mec-gym profile --samples saves"
                )
            rows = [row for row in rows if self.answers_changed[row] <= limit]
        return self._rows(sorted({0, *rows, self.bits.index(0)}))

    def reduced(self, num_cuts: int) -> Self:
        """Exactly `num_cuts` rows. A network with fewer repeats its last.

        One with more keeps the first and the last, then cuts whose tensor is smaller than every
        earlier one, then small tensors spread over the work. With encodings, it prefers the rows
        that no other beats on work, size and loss together, and of those the ones that lose little.
        """
        return self._rows(offered_rows(self, num_cuts))

    def _rows(self, rows: Sequence[int]) -> Self:
        data = self.to_dict()
        for field, values in data.items():
            if isinstance(values, list):
                data[field] = [values[row] for row in rows]
        return type(self)(**data)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON or TOML. A field that has its default is left out."""
        data = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None and value != field.default:
                data[field.name] = list(value) if isinstance(value, tuple) else value
        return data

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
        field = measured_field(measure)
        checks.require("torch", "torch")
        from mec_gym.networks import torch_reader

        data, node_names = torch_reader.read(model, example, field)
        return cls(**data).with_sizes(**_by_cut_name(sizes, node_names, data["names"]))

    @classmethod
    def from_onnx(
        cls,
        path: str | os.PathLike[str],
        *,
        input_shapes: InputShapes | None = None,
        measure: bool | str = False,
        threads: int | None = None,
        **sizes: Any,
    ) -> Self:
        """Profile an ONNX file. Its external weights are not needed, and may be absent.

        Args:
            path: The file, or ``hf://OWNER/MODEL/FILE.onnx`` for one on Hugging Face.
            input_shapes: For inputs whose shape the file leaves open: shapes by input name, or
                the only input's shape. An open batch size is otherwise 1, with a warning.
            measure: As in `from_torch`, with ONNX Runtime on the CPU.
            threads: For `measure`; by default, one for each core.
            sizes: For `with_sizes`.
        """
        _check_sizes(sizes, "input_shapes", "measure", "threads")
        field = measured_field(measure)
        if threads is not None:
            threads = checks.whole("threads", threads, 1, 4096)
            if not field:
                fix = advice.setting(_path(path), "measure", "true")
                raise ValueError(f"threads has an effect only on measuring; add {fix}")
        checks.require("onnx", "onnx")
        from mec_gym.networks import onnx_reader

        data, node_names = onnx_reader.read(hub.local_path(path), input_shapes, field, threads)
        return cls(**data).with_sizes(**_by_cut_name(sizes, node_names, data["names"]))


def offered_rows(network: Network, num_cuts: int) -> list[int]:
    """The indices of the rows that ``network.reduced(num_cuts)`` keeps."""
    count = checks.whole("num_cuts", num_cuts, 2, fields.MAX_CUTS)
    losses = network.answers_changed
    if losses is None and network.encodings is not None:
        losses = (0,) * network.num_cuts
    # Samples that show no change still allow three in their number, with 95% confidence.
    noise = min(3 / network.num_samples, _MOST_NOISE) if network.num_samples else 0
    seconds = network.device_seconds
    return reduction.choose_cuts(network.macs, network.bits, count, losses, seconds, noise)


def _by_cut_name(
    sizes: dict[str, Any], node_names: Sequence[str], names: Sequence[str]
) -> dict[str, Any]:
    """A compression may also name a cut by the node just before it, as version 0.2.0 did."""
    ratios = sizes.get("compression")
    if not isinstance(ratios, Mapping) or all(key in names for key in ratios):
        return sizes
    renamed = dict(zip(node_names, names, strict=True))
    return sizes | {"compression": {renamed.get(key, key): ratio for key, ratio in ratios.items()}}


def _path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"path must be a file's name, got {checks.brief(value)}")
    return Path(value)


def _check_sizes(sizes: Mapping[str, Any], *others: str) -> None:
    """Refuse a misspelt option before a model is read, which can take long."""
    checks.check_names("option", sizes, (*SIZE_OPTIONS, *others))


def measured_field(measure: Any) -> str | None:
    if isinstance(measure, bool | np.bool_):
        return "device_seconds" if measure else None
    return checks.choice("measure", measure, ("device", "server")) + "_seconds"


def _ratios(compression: Any, names: tuple[str, ...], encoded_input: bool) -> Sequence[float]:
    """A ratio under 1 is refused: it is nearly always the inverse of what was meant."""
    if isinstance(compression, Mapping):
        checks.check_names("cut", compression, names)
        return [
            checks.number(f"compression[{name!r}]", compression.get(name, 1), 1, fields.LARGEST)
            for name in names
        ]
    if isinstance(compression, Sequence | np.ndarray) and not isinstance(compression, str):
        return fields.numbers("compression", compression, len(names), low=1)
    ratio = checks.number("compression", compression, 1, fields.LARGEST)
    return [1 if encoded_input else ratio] + [ratio] * (len(names) - 1)

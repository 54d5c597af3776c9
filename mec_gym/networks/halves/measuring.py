"""Measures each encoding of some cuts: its size, its time and the answers that it changes."""

import dataclasses
import functools
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.networks import advice, fields, onnx_reader, onnx_timing, onnx_weights
from mec_gym.networks.graph import Graph
from mec_gym.networks.halves import answers, samples
from mec_gym.networks.halves.chain import Chain, Link
from mec_gym.networks.halves.crossing import Crossing, image_input
from mec_gym.networks.halves.encoding import JPEG_QUALITY, Encoding
from mec_gym.networks.halves.running import Tensors
from mec_gym.networks.network import Network, offered_rows
from mec_gym.networks.onnx_shapes import ShapedModel
from mec_gym.networks.timing import median_seconds


@dataclasses.dataclass
class _Row:
    """`cut` is its number in the plain profile. The sums are over the samples."""

    cut: int
    crossing: Crossing
    link: Link | None = None
    summed_bytes: int = 0
    changed: int = 0


class Measurement:
    """The rows of a model's chosen cuts, and what is known about them so far."""

    def __init__(
        self,
        path: Path,
        input_shapes: Any,
        widths: Sequence[int],
        cuts: Sequence[str] | None,
        num_cuts: int,
        with_compression: bool,
    ) -> None:
        self.model, self._graph = onnx_reader.trace(path, input_shapes)
        self._plain = Network(**self._graph.profile())
        self._num_samples: int | None = None
        self._result_bits = self._plain.result_bits
        self._seconds: dict[str, list[float]] = {}
        last = self._plain.num_cuts - 1
        if cuts is None:
            chosen = set(offered_rows(self._plain, num_cuts))
        else:
            names = self._plain.names
            chosen = {0, last, *(names.index(name) for name in fields.cut_names(cuts, names))}
        self._rows = [
            _Row(cut, crossing)
            for cut in sorted(chosen)
            for crossing in _crossings(self.model, self._graph, cut, widths, with_compression)
        ]

    def run(
        self,
        given: samples.Samples,
        choose_rule: Callable[[answers.Outputs], answers.Rule],
        measured_field: str | None,
        threads: int | None,
        progress: Callable[[int, int], object],
    ) -> answers.Rule:
        """Send every sample over every row, and return the rule by which answers were compared."""
        onnx_weights.check_present(self.model.path, self.model.proto)
        progress(0, given.total)
        positions = sorted({row.crossing.position for row in self._rows[:-1]})
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            chain = Chain(self.model, self._graph, positions, Path(scratch), threads)
            for row in self._rows:
                if row.crossing.encoding != Encoding():
                    row.link = chain.link(row.crossing)
            first = chain.run(given.task(0))
            rule = choose_rule(chain.outputs(first))
            result_bytes = 0
            classes = set()
            for number in range(given.total):
                values = chain.run(given.task(number))
                whole = chain.outputs(values)
                _check_numbers(whole, number)
                self._try_rows(chain, values, rule)
                result_bytes += sum(value.nbytes for value in whole.values())
                if rule.is_top_class:
                    classes.add(answers.top_class(whole))
                progress(number + 1, given.total)
            if measured_field:
                self._time(first, measured_field, threads)
        if len(classes) == 1 and given.total > 1:
            warnings.warn(
                "the model gives every sample the same class, so few answers can change; check "
                f"how the samples are prepared, or give a {advice.option('tolerance')}",
                stacklevel=3,
            )
        self._num_samples = given.total
        self._result_bits = 8 * round(result_bytes / given.total)
        return rule

    def _try_rows(self, chain: Chain, values: Tensors, rule: answers.Rule) -> None:
        whole = chain.outputs(values)
        is_same: dict[tuple[int, Encoding], bool] = {}
        for row in self._rows:
            if row.link is None:
                row.summed_bytes += row.crossing.num_bytes
                continue
            payload = row.link.send(values)
            row.summed_bytes += len(payload)
            # Compression loses nothing, so one run of the tail serves a row with and without it.
            lossy_part = dataclasses.replace(row.crossing.encoding, zstd=False)
            if lossy_part == Encoding():
                continue
            if (row.cut, lossy_part) not in is_same:
                received = row.link.receive(payload)
                split = chain.outputs_after(row.crossing.position, values, received)
                is_same[row.cut, lossy_part] = bool(rule.same(whole, split))
            if not is_same[row.cut, lossy_part]:
                row.changed += 1

    def _time(self, values: Tensors, field: str, threads: int | None) -> None:
        before = onnx_timing.measure(self.model, self._graph, threads)
        self._seconds[field] = []
        for row in self._rows:
            seconds = before[row.cut]
            if row.link and field == "device_seconds":
                seconds += median_seconds(functools.partial(row.link.send, values))
            elif row.link:  # The server needs the whole time less this row's, so decoding counts.
                payload = row.link.send(values)
                seconds -= median_seconds(functools.partial(row.link.receive, payload))
            self._seconds[field].append(seconds)

    def network(self) -> Network:
        plain = self._plain
        own_bits = plain.own_bits or ()
        rows = self._rows
        data: dict[str, Any] = {
            "name": plain.name,
            "macs": [plain.macs[row.cut] for row in rows],
            "bits": [8 * row.crossing.num_bytes for row in rows],
            "names": [row.crossing.encoding.row_name(plain.names[row.cut]) for row in rows],
            "encodings": [str(row.crossing.encoding) for row in rows],
            "own_bits": [own_bits[row.cut] for row in rows],
            "result_bits": self._result_bits,
            **self._seconds,
        }
        if count := self._num_samples:
            data["bits"] = [8 * round(row.summed_bytes / count) for row in rows]
            data["answers_changed"] = [row.changed / count for row in rows]
            data["num_samples"] = count
        return Network(**data)


def _crossings(
    model: ShapedModel, graph: Graph, cut: int, widths: Sequence[int], with_compression: bool
) -> list[Crossing]:
    """The ways to send one cut, starting with the model's own types."""
    at_cut = functools.partial(Crossing, model, graph, graph.positions[cut])
    encodings = [Encoding()]
    if not at_cut(Encoding()).sent:
        return [at_cut(Encoding())]
    useful = [bits for bits in widths if at_cut(Encoding(bits)).is_quantised]
    for bits in useful:
        encodings.append(Encoding(bits))
        if with_compression:
            encodings.append(Encoding(bits, zstd=True))
    if with_compression and not useful:
        encodings.append(Encoding(zstd=True))
    if with_compression and cut == 0 and image_input(model, graph):
        encodings.append(Encoding.jpeg(JPEG_QUALITY))
    return [at_cut(encoding) for encoding in encodings]


def _check_numbers(outputs: Tensors, number: int) -> None:
    for name, value in outputs.items():
        if value.dtype.kind == "f" and np.isnan(value).any():
            raise ValueError(
                f"the whole model's output {name!r} holds NaN for sample {number}, so it has no "
                "answer to compare with; check how the samples are prepared"
            )

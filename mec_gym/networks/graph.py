"""Finds the cuts of a graph of operations. The PyTorch and ONNX readers both end here."""

import dataclasses
import itertools
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

_BITS_PER_ELEMENT = 8
_PRODUCTS = ("Mul", "aten.mul")
_SUMS = ("ReduceSum", "ReduceMean", "aten.sum", "aten.mean")


@dataclasses.dataclass(frozen=True)
class Operation:
    """One node of a model.

    Attributes:
        name: The node's own name.
        layer: The name of the layer that it belongs to. None for a helper, which only moves,
            converts or drops values.
        inputs: The tensors whose values it reads.
        macs: None where the work is unknown.
        heavy: Marks a convolution, a matrix product and the like. Cuts lie between those.
    """

    name: str
    layer: str | None
    kind: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    macs: int | None
    heavy: bool

    def __str__(self) -> str:
        return f"{self.kind} (at {self.name!r})"


@dataclasses.dataclass(frozen=True)
class Size:
    """A tensor's size. `width` is the bits of an element in the model."""

    elements: int
    width: int
    is_float: bool

    def own_bits(self) -> int:
        return self.elements * self.width

    def assumed_bits(self) -> int:
        return self.elements * _BITS_PER_ELEMENT if self.is_float else self.own_bits()

    def integer_bits(self) -> int:
        return 0 if self.is_float else self.own_bits()


class Graph:
    """The operations between a model's inputs and its outputs, and where to cut them.

    What does not depend on an input is a constant: both sides have it, and it takes no work.

    Attributes:
        operations: Those that lead from an input to an output, in order.
        positions: For each cut, how many of `operations` come before it.
    """

    def __init__(
        self,
        name: str,
        operations: Sequence[Operation],
        inputs: Sequence[str],
        outputs: Sequence[str],
        sizes: Mapping[str, Size | None],
    ) -> None:
        self.name = name
        self.operations = _between(operations, inputs, outputs)
        self._sizes = sizes
        self._outputs = set(outputs)
        self._born = dict.fromkeys(inputs, 0)
        self._spans: dict[str, range] = {}  # The positions at which each tensor is live.
        for position, operation in enumerate(self.operations, 1):
            for tensor in operation.inputs:
                if tensor in self._born:
                    self._spans[tensor] = range(self._born[tensor], position)
            self._born |= dict.fromkeys(operation.outputs, position)
        self._mark_spelt_out_products()
        self._assumed_bits = self._live(Size.assumed_bits)
        self._own_bits = self._live(Size.own_bits)
        self.positions = self._find_cuts()

    def crossing(self, position: int) -> list[str]:
        """The tensors made before `position` and read after it."""
        return [tensor for tensor, span in self._spans.items() if position in span]

    def is_finished(self, output: str, position: int) -> bool:
        """Whether the device has this output when it stops at `position`."""
        return self._born.get(output, 0) <= position

    def profile(self) -> dict[str, Any]:
        """The arguments of a `Network`."""
        done = [0, *itertools.accumulate(op.macs or 0 for op in self.operations)]
        integer_bits = self._live(Size.integer_bits)
        results = [self._sizes.get(output) for output in self._outputs]
        return {
            "macs": [done[position] for position in self.positions],
            "bits": [self._assumed_bits[position] for position in self.positions],
            "own_bits": [self._own_bits[position] for position in self.positions],
            "integer_bits": [integer_bits[position] for position in self.positions],
            "result_bits": sum(size.own_bits() for size in results if size),
            "names": self.names(),
            "name": _printable(self.name),
        }

    def names(self) -> list[str]:
        """Each cut has the name of the layer before it."""
        stretches = itertools.pairwise(self.positions[:-1])
        return _cut_names([_last_layer(self.operations[start:end]) for start, end in stretches])

    def node_names(self) -> list[str]:
        """Each cut by the node just before it, which may be a helper."""
        return _cut_names([self.operations[position - 1].name for position in self.positions[1:-1]])

    def _live(self, count: Callable[[Size], int]) -> list[float]:
        """At each position, a sum over the live tensors. Infinite if one's size is unknown."""
        added = [0] * (len(self.operations) + 1)
        unknown = added.copy()
        for tensor, span in self._spans.items():
            size = self._sizes[tensor]
            changes = unknown if size is None else added
            amount = 1 if size is None else count(size)
            changes[span.start] += amount
            changes[span.stop] -= amount
        totals = zip(itertools.accumulate(added), itertools.accumulate(unknown), strict=True)
        return [float("inf") if unsized else total for total, unsized in totals]

    def _mark_spelt_out_products(self) -> None:
        """A product that broadcasts its data and is then summed is a matrix product in disguise."""
        summed = {t for op in self.operations if op.kind in _SUMS for t in op.inputs}
        for index, operation in enumerate(self.operations):
            if operation.kind not in _PRODUCTS or operation.outputs[0] not in summed:
                continue
            result = self._sizes[operation.outputs[0]]
            factors = [self._sizes[tensor] for tensor in operation.inputs if tensor in self._born]
            if result and all(factor and factor.elements < result.elements for factor in factors):
                self.operations[index] = dataclasses.replace(operation, macs=None)

    def _find_cuts(self) -> list[int]:
        live = self._assumed_bits
        heavy = [index for index, operation in enumerate(self.operations) if operation.heavy]
        # Of equal places, one where the model's own type is narrower wins, and then the last,
        # which keeps a layer with its normalisation and activation.
        cuts = [
            min(range(end, start, -1), key=lambda place: (live[place], self._own_bits[place]))
            for start, end in itertools.pairwise([-1, *heavy])
        ]
        self._report_unknowns(any(live[cut] == float("inf") for cut in cuts))
        # Before the first heavy operation, only shrinking the input is worth a cut of its own.
        elements = self._live(lambda size: size.elements)
        if live[cuts[0]] >= live[0] or elements[cuts[0]] >= elements[0]:
            del cuts[0]
        return [0, *cuts, len(self.operations)]

    def _report_unknowns(self, unsized_cut: bool) -> None:
        unknown = [op for op in self.operations if op.macs is None]
        used = self._spans.keys() | self._outputs
        unsized = [
            operation
            for operation in self.operations
            if any(self._sizes[t] is None for t in operation.outputs if t in used)
            and all(self._sizes[t] is not None for t in operation.inputs if t in self._spans)
        ]
        if unsized_cut or any(operation.heavy for operation in unknown):
            raise ValueError(
                f"{self.name}: the shape after {_listed(unsized or unknown)} is dynamic or cannot "
                "be inferred, so the layers after it cannot be counted; give it a fixed shape, "
                "or profile the part before it"
            )
        if not any(operation.macs for operation in self.operations):
            beside = f", and the work of {_listed(unknown)} is unknown" if unknown else ""
            raise ValueError(
                f"{self.name} has no convolution or matrix product between its inputs and its "
                f"outputs{beside}; write its cuts in a CSV file"
            )
        if unknown:
            warnings.warn(
                f"{self.name}: the work of {_listed(unknown)} is unknown and counts as 0 MACs; "
                "if it matters, time the network with mec-gym profile --measure, or correct the "
                "CSV file that this saves",
                stacklevel=6,
            )
        if unsized:
            warnings.warn(
                f"{self.name}: the shape after {_listed(unsized)} is dynamic or cannot be "
                "inferred, so no cut is placed there, and result_bits leaves out any output of "
                "unknown size",
                stacklevel=6,
            )


def _between(
    operations: Sequence[Operation], inputs: Sequence[str], outputs: Sequence[str]
) -> list[Operation]:
    variable = set(inputs)
    reached = []
    for operation in operations:
        if variable.intersection(operation.inputs):
            variable.update(operation.outputs)
            reached.append(operation)
    needed = set(outputs)
    kept = []
    for operation in reversed(reached):
        if needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]


def _last_layer(stretch: Sequence[Operation]) -> str:
    """The last layer that the result of the stretch's heavy operation has gone through."""
    start = next((operation for operation in stretch if operation.heavy), stretch[0])
    name = start.layer or start.name
    results = set(start.outputs)
    for operation in stretch:
        if results.intersection(operation.inputs):
            results.update(operation.outputs)
            name = operation.layer or name
    return name


def _listed(operations: Sequence[Operation]) -> str:
    """Each kind once, with the first place that it occurs."""
    first = {operation.kind: operation for operation in reversed(operations)}
    counts = Counter(operation.kind for operation in operations)
    return ", ".join(
        f"{first[kind]} and {count - 1} more like it" if count > 1 else f"{first[kind]}"
        for kind, count in counts.items()
    )


def _printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in name)


def _cut_names(inner: Sequence[str]) -> list[str]:
    """A module that is called twice would give two cuts one name, so repeats are numbered."""
    seen: Counter[str] = Counter(["input", "output"])
    names = []
    for name in inner:
        text = " ".join(unicodedata.normalize("NFC", _printable(name)).split()) or "?"
        seen[text] += 1
        names.append(text if seen[text] == 1 else f"{text}#{seen[text]}")
    return ["input", *names, "output"]

"""Finds the cuts of a graph of operations. The PyTorch and ONNX readers both end here."""

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

_BITS_PER_ELEMENT = 8


@dataclass(frozen=True)
class Operation:
    """`inputs` are the tensors whose values it reads. `macs` is None where the work is unknown.

    `heavy` marks a convolution, a matrix product and the like. Cuts lie between those.
    """

    name: str
    kind: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    macs: int | None
    heavy: bool

    def __str__(self) -> str:
        return f"{self.kind} (at {self.name!r})"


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
        elements: Mapping[str, int | None],
    ) -> None:
        self.name = name
        self.operations = _between(operations, inputs, outputs)
        self._elements = elements
        self._outputs = set(outputs)
        born = dict.fromkeys(inputs, 0)
        self._spans: dict[str, range] = {}  # The positions at which each tensor is live.
        for position, operation in enumerate(self.operations, 1):
            self._spans |= {t: range(born[t], position) for t in operation.inputs if t in born}
            born |= dict.fromkeys(operation.outputs, position)
        self._live = [0.0] * (len(self.operations) + 1)
        for tensor, span in self._spans.items():
            size = elements[tensor]
            for position in span:
                self._live[position] += math.inf if size is None else size
        self.positions = self._find_cuts()

    def crossing(self, position: int) -> list[str]:
        """The tensors made before `position` and read after it."""
        return [tensor for tensor, span in self._spans.items() if position in span]

    def profile(self) -> dict[str, Any]:
        """The arguments of a `Network`."""
        done = [0, *itertools.accumulate(op.macs or 0 for op in self.operations)]
        inner = [self.operations[position - 1].name for position in self.positions[1:-1]]
        return {
            "macs": [done[position] for position in self.positions],
            "bits": [_BITS_PER_ELEMENT * self._live[position] for position in self.positions],
            "names": _distinct(["input", *map(_printable, inner), "output"]),
            "name": _printable(self.name),
        }

    def _find_cuts(self) -> list[int]:
        heavy = [index for index, operation in enumerate(self.operations) if operation.heavy]
        # Of equal places the last wins, which keeps a layer with its normalisation and activation.
        cuts = [
            min(range(end, start, -1), key=self._live.__getitem__)
            for start, end in itertools.pairwise([-1, *heavy])
        ]
        self._report_unknowns(any(math.isinf(self._live[cut]) for cut in cuts))
        # Before the first heavy operation, only shrinking the input is worth a cut of its own.
        start = [0] if self._live[cuts[0]] < self._live[0] else []
        return [*start, cuts[0] if start else 0, *cuts[1:], len(self.operations)]

    def _report_unknowns(self, unsized_cut: bool) -> None:
        unknown = [op for op in self.operations if op.macs is None]
        used = self._spans.keys() | self._outputs
        unsized = [
            operation
            for operation in self.operations
            if any(self._elements[t] is None for t in operation.outputs if t in used)
            and all(self._elements[t] is not None for t in operation.inputs if t in self._spans)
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
                "inferred, so no cut is placed there",
                stacklevel=6,
            )


def _between(
    operations: Sequence[Operation], inputs: Sequence[str], outputs: Sequence[str]
) -> list[Operation]:
    variable, reached = set(inputs), []
    for operation in operations:
        if variable.intersection(operation.inputs):
            variable.update(operation.outputs)
            reached.append(operation)
    needed, kept = set(outputs), []
    for operation in reversed(reached):
        if needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]


def _listed(operations: Sequence[Operation]) -> str:
    """Each kind once, with the first place that it occurs."""
    first = {operation.kind: operation for operation in reversed(operations)}
    counts = Counter(operation.kind for operation in operations)
    return ", ".join(
        f"{first[kind]}" + f" and {count - 1} more like it" * (count > 1)
        for kind, count in counts.items()
    )


def _printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in name)


def _distinct(names: Sequence[str]) -> list[str]:
    """A module that is called twice would give two cuts one name."""
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return result

"""A model as a chain of stretches between some cuts, so that one pass serves every cut's head."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

from onnx import ModelProto

from mec_gym.networks.graph import Graph
from mec_gym.networks.halves import transfer
from mec_gym.networks.halves.crossing import Crossing
from mec_gym.networks.halves.parts import Cutter
from mec_gym.networks.halves.running import Session, Tensors
from mec_gym.networks.onnx_shapes import ShapedModel


class Link:
    """Sends tensors over a cut with the nodes and functions that an export would have."""

    def __init__(self, crossing: Crossing, encoder: Session, decoder: Session) -> None:
        self._layout = crossing.layout()
        self._encoder = encoder
        self._decoder = decoder

    def send(self, tensors: Tensors) -> bytes:
        return transfer.pack(self._layout, self._encoder.run(tensors))

    def receive(self, payload: bytes) -> Tensors:
        return self._decoder.run(transfer.unpack(self._layout, payload))


class Chain:
    """`positions` start with 0, and leave out the model's end. Parts are saved in `scratch`."""

    def __init__(
        self,
        model: ShapedModel,
        graph: Graph,
        positions: Sequence[int],
        scratch: Path,
        threads: int | None,
    ) -> None:
        self._model = model
        self._positions = list(positions)
        self._paths: Iterator[Path] = (scratch / f"{number}.onnx" for number in itertools.count())
        self._cutter = Cutter(model, graph)
        self._stretches = []
        inputs = list(model.inputs)
        made = set(inputs)
        for end in [*positions[1:], len(graph.operations)]:
            wanted = dict.fromkeys([*graph.crossing(end), *self._cutter.finished(end)])
            outputs = [name for name in wanted if name not in made]
            self._stretches.append(self._open(self._cutter.stretch(inputs, outputs), threads))
            made.update(outputs)
            inputs = graph.crossing(end)

    def _open(self, part: ModelProto, threads: int | None) -> Session:
        return Session(self._model.path, part, next(self._paths), optimised=True, threads=threads)

    def link(self, crossing: Crossing) -> Link:
        encoder = self._open(self._cutter.encoder(crossing), threads=1)
        decoder = self._open(self._cutter.decoder(crossing), threads=1)
        return Link(crossing, encoder, decoder)

    def run(self, task: Tensors, position: int = 0) -> Tensors:
        """The given tensors, and all later ones that cross a cut or are outputs."""
        values = dict(task)
        for stretch in self._stretches[self._positions.index(position) :]:
            values |= stretch.run(values)
        return values

    def outputs(self, values: Tensors) -> Tensors:
        return {name: values[name] for name in self._model.outputs}

    def outputs_after(self, position: int, values: Tensors, received: Tensors) -> Tensors:
        """The outputs when the tail gets `received`. `values` are those of the whole model."""
        later = self.run(values | received, position)
        unfinished = {name: later[name] for name in self._cutter.unfinished(position)}
        return self.outputs(values | unfinished)

"""Builds ONNX models of parts of a model: its head, its tail, or a stretch between two cuts."""

from collections.abc import Collection, Iterable, Sequence

from onnx import ModelProto, NodeProto, ValueInfoProto, helper

from mec_gym.networks.graph import Graph
from mec_gym.networks.halves.batching import Batching
from mec_gym.networks.halves.builder import Builder
from mec_gym.networks.halves.crossing import Crossing, Sent
from mec_gym.networks.onnx_nodes import in_order, reads
from mec_gym.networks.onnx_shapes import ShapedModel

_BATCH = "batch"


class Cutter:
    """With `batching`, the parts take any number of tasks along their first axis."""

    def __init__(self, model: ShapedModel, graph: Graph, batching: Batching | None = None) -> None:
        self._model = model
        self._graph = graph
        self._batching = batching
        self._outputs = list(dict.fromkeys(model.outputs))
        self._makers = dict(batching.derived) if batching else {}
        self._makers |= {name: node for node in model.nodes for name in node.output if name}
        self._order = {name: place for place, name in enumerate(model.types)}

    def finished(self, position: int) -> list[str]:
        return [name for name in self._outputs if self._graph.is_finished(name, position)]

    def unfinished(self, position: int) -> list[str]:
        return [name for name in self._outputs if not self._graph.is_finished(name, position)]

    def head(self, crossing: Crossing) -> ModelProto:
        build = self._builder()
        for passage in crossing.passages:
            passage.send(build)
        outputs = self._sent_values(crossing.sent)
        sent = {value.name for value in outputs}
        outputs += self._values(n for n in self.finished(crossing.position) if n not in sent)
        return self._assemble("head", build, self._values(self._model.inputs), outputs)

    def tail(self, crossing: Crossing) -> ModelProto:
        """After the last cut nothing is left to do, and the tail hands the outputs on."""
        build = self._builder()
        if not crossing.sent:
            results = self._values(self._outputs)
            return self._assemble("tail", build, results, results)
        for passage in crossing.passages:
            passage.receive(build)
        outputs = self._values(self.unfinished(crossing.position))
        return self._assemble("tail", build, self._sent_values(crossing.sent), outputs)

    def stretch(self, inputs: Sequence[str], outputs: Sequence[str]) -> ModelProto:
        return self._assemble("part", self._builder(), self._values(inputs), self._values(outputs))

    def encoder(self, crossing: Crossing) -> ModelProto:
        """The end of the head, on its own."""
        build = self._builder()
        for passage in crossing.passages:
            passage.send(build)
        inputs = self._values(passage.name for passage in crossing.passages)
        return self._assemble("encoder", build, inputs, self._sent_values(crossing.sent))

    def decoder(self, crossing: Crossing) -> ModelProto:
        """The start of the tail, on its own."""
        build = self._builder()
        for passage in crossing.passages:
            passage.receive(build)
        outputs = self._values(passage.name for passage in crossing.passages)
        return self._assemble("decoder", build, self._sent_values(crossing.sent), outputs)

    def _builder(self) -> Builder:
        return Builder(self._model.opsets.get("", 1), self._model.types)

    def _values(self, names: Iterable[str]) -> list[ValueInfoProto]:
        values = []
        for name in names:
            value = helper.make_empty_tensor_value_info(name)
            if self._model.types[name].ByteSize():
                value.type.CopyFrom(self._model.types[name])
            if self._batching and self._batching.has_tasks_first(name):
                value.type.tensor_type.shape.dim[0].dim_param = _BATCH
            values.append(value)
        return values

    def _sent_values(self, tensors: Sequence[Sent]) -> list[ValueInfoProto]:
        return [
            helper.make_tensor_value_info(
                sent.name,
                helper.np_dtype_to_tensor_dtype(sent.dtype),
                (_BATCH, *sent.shape[1:]) if self._batching else sent.shape,
            )
            for sent in tensors
        ]

    def _assemble(
        self,
        name: str,
        build: Builder,
        inputs: list[ValueInfoProto],
        outputs: list[ValueInfoProto],
    ) -> ModelProto:
        """The builder's nodes, and all of the model that lies between the inputs and outputs."""
        given = {value.name for value in inputs}
        given.update(node.output[0] for node in build.nodes)
        given.update(constant.name for constant in build.constants)
        wanted = [value.name for value in outputs]
        wanted += [source for node in build.nodes for source in node.input]
        nodes = {}
        weights = []
        sparse = []
        for tensor in self._needed(wanted, given):
            if self._batching and tensor in self._batching.shapes:
                self._batching.add_shape(build, tensor, inputs[0].name)
            elif tensor in self._makers:
                nodes[tuple(self._makers[tensor].output)] = self._makers[tensor]
            elif tensor in self._model.sparse:
                sparse.append(self._model.sparse[tensor])
                sparse[-1].values.name = tensor
            else:
                weights.append(self._model.constants[tensor])
        graph = helper.make_graph(
            in_order([*nodes.values(), *build.nodes]),
            name,
            inputs,
            outputs,
            [*weights, *build.constants],
            sparse_initializer=sparse,
        )
        _drop_repeated_names(graph.node)
        part = self._model.wrap(graph)
        part.producer_name = "mec-gym"
        part.metadata_props.extend(self._model.proto.metadata_props)
        return part

    def _needed(self, wanted: Sequence[str], given: Collection[str]) -> list[str]:
        """The model's tensors that lead from `given` to `wanted`, in the model's order."""
        needed = set()
        pending = list(wanted)
        while pending:
            tensor = pending.pop()
            if tensor not in given and tensor not in needed:
                needed.add(tensor)
                pending += reads(self._makers.get(tensor, NodeProto()))
        return sorted(needed, key=self._order.__getitem__)


def _drop_repeated_names(nodes: Iterable[NodeProto]) -> None:
    """A resolved If leaves several nodes of one name, which ONNX Runtime refuses."""
    seen = set()
    for node in nodes:
        if node.name in seen:
            node.ClearField("name")
        seen.add(node.name)

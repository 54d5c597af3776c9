"""Works out the shape of every tensor in an ONNX model.

Exporters compute shapes inside the graph, and ``onnx.shape_inference`` follows only some of that
arithmetic. So it is asked about one node at a time, and small constants are evaluated on the way.
"""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import NodeProto, TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from mec_gym.networks import advice, onnx_file
from mec_gym.networks.onnx_limits import MAX_RANK
from mec_gym.networks.onnx_work import Shape, attribute, count_macs, standard_form

_SMALL = 1024  # Elements. A larger constant is no shape.
_DATA_DEPENDENT = ("Compress", "NonMaxSuppression", "NonZero", "Unique")


def label(node: NodeProto) -> str:
    return (node.name or next(filter(None, node.output), node.op_type)).lstrip("/")


class ShapedModel:
    """A model as a flat list of nodes, with fixed input shapes.

    Attributes:
        inputs: The type of each input.
        outputs: The outputs' names.
        nodes: In order, without those that became `constants`.
        constants: The weights and evaluated tensors. External ones have only a type and a shape.
    """

    def __init__(self, path: Path, input_shapes: Any) -> None:
        self.path = path
        self._model = onnx_file.load(path)
        graph = self._model.graph
        self.inputs, self._symbols = onnx_file.settle_inputs(path, graph, input_shapes)
        self.outputs = [value.name for value in graph.output]
        self.nodes: list[NodeProto] = []
        self.constants: dict[str, TensorProto] = {}
        self._types = dict(self.inputs)
        self._declared: dict[str, onnx.TypeProto] = {}
        self._add_graph(graph)

    def shape(self, name: str) -> Shape | None:
        dims = onnx_file.dimensions(self._types[name])
        sizes = tuple(dim for dim in dims or () if isinstance(dim, int))
        return sizes if dims is not None and len(sizes) == len(dims) else None

    def part(
        self,
        nodes: Sequence[NodeProto],
        inputs: Iterable[str],
        outputs: Iterable[str],
        constants: Iterable[TensorProto],
    ) -> onnx.ModelProto:
        """A model of some of the nodes."""
        graph = helper.make_graph(
            nodes,
            "part",
            [helper.make_value_info(name, self._types[name]) for name in inputs],
            [helper.make_empty_tensor_value_info(name) for name in outputs],
            list(constants),
        )
        opsets = self._model.opset_import
        # Version 4 lets weights be other than inputs. The oldest that fits suits most runtimes.
        version = max(4, helper.find_min_ir_version_for(opsets, ignore_unknown=True))
        return helper.make_model(graph, opset_imports=opsets, ir_version=version)

    def _error(self, node: NodeProto, problem: str) -> ValueError:
        return ValueError(f"{self.path}: {node.op_type} (at {label(node)!r}) {problem}")

    def _misfit(self, node: NodeProto, problem: str) -> ValueError:
        return self._error(node, f"{problem}; check {advice.input_shapes(self.path)}")

    def _add_graph(self, graph: onnx.GraphProto) -> None:
        self._declared |= {value.name: value.type for value in (*graph.value_info, *graph.output)}
        for tensor in graph.initializer:
            self._add_constant(tensor.name, tensor)
        for sparse in graph.sparse_initializer:
            self._add_constant(sparse.values.name, sparse)
        for node in graph.node:
            self._add_node(node)

    def _add_constant(self, name: str, value: Any) -> None:
        if isinstance(value, onnx.SparseTensorProto):
            tensor = _absent(value.values.data_type, value.dims)
        elif isinstance(value, TensorProto):
            external = value.data_location == TensorProto.EXTERNAL
            tensor = _absent(value.data_type, value.dims) if external else value
        else:
            tensor = numpy_helper.from_array(value)
        tensor.name = name
        self.constants[name] = tensor
        self._types[name] = helper.make_tensor_type_proto(tensor.data_type, tensor.dims)

    def _is_known(self, name: str) -> bool:
        tensor = self.constants.get(name)
        present = tensor is not None and tensor.data_location != TensorProto.EXTERNAL
        return present and math.prod(self.constants[name].dims) <= _SMALL

    def _add_node(self, node: NodeProto) -> None:
        node.domain = "" if node.domain == "ai.onnx" else node.domain
        kind = "" if node.domain else node.op_type
        for name in filter(None, node.input):
            if name not in self._types:
                raise self._error(node, f"reads {name!r} before it is made; export the model again")
        if kind == "Constant":
            value = helper.get_attribute_value(node.attribute[0])
            if node.attribute[0].name not in ("value", "sparse_value"):
                value = np.array(value, np.float32 if "float" in node.attribute[0].name else None)
            self._add_constant(node.output[0], value)
        elif kind == "If" and self._is_known(node.input[0]):
            taken = numpy_helper.to_array(self.constants[node.input[0]]).item()
            branch = attribute(node, "then_branch" if taken else "else_branch")
            self._add_graph(branch)
            for inner, outer in zip(branch.output, node.output, strict=True):
                self._add_node(helper.make_node("Identity", [inner.name], [outer], node.name))
        elif kind in ("Shape", "Size") and (shape := self.shape(node.input[0])) is not None:
            sizes = np.array(shape, np.int64)[attribute(node, "start") : attribute(node, "end")]
            self._add_constant(node.output[0], sizes if kind == "Shape" else np.array(sizes.prod()))
        elif kind == "CastLike" and (to := self._types[node.input[1]].tensor_type.elem_type):
            # It reads only the type of its second input, which so need not cross a cut.
            self._add_node(helper.make_node("Cast", node.input[:1], node.output, node.name, to=to))
        else:
            self._check_attributes(node)
            self._infer(node)
            if not self._evaluate(node):
                self.nodes.append(node)

    def _check_attributes(self, node: NodeProto) -> None:
        for item in node.attribute:
            if item.HasField("g") or item.graphs:
                raise self._error(
                    node,
                    "is control flow, whose work may depend on the data; export one path of the "
                    "model, with its loops unrolled",
                )
            sparse = (item.sparse_tensor, *item.sparse_tensors)
            tensors = (item.t, *item.tensors, *(t for s in sparse for t in (s.values, s.indices)))
            if any(tensor.data_location == TensorProto.EXTERNAL for tensor in tensors):
                raise self._error(
                    node, "has an attribute in another file; save it without convert_attribute"
                )

    def _alone(self, node: NodeProto) -> onnx.ModelProto:
        names = dict.fromkeys(filter(None, node.input))
        known = [self.constants[name] for name in names if self._is_known(name)]
        others = [name for name in names if not self._is_known(name)]
        return self.part([node], others, filter(None, node.output), known)

    def _infer(self, node: NodeProto) -> None:
        outputs = [name for name in node.output if name]
        self._types |= {name: onnx.TypeProto() for name in outputs}
        plain = standard_form(node)
        if plain is not None and all(self._types[n].ByteSize() for n in plain.input if n):
            try:
                model = onnx.shape_inference.infer_shapes(self._alone(plain), strict_mode=True)
            except onnx.shape_inference.InferenceError as error:
                shapes = [self.shape(name) for name in plain.input if name]
                reason = str(error).strip().rpartition("] ")[2]
                problem = f"does not fit inputs of shapes {shapes} ({reason})"
                raise self._misfit(node, problem) from None
            inferred = (*model.graph.output, *model.graph.value_info)
            self._types |= {value.name: value.type for value in inferred if value.type.ByteSize()}
        for name in outputs:
            if self.shape(name) is None and node.op_type not in _DATA_DEPENDENT:
                self._take_declared(name)
            if len(self._types[name].tensor_type.shape.dim) > MAX_RANK:  # Gather can double it.
                raise self._error(node, f"makes a tensor of over {MAX_RANK} axes, the limit")
        if plain is not None and plain.op_type == "Reshape":
            self._check_reshape(plain)

    def _take_declared(self, name: str) -> None:
        """Where nothing can be inferred, as after a custom operator, the file may state a shape."""
        declared = self._declared.get(name, onnx.TypeProto())
        dims = onnx_file.dimensions(declared)
        if dims is not None:
            sizes = [self._symbols.get(dim) if isinstance(dim, str) else dim for dim in dims]
            self._types[name] = helper.make_tensor_type_proto(declared.tensor_type.elem_type, sizes)

    def _check_reshape(self, node: NodeProto) -> None:
        """Inference accepts a target that was fixed for another input size."""
        before, after = self.shape(node.input[0]), self.shape(node.output[0])
        if before is not None and after is not None and math.prod(before) != math.prod(after):
            raise self._misfit(node, f"cannot turn {before} into {after}")

    def _evaluate(self, node: NodeProto) -> bool:
        """Turn a light operation on small constants into constants."""
        outputs = [name for name in node.output if name]
        shapes = [self.shape(name) for name in outputs]
        if (
            node.domain
            or attribute(node, "kernel_shape")  # Its padding may be of any size.
            or not all(self._is_known(name) for name in node.input if name)
            or any(shape is None or math.prod(shape) > _SMALL for shape in shapes)
            or count_macs(node, self.shape)[0] != 0
        ):
            return False
        try:
            values: Any = ReferenceEvaluator(self._alone(node)).run(None, {})
        except Exception:  # It lacks some older operators. The node then stays in the graph.
            return False
        for name, value in zip(outputs, values, strict=True):
            dtype = helper.tensor_dtype_to_np_dtype(self._types[name].tensor_type.elem_type)
            self._add_constant(name, np.asarray(value, dtype))
        return True


def _absent(data_type: int, dims: Iterable[int]) -> TensorProto:
    """A tensor without data, and without the path to it, so that nothing can follow that."""
    return TensorProto(data_type=data_type, dims=dims, data_location=TensorProto.EXTERNAL)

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

from mec_gym.networks import advice, onnx_contrib, onnx_file, onnx_weights
from mec_gym.networks.graph import Size
from mec_gym.networks.onnx_limits import MAX_RANK
from mec_gym.networks.onnx_nodes import attribute, in_order, label, nested_nodes, reads, subgraphs
from mec_gym.networks.onnx_work import Shape, count_macs, is_heavy, is_known

_SMALL = 1024  # Elements. A larger constant is no shape.
_FEW_NODES = 12  # Within a subgraph, no limit stops each node from doubling a tensor's axes.
_DATA_DEPENDENT = ("Compress", "NonMaxSuppression", "NonZero", "Unique")


class ShapedModel:
    """A model as a flat list of nodes, with fixed input shapes.

    Attributes:
        proto: The model as the file has it, with its functions inlined.
        inputs: The type of each input.
        outputs: The outputs' names.
        nodes: In order, without those that became `constants`.
        constants: The weights and evaluated tensors. An external one has no data.
        evaluated: The nodes that became constants, by each of their outputs.
        sparse: The weights that are stored sparsely. `constants` has only their shapes.
    """

    def __init__(self, path: Path, input_shapes: Any, proto: onnx.ModelProto | None = None) -> None:
        self.path = path
        self.proto = proto or onnx_file.load(path)
        self.opsets = {opset.domain: opset.version for opset in self.proto.opset_import}
        graph = self.proto.graph
        self.inputs, self._symbols = onnx_file.settle_inputs(path, graph, input_shapes)
        self.outputs = [value.name for value in graph.output]
        self.nodes: list[NodeProto] = []
        self.constants: dict[str, TensorProto] = {}
        self.evaluated: dict[str, NodeProto] = {}
        self.sparse: dict[str, onnx.SparseTensorProto] = {}
        self.types = dict(self.inputs)
        self._declared: dict[str, onnx.TypeProto] = {}
        self._add_graph(graph)

    def shape(self, name: str) -> Shape | None:
        dims = onnx_file.dimensions(self.types[name])
        sizes = tuple(dim for dim in dims or () if isinstance(dim, int))
        return sizes if dims is not None and len(sizes) == len(dims) else None

    def size(self, name: str) -> Size | None:
        shape = self.shape(name)
        if shape is None:
            return None
        data_type = self.types[name].tensor_type.elem_type or TensorProto.FLOAT
        is_float = "float" in helper.tensor_dtype_to_np_dtype(data_type).name
        return Size(math.prod(shape), onnx_weights.width(data_type), is_float)

    def wrap(self, graph: onnx.GraphProto) -> onnx.ModelProto:
        """A model of another graph, with the same operators."""
        opsets = self.proto.opset_import
        # Version 4 lets weights be other than inputs. The oldest that fits suits most runtimes.
        version = max(4, helper.find_min_ir_version_for(opsets, ignore_unknown=True))
        return helper.make_model(graph, opset_imports=opsets, ir_version=version)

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
            [helper.make_value_info(name, self.types[name]) for name in inputs],
            [helper.make_empty_tensor_value_info(name) for name in outputs],
            list(constants),
        )
        return self.wrap(graph)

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
        for node in in_order(graph.node):
            self._add_node(node)

    def _add_constant(self, name: str, value: Any) -> None:
        if isinstance(value, onnx.SparseTensorProto):
            self.sparse[name] = value
            tensor = TensorProto(
                data_type=value.values.data_type,
                dims=value.dims,
                data_location=TensorProto.EXTERNAL,
            )
        elif isinstance(value, TensorProto):
            tensor = onnx_weights.with_shape_data(self.path, value)
        else:
            tensor = numpy_helper.from_array(value)
        tensor.name = name
        self.constants[name] = tensor
        self.types[name] = helper.make_tensor_type_proto(tensor.data_type, tensor.dims)

    def _is_known(self, name: str) -> bool:
        tensor = self.constants.get(name)
        present = tensor is not None and tensor.data_location != TensorProto.EXTERNAL
        return present and math.prod(self.constants[name].dims) <= _SMALL

    def _add_node(self, node: NodeProto) -> None:
        node.domain = "" if node.domain == "ai.onnx" else node.domain
        kind = "" if node.domain else node.op_type
        for name in reads(node):
            if name not in self.types:
                problem = f"reads {name!r}, which nothing makes or which depends on its own result"
                raise self._error(node, f"{problem}; export the model again")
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
            self.evaluated[node.output[0]] = node
        elif kind == "CastLike" and (to := self.types[node.input[1]].tensor_type.elem_type):
            # It reads only the type of its second input, which so need not cross a cut.
            self._add_node(helper.make_node("Cast", node.input[:1], node.output, node.name, to=to))
        else:
            self._check_attributes(node)
            self._infer(node)
            if not self._evaluate(node):
                self.nodes.append(node)

    def _check_attributes(self, node: NodeProto) -> None:
        if heavy := next(filter(is_heavy, nested_nodes(node)), None):
            raise self._error(
                node,
                f"is control flow around a {heavy.op_type}, so its work may depend on the data; "
                "export one path of the model, with its loops unrolled",
            )
        if any(onnx_weights.is_external(tensor) for tensor in onnx_weights.in_attributes(node)):
            raise self._error(
                node, "has an attribute in another file; save it without convert_attribute"
            )

    def _alone(self, node: NodeProto) -> onnx.ModelProto:
        names = reads(node)
        known = [self.constants[name] for name in names if self._is_known(name)]
        others = [name for name in names if not self._is_known(name)]
        return self.part([node], others, filter(None, node.output), known)

    def _is_standard(self, node: NodeProto) -> bool:
        """ONNX Runtime also writes operators of its own, or of later opsets, without a domain."""
        return not node.domain and onnx.defs.has(node.op_type, self.opsets.get("", 0))

    def _infer(self, node: NodeProto) -> None:
        outputs = [name for name in node.output if name]
        self.types |= {name: onnx.TypeProto() for name in outputs}
        if all(self.types[name].ByteSize() for name in reads(node)):
            if self._is_standard(node):
                self.types |= self._standard_types(node)
            elif is_known(node):
                self.types |= onnx_contrib.output_types(self._alone(node), self.types)
        for name in outputs:
            if self.shape(name) is None and node.op_type not in _DATA_DEPENDENT:
                self._take_declared(name)
            if len(self.types[name].tensor_type.shape.dim) > MAX_RANK:  # Gather can double it.
                raise self._error(node, f"makes a tensor of over {MAX_RANK} axes, the limit")
        if node.op_type == "Reshape":
            self._check_reshape(node)

    def _standard_types(self, node: NodeProto) -> dict[str, onnx.TypeProto]:
        is_control_flow = bool(subgraphs(node.attribute))
        if is_control_flow and sum(1 for _ in nested_nodes(node)) > _FEW_NODES:
            return {}
        try:
            # A branch that the data never takes need not fit the shapes.
            model = onnx.shape_inference.infer_shapes(
                self._alone(node), strict_mode=not is_control_flow
            )
        except onnx.shape_inference.InferenceError as error:
            shapes = [self.shape(name) for name in node.input if name]
            reason = str(error).strip().rpartition("] ")[2]
            raise self._misfit(node, f"does not fit inputs of shapes {shapes} ({reason})") from None
        inferred = (*model.graph.output, *model.graph.value_info)
        return {value.name: value.type for value in inferred if value.type.ByteSize()}

    def _take_declared(self, name: str) -> None:
        """Where nothing can be inferred, as after a custom operator, the file may state a shape."""
        declared = self._declared.get(name, onnx.TypeProto())
        dims = onnx_file.dimensions(declared)
        if dims is not None:
            sizes = [self._symbols.get(dim) if isinstance(dim, str) else dim for dim in dims]
            self.types[name] = helper.make_tensor_type_proto(declared.tensor_type.elem_type, sizes)

    def _check_reshape(self, node: NodeProto) -> None:
        """Inference accepts a target that was fixed for another input size."""
        before = self.shape(node.input[0])
        after = self.shape(node.output[0])
        if before is not None and after is not None and math.prod(before) != math.prod(after):
            raise self._misfit(node, f"cannot turn {before} into {after}")

    def _evaluate(self, node: NodeProto) -> bool:
        """Turn a light operation on small constants into constants."""
        outputs = [name for name in node.output if name]
        shapes = [self.shape(name) for name in outputs]
        if (
            not self._is_standard(node)
            or subgraphs(node.attribute)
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
            dtype = helper.tensor_dtype_to_np_dtype(self.types[name].tensor_type.elem_type)
            self._add_constant(name, np.asarray(value, dtype))
            self.evaluated[name] = node
        return True

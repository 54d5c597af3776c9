"""What an ONNX node reads and holds, and the order in which nodes can run."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import onnx
from onnx import NodeProto


def label(node: NodeProto) -> str:
    return (node.name or next(filter(None, node.output), node.op_type)).lstrip("/")


def attribute(node: NodeProto, name: str, default: Any = None) -> Any:
    found = (onnx.helper.get_attribute_value(a) for a in node.attribute if a.name == name)
    return next(found, default)


def subgraphs(attributes: Iterable[onnx.AttributeProto]) -> list[onnx.GraphProto]:
    graphs = []
    for item in attributes:
        if item.HasField("g"):
            graphs.append(item.g)
        graphs += item.graphs
    return graphs


def nested_nodes(node: NodeProto) -> Iterator[NodeProto]:
    """The nodes in a node's branches or body, at any depth."""
    for graph in subgraphs(node.attribute):
        for inner in graph.node:
            yield inner
            yield from nested_nodes(inner)


def reads(node: NodeProto) -> list[str]:
    """The node's inputs, and the tensors that its subgraphs take from around it."""
    names = list(node.input)
    for graph in subgraphs(node.attribute):
        own = {value.name for value in (*graph.input, *graph.initializer)}
        own.update(tensor.values.name for tensor in graph.sparse_initializer)
        own.update(name for inner in graph.node for name in inner.output)
        used = [name for inner in graph.node for name in reads(inner)]
        used += [value.name for value in graph.output]
        names += [name for name in used if name not in own]
    return [name for name in dict.fromkeys(names) if name]


def in_order(nodes: Sequence[NodeProto]) -> list[NodeProto]:
    """The nodes, each after those that it reads from, and otherwise as they were.

    Any that lie on a cycle or after one come last.
    """
    makers = {name: index for index, node in enumerate(nodes) for name in node.output}
    awaited = [{makers[name] for name in reads(node) if name in makers} for node in nodes]
    readers: list[list[int]] = [[] for _ in nodes]
    for index, sources in enumerate(awaited):
        for source in sources:
            readers[source].append(index)
    ready = [index for index, sources in enumerate(awaited) if not sources]
    order = []
    while ready:
        index = heapq.heappop(ready)
        order.append(index)
        for reader in readers[index]:
            awaited[reader].remove(index)
            if not awaited[reader]:
                heapq.heappush(ready, reader)
    order += [index for index, sources in enumerate(awaited) if sources]
    return [nodes[index] for index in order]

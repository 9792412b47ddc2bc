"""Questions about an ONNX graph's structure."""

from collections.abc import Iterator

import onnx


def graphs_within(graph: onnx.GraphProto) -> Iterator[onnx.GraphProto]:
    """The graph, and the bodies of its branches and loops."""
    yield graph
    for node in graph.node:
        for attribute in node.attribute:
            if attribute.HasField("g"):
                yield from graphs_within(attribute.g)


def stored_values(graph: onnx.GraphProto) -> dict[str, onnx.TensorProto]:
    values: dict[str, onnx.TensorProto] = {}
    for each in graphs_within(graph):
        values |= {tensor.name: tensor for tensor in each.initializer}
        for node in each.node:
            if node.op_type == "Constant" and node.attribute[0].name == "value":
                values[node.output[0]] = node.attribute[0].t
    return values


def constant_names(graph: onnx.GraphProto) -> set[str]:
    """The values that depend on no input."""
    names = {"", *stored_values(graph)}  # "" stands for an optional input left out
    for each in graphs_within(graph):
        for node in each.node:
            varies = node.op_type in {"If", "Loop", "Scan"} or node.op_type.startswith("Random")
            if not varies and names.issuperset(node.input):
                names.update(node.output)
    return names

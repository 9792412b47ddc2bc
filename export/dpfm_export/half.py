"""Half precision, written into the graph, which is the only way that TensorRT 11 takes it."""

import onnx
from onnx import TensorProto, helper

from dpfm_export.verify import Arrays, run_on_cpu
from dpfm_export.walk import constant_names

_PREFIX = "half/"


def to_half(model: onnx.ModelProto, feed: Arrays, other: Arrays) -> onnx.ModelProto:
    """A copy whose learned layers over the points multiply in float16.

    The rest stays in float32: sums over points, distances, the mask and all that makes up the
    solve lose too much. `feed` and `other` must differ in every point count.
    """
    layers = _pointwise_layers(model, feed, other)
    nodes: list[onnx.NodeProto] = []
    halved: set[str] = set()
    for node in model.graph.node:
        if node.output[0] not in layers:
            nodes.append(node)
            continue
        for name in node.input:
            if name and name not in halved:
                halved.add(name)
                nodes.append(_cast(name, _PREFIX + name, TensorProto.FLOAT16))
        product = onnx.NodeProto()
        product.CopyFrom(node)
        product.input[:] = [name and _PREFIX + name for name in node.input]
        product.output[0] = _PREFIX + node.output[0]
        halved.add(node.output[0])
        nodes += [product, _cast(product.output[0], node.output[0], TensorProto.FLOAT)]
    return _with_nodes(model, nodes)


def emulated(model: onnx.ModelProto) -> onnx.ModelProto:
    """The same roundings around float32 products, to measure them on the CPU.

    Given float16 products, onnxruntime's CPU provider may drop the casts and so the rounding.
    """
    nodes: list[onnx.NodeProto] = []
    for node in model.graph.node:
        if not node.output[0].startswith(_PREFIX):
            nodes.append(node)
            continue
        name = node.output[0]
        exact = onnx.NodeProto()
        exact.CopyFrom(node)
        exact.name = exact.output[0] = f"{name}/exact"
        if node.op_type == "Cast":
            exact.attribute[0].i = TensorProto.FLOAT
        nodes.append(exact)
        nodes.append(_cast(exact.output[0], f"{name}/rounded", TensorProto.FLOAT16))
        nodes.append(_cast(f"{name}/rounded", name, TensorProto.FLOAT))
    return _with_nodes(model, nodes)


def _pointwise_layers(model: onnx.ModelProto, feed: Arrays, other: Arrays) -> set[str]:
    """The outputs of float32 products with weights, whose size follows a point count."""
    constants = constant_names(model.graph)
    names = [
        node.output[0]
        for node in model.graph.node
        if node.op_type in {"Gemm", "MatMul"} and node.input[1] in constants
    ]
    if not names:
        return set()
    probe = _with_nodes(model, list(model.graph.node))
    shown = {each.name for each in model.graph.output}
    probe.graph.output.extend(onnx.ValueInfoProto(name=n) for n in names if n not in shown)
    first, second = (run_on_cpu(probe, each, names) for each in (feed, other))
    return {
        name
        for name in names
        if first[name].shape != second[name].shape and first[name].dtype == "float32"
    }


def _cast(source: str, result: str, kind: int) -> onnx.NodeProto:
    return helper.make_node("Cast", [source], [result], f"cast/{result}", to=kind)


def _with_nodes(model: onnx.ModelProto, nodes: list[onnx.NodeProto]) -> onnx.ModelProto:
    copy = onnx.ModelProto()
    copy.CopyFrom(model)
    del copy.graph.node[:]
    copy.graph.node.extend(nodes)
    return copy

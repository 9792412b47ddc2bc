"""The source of the graphs in dpfm_core/gpu. `python -m dpfm_export.search` writes them again."""

import onnx
from onnx import TensorProto, helper

from dpfm_core.gpu import search
from dpfm_core.storage.files import atomic_file

_OPSET = 11  # onnxruntime has long had CUDA kernels for all of these at this version


def search_graph() -> onnx.ModelProto:
    """For each query, the argmax and max over the points of q.p - |p|^2 / 2."""
    index, score = search.OUTPUTS
    nodes = [
        helper.make_node("Transpose", ["points"], ["columns"], perm=[1, 0]),
        helper.make_node("MatMul", ["queries", "columns"], ["products"]),
        helper.make_node("Mul", ["columns", "columns"], ["squares"]),
        helper.make_node("ReduceSum", ["squares"], ["norms"], axes=[0]),
        helper.make_node("Mul", ["norms", "half"], ["halves"]),
        helper.make_node("Sub", ["products", "halves"], ["scores"]),
        helper.make_node("ArgMax", ["scores"], [index], axis=1, keepdims=0),
        helper.make_node("ReduceMax", ["scores"], [score], axes=[1], keepdims=0),
    ]
    real, described = TensorProto.FLOAT, helper.make_tensor_value_info
    graph = helper.make_graph(
        nodes,
        "search",
        [described("queries", real, ["q", "d"]), described("points", real, ["p", "d"])],
        [described(index, TensorProto.INT64, ["q"]), described(score, real, ["q"])],
        [helper.make_tensor("half", real, [], [0.5])],
    )
    return helper.make_model(graph, ir_version=7, opset_imports=[helper.make_opsetid("", _OPSET)])


def copy_graph() -> onnx.ModelProto:
    words, copy = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["n"]) for name in ("words", "copy")
    )
    nodes = [helper.make_node("Identity", [words.name], [copy.name])]
    graph = helper.make_graph(nodes, "copy", [words], [copy])
    return helper.make_model(graph, ir_version=7, opset_imports=[helper.make_opsetid("", _OPSET)])


if __name__ == "__main__":
    for path, made in (search.GRAPH, search_graph()), (search.COPY, copy_graph()):
        with atomic_file(path) as stream:
            stream.write(made.SerializeToString())

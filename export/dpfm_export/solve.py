"""The functional map's linear solve, from slices and products that any ONNX runtime has."""

import numpy as np
import onnx
from onnx import helper, numpy_helper

from dpfm_core.network.fmap import SOLVE_OPERATOR

_DOMAIN = SOLVE_OPERATOR.partition("::")[0]


def expand_solves(model: onnx.ModelProto) -> None:
    """Replace each placeholder by standard operators."""
    nodes: list[onnx.NodeProto] = []
    for node in model.graph.node:
        nodes += _gauss_jordan(node, model.graph) if node.domain == _DOMAIN else [node]
    del model.graph.node[:]
    model.graph.node.extend(nodes)
    for opset in [each for each in model.opset_import if each.domain == _DOMAIN]:
        model.opset_import.remove(opset)


def _gauss_jordan(placeholder: onnx.NodeProto, graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """Solves (b, k, k) x = (b, k), keeping every pivot above the third input.

    Positive definite systems need no pivoting. Each step drops the column it clears and moves its
    row to the bottom, so the next pivot is always the first entry.
    """
    systems, right, least_pivot = placeholder.input
    prefix = f"solve/{placeholder.output[0]}"
    nodes: list[onnx.NodeProto] = []

    def add(operator: str, *inputs: str, **attributes: object) -> str:
        name = f"{prefix}/{len(nodes)}"
        nodes.append(helper.make_node(operator, inputs, [name], name, **attributes))  # type: ignore[arg-type]
        return name

    def constant(*values: int) -> str:
        name = f"{prefix}/{values}"
        if all(each.name != name for each in graph.initializer):
            graph.initializer.append(numpy_helper.from_array(np.array(values, np.int64), name))
        return name

    def part(matrix: str, rows: tuple[int, int], columns: tuple[int, int]) -> str:
        starts, ends = zip(rows, columns, strict=True)
        return add("Slice", matrix, constant(*starts), constant(*ends), constant(0, 1))

    size = helper.get_node_attr_value(placeholder, "size")
    first, rest = (0, 1), (1, size + 1)
    work = add("Concat", systems, add("Unsqueeze", right, constant(2)), axis=2)
    work = add("Transpose", work, perm=[1, 2, 0])  # batch last, so that the slices are contiguous
    for _ in range(size):
        pivot = add("Max", part(work, first, first), least_pivot)
        row = add("Div", part(work, first, rest), pivot)
        others = add("Sub", part(work, rest, rest), add("Mul", part(work, rest, first), row))
        work = add("Concat", others, row, axis=0)
    add("Transpose", add("Squeeze", work, constant(1)), perm=[1, 0])
    nodes[-1].output[0] = placeholder.output[0]
    return nodes

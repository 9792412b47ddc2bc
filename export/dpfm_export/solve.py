"""The functional map's linear solve, from slices and products that any ONNX runtime has."""

from functools import partial

import numpy as np
import onnx
from onnx import helper, numpy_helper

from dpfm_core.network.fmap import SOLVE_OPERATOR

_DOMAIN = SOLVE_OPERATOR.partition("::")[0]
_MOST_SQUARED = 24  # squaring needs few nodes, but its arithmetic grows with the fourth power of k
_SQUARINGS = 24  # float32's digits: more terms would only sum rounding errors


def expand_solves(model: onnx.ModelProto) -> None:
    """Replace each placeholder, which solves (k, k, k) x = (k, k), by standard operators."""
    nodes: list[onnx.NodeProto] = []
    for node in model.graph.node:
        nodes += _Solve(node, model.graph).nodes if node.domain == _DOMAIN else [node]
    del model.graph.node[:]
    model.graph.node.extend(nodes)
    for opset in [each for each in model.opset_import if each.domain == _DOMAIN]:
        model.opset_import.remove(opset)


class _Solve:
    def __init__(self, placeholder: onnx.NodeProto, graph: onnx.GraphProto) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self._graph, self._prefix = graph, f"solve/{placeholder.output[0]}"
        systems, right, least_pivot = placeholder.input
        size = helper.get_node_attr_value(placeholder, "size")
        column = self._add("Unsqueeze", right, self._indices(2))
        if size <= _MOST_SQUARED:
            self._by_squaring(systems, column, size)
        else:
            self._by_elimination(systems, column, least_pivot, size)
        self.nodes[-1].output[0] = placeholder.output[0]

    def _add(self, operator: str, *inputs: str, **attributes: object) -> str:
        name = f"{self._prefix}/{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], name, **attributes))  # type: ignore[arg-type]
        return name

    def _constant(self, label: object, values: np.ndarray) -> str:
        name = f"{self._prefix}/{label}"
        if all(each.name != name for each in self._graph.initializer):
            self._graph.initializer.append(numpy_helper.from_array(values, name))
        return name

    def _indices(self, *values: int) -> str:
        return self._constant(values, np.array(values, np.int64))

    def _part(self, array: str, first: tuple[int, int], second: tuple[int, int], axis: int) -> str:
        """A range along `axis`, and one along the next."""
        starts, ends = (self._indices(*each) for each in zip(first, second, strict=True))
        return self._add("Slice", array, starts, ends, self._indices(axis, axis + 1))

    def _by_squaring(self, systems: str, column: str, size: int) -> None:
        """With E = I - A, x is the series b + E b + E^2 b + ..., and squaring [[E, b], [0, 1]]
        doubles its terms. A is first scaled to a unit diagonal, then to a norm of at most 1."""
        add, indices = self._add, self._indices
        identity = self._constant("identity", np.eye(size, dtype=np.float32))
        roots = add("Sqrt", add("ReduceSum", add("Mul", systems, identity), indices(2)))
        even = add("Div", systems, add("Mul", roots, add("Transpose", roots, perm=[0, 2, 1])))
        top = add("Concat", add("Neg", even), add("Div", column, roots), axis=2)
        top = add("Div", top, add("ReduceL2", even, indices(1, 2)))
        padding = self._constant("padding", np.eye(size + 1, size, dtype=np.float32))
        whole = self._constant("whole identity", np.eye(size + 1, dtype=np.float32))
        power = add("Add", add("MatMul", padding, top), whole)
        for _ in range(_SQUARINGS):
            power = add("MatMul", power, power)
        solution = add("Div", self._part(power, (0, size), (size, size + 1), 1), roots)
        add("Squeeze", solution, indices(2))

    def _by_elimination(self, systems: str, column: str, least_pivot: str, size: int) -> None:
        """Gauss-Jordan; positive definite systems need no pivoting. Each step drops the column it
        clears and moves its row to the bottom, so the next pivot is always the first entry."""
        add, part, first, rest = self._add, partial(self._part, axis=0), (0, 1), (1, size + 1)
        work = add("Concat", systems, column, axis=2)
        work = add("Transpose", work, perm=[1, 2, 0])  # systems last, so that slices are contiguous
        for _ in range(size):
            pivot = add("Max", part(work, first, first), least_pivot)
            row = add("Div", part(work, first, rest), pivot)
            others = add("Sub", part(work, rest, rest), add("Mul", part(work, rest, first), row))
            work = add("Concat", others, row, axis=0)
        add("Transpose", add("Squeeze", work, self._indices(1)), perm=[1, 0])

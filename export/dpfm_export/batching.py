"""Giving a graph of fixed sizes a leading batch axis, one operator at a time.

Tracing with a free batch size would need every plugin to be written for it, and leaves
arithmetic on sizes in the graph, which a CUDA graph cannot hold.
"""

from collections.abc import Sequence

import numpy as np
import onnx
from onnx import helper, numpy_helper

from dpfm_core.errors import DpfmError
from dpfm_core.storage.bundle import BATCH_AXIS
from dpfm_export.walk import constant_names, stored_values

_POINTWISE = {
    *("Abs", "Add", "And", "Cast", "Ceil", "Clip", "Cos", "Div", "Elu", "Equal", "Erf", "Exp"),
    *("Floor", "Greater", "GreaterOrEqual", "Identity", "IsNaN", "LeakyRelu", "Less"),
    *("LessOrEqual", "Log", "Max", "Min", "Mul", "Neg", "Not", "Or", "Pow", "Reciprocal", "Relu"),
    *("Round", "Sigmoid", "Sign", "Sin", "Softplus", "Sqrt", "Sub", "Tanh", "Where", "Xor"),
}
_RESHAPING = {"Flatten", "Reshape", "Squeeze", "Unsqueeze"}
# With the default of their `axis`. The first kind has data in its first input, the second in all.
_ALONG_AXIS = {"ArgMax": 0, "ArgMin": 0, "Split": 0, "TopK": -1}
_ALONG_AXIS |= {"LayerNormalization": -1, "LogSoftmax": -1, "Softmax": -1}
_JOINING = {"Concat": 0, "GatherElements": 0}


def batched(model: onnx.ModelProto) -> onnx.ModelProto:
    """Raises `DpfmError` on an operator that has no rule here."""
    result = onnx.shape_inference.infer_shapes(model, data_prop=True)
    _name_constant_outputs(result.graph)
    graph, writer = result.graph, _Writer(result.graph)
    for node in graph.node:
        writer.rewrite(node)
    del graph.node[:], graph.value_info[:]
    graph.node.extend(writer.nodes)
    used = {name for node in graph.node for name in node.input}
    tensors = [each for each in [*graph.initializer, *writer.tensors] if each.name in used]
    del graph.initializer[:]
    graph.initializer.extend(tensors)
    for value in [*graph.input, *graph.output]:
        kind, sizes = value.type.tensor_type.elem_type, writer.sizes(value.name)
        value.CopyFrom(helper.make_tensor_value_info(value.name, kind, [BATCH_AXIS, *sizes]))
    return result


def _name_constant_outputs(graph: onnx.GraphProto) -> None:
    """Each is made by a node of its own, which can then repeat it."""
    for name in sorted(constant_names(graph) & {each.name for each in graph.output}):
        single = f"{name}/single"
        for names in [part for node in graph.node for part in (node.input, node.output)]:
            names[:] = [single if each == name else each for each in names]
        for tensor in graph.initializer:
            tensor.name = single if tensor.name == name else tensor.name
        graph.node.append(helper.make_node("Identity", [single], [name]))


class _Writer:
    """Values keep their names. Those that depend on an input gain the axis; constants do not."""

    def __init__(self, graph: onnx.GraphProto) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.tensors: list[onnx.TensorProto] = []
        self._constants, self._stored = constant_names(graph), stored_values(graph)
        self._outputs = {each.name for each in graph.output}
        self._any_input = graph.input[0].name
        self._sizes = {name: list(tensor.dims) for name, tensor in self._stored.items()}
        for value in [*graph.input, *graph.value_info, *graph.output]:
            shape = value.type.tensor_type.shape
            if value.type.tensor_type.HasField("shape") and all(d.dim_value for d in shape.dim):
                self._sizes[value.name] = [each.dim_value for each in shape.dim]

    def sizes(self, name: str) -> list[int]:
        if name not in self._sizes:
            raise DpfmError("a size in it depends on the values")
        return self._sizes[name]

    def _add(self, operator: str, *inputs: str, **attributes: object) -> str:
        name = f"batch/{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], name, **attributes))  # type: ignore[arg-type]
        return name

    def _constant(self, values: np.ndarray | Sequence[int]) -> str:
        array = values if isinstance(values, np.ndarray) else np.array(values, np.int64)
        self.tensors.append(numpy_helper.from_array(array, f"batch/constant{len(self.tensors)}"))
        return self.tensors[-1].name

    def _reshaped(self, name: str, sizes: Sequence[int]) -> str:
        return self._add("Reshape", name, self._constant([0, *sizes]))  # 0 keeps that axis

    def _of_rank(self, name: str, rank: int) -> str:
        """So that broadcasting lines the batch axes up."""
        if name in self._constants or len(sizes := self.sizes(name)) == rank:
            return name
        return self._reshaped(name, [1] * (rank - len(sizes)) + sizes)

    def _repeated(self, name: str) -> str:
        if name not in self._constants:
            return name
        count = self._add("Shape", self._any_input, end=1)
        sizes = self._add("Concat", count, self._constant(self.sizes(name)), axis=0)
        return self._add("Expand", name, sizes)

    def _axes(self, node: onnx.NodeProto, place: int, default: int) -> str:
        """An input that lists axes, or else the first `default` of them, each moved on by one."""
        name = node.input[place] if place < len(node.input) else ""
        if name and name not in self._stored:
            raise DpfmError(f"its {node.op_type} has computed axes")
        axes = numpy_helper.to_array(self._stored[name]) if name else np.arange(default)
        return self._constant(np.asarray(axes + (axes >= 0)))

    def rewrite(self, node: onnx.NodeProto) -> None:
        if node.output[0] not in self._constants:
            self._rule(node, {a.name: helper.get_attribute_value(a) for a in node.attribute})
        elif node.output[0] in self._outputs:
            self._sizes[node.input[0]] = self.sizes(node.output[0])
            self._repeated(node.input[0])
        else:
            self.nodes.append(onnx.NodeProto.FromString(node.SerializeToString()))
        self.nodes[-1].output[:] = node.output

    def _rule(self, node: onnx.NodeProto, options: dict) -> None:
        kind, (first, *others) = node.op_type, node.input
        rank, alone = len(self.sizes(node.output[0])), self._constants.issuperset(others)
        if kind in _POINTWISE and (alone or kind != "Clip"):
            self._add(kind, *(self._of_rank(each, rank) for each in node.input), **options)
        elif kind in _RESHAPING:
            self._reshaped(first, self.sizes(node.output[0]))
        elif kind == "Expand":
            sizes = self._constant([1, *self.sizes(node.output[0])])
            self._add(kind, self._of_rank(first, rank), sizes)
        elif kind == "Transpose":
            self._add(
                kind, first, perm=[0, *(1 + a for a in options.get("perm", range(rank)[::-1]))]
            )
        elif (kind in _ALONG_AXIS and alone) or kind in _JOINING:
            axis = options.get("axis", (_ALONG_AXIS | _JOINING)[kind])
            inputs = node.input if kind in _ALONG_AXIS else list(map(self._repeated, node.input))
            self._add(kind, *inputs, **options | {"axis": axis + (axis >= 0)})
        elif (kind.startswith("Reduce") or kind == "CumSum") and self.sizes(first):
            self._add(kind, first, self._axes(node, 1, len(self.sizes(first))), **options)
        elif kind == "Slice" and alone:
            axes = self._axes(node, 3, self.sizes(others[0])[0])
            self._add(kind, first, *others[:2], axes, *others[3:])
        elif kind == "Gather":
            self._gather(first, others[0], options.get("axis", 0) % len(self.sizes(first)))
        elif kind == "GatherND":
            inputs = list(map(self._repeated, node.input))
            self._add(kind, *inputs, batch_dims=options.get("batch_dims", 0) + 1)
        elif kind == "MatMul":
            self._product(first, others[0], self.sizes(node.output[0]))
        elif kind == "Gemm" and options.get("alpha", 1) == options.get("beta", 1) == 1:
            left = self._transposed(first) if options.get("transA") else first
            right = self._transposed(others[0]) if options.get("transB") else others[0]
            product = self._add("MatMul", left, right)
            if any(others[1:]):
                self._add("Add", product, self._of_rank(others[1], 2))
        else:
            raise DpfmError(f"its {kind} cannot be given a batch axis")

    def _transposed(self, name: str) -> str:
        if name in self._stored:
            return self._constant(np.ascontiguousarray(numpy_helper.to_array(self._stored[name]).T))
        return self._add("Transpose", name, perm=[1, 0] if name in self._constants else [0, 2, 1])

    def _gather(self, values: str, indices: str, axis: int) -> None:
        if indices in self._constants:
            self._add("Gather", values, indices, axis=axis + 1)
        elif axis:
            raise DpfmError("it gathers along another axis than the first")
        elif values in self._constants:
            self._add("Gather", values, indices)
        else:
            column = self._reshaped(indices, [*self.sizes(indices), 1])
            self._add("GatherND", values, column, batch_dims=1)

    def _product(self, left: str, right: str, result: Sequence[int]) -> None:
        """Vectors become a row and a column first, or the batch would pass for a matrix's side."""
        left_sizes, right_sizes = self.sizes(left), self.sizes(right)
        rank = max(len(left_sizes), len(right_sizes), 2)
        if len(right_sizes) == 1 and right not in self._constants:
            right = self._reshaped(right, [1] * (rank - 2) + [*right_sizes, 1])
        else:
            right = self._of_rank(right, rank)
        product = self._add("MatMul", self._of_rank(left, rank), right)
        if 1 in (len(left_sizes), len(right_sizes)):
            self._reshaped(product, result)

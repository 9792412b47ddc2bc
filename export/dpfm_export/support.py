"""Checking a graph against what TensorRT documents that it parses."""

from collections.abc import Iterator
from typing import Any

import onnx
from onnx import TensorProto, helper, numpy_helper

from dpfm_core.gpu import operators
from dpfm_export.walk import constant_names, graphs_within, stored_values

_FLOATS = {TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.BFLOAT16}
_NUMBERS = _FLOATS | {TensorProto.INT32, TensorProto.INT64}
_TYPES = _NUMBERS | {TensorProto.BOOL}  # float64 is parsed, but quietly becomes float32
_MOST_TOP_K = 3839
_ONE_OUTPUT = {"BatchNormalization", "LayerNormalization", "MaxPool"}
# The operators whose second input, such as the axes, must be known when the engine is built.
_FIXED_SECOND_INPUT = {"CumSum", "OneHot", "Squeeze", "Unsqueeze"} | {
    name for name in operators.SUPPORTED if name.startswith("Reduce")
}
_RESIZE_RULES = "half_pixel", "pytorch_half_pixel", "asymmetric", "align_corners"
_ALLOWED_VALUES: dict[tuple[str, str], tuple[Any, ...]] = {
    ("AveragePool", "dilations"): (1,),
    ("BatchNormalization", "training_mode"): (0,),
    ("Constant", "sparse_value"): (),
    ("Constant", "value_string"): (),
    ("Constant", "value_strings"): (),
    ("LpNormalization", "p"): (1, 2),
    ("LpPool", "dilations"): (1,),
    ("LpPool", "p"): (1, 2),
    ("LSTM", "input_forget"): (0,),
    ("LSTM", "layout"): (0,),
    ("MaxPool", "dilations"): (1,),
    ("Resize", "antialias"): (0,),
    ("Resize", "coordinate_transformation_mode"): _RESIZE_RULES,
    ("Resize", "keep_aspect_ratio_policy"): ("stretch",),
    ("Resize", "mode"): ("nearest", "linear"),
    ("ScatterND", "reduction"): ("none",),
    ("TopK", "sorted"): (1,),
}


def unsupported(model: onnx.ModelProto) -> list[str]:
    """In words, each thing in the graph that TensorRT lacks."""
    problems = {
        f"opset {each.version}"
        for each in model.opset_import
        if not each.domain and each.version not in operators.OPSETS
    }
    graph = onnx.shape_inference.infer_shapes(model).graph
    stored, constants = stored_values(graph), constant_names(graph)
    types = {name: tensor.data_type for name, tensor in stored.items()}
    for each in graphs_within(graph):
        values = [*each.input, *each.value_info, *each.output]
        types |= {value.name: value.type.tensor_type.elem_type for value in values}
        for node in each.node:
            if node.domain or node.op_type not in operators.SUPPORTED:
                problems.add(f"{node.domain}.{node.op_type}".lstrip("."))
                continue
            problems.update(_type_problems(node, types), _attribute_problems(node))
            problems.update(_input_problems(node, stored, constants))
    return sorted(problems)


def _type_problems(node: onnx.NodeProto, types: dict[str, int]) -> Iterator[str]:
    if node.op_type in operators.FOR_FLOATS:
        allowed = _FLOATS
    else:
        allowed = _NUMBERS if node.op_type in operators.FOR_NUMBERS else _TYPES
    for names, valid in [(node.input[:1], allowed), (node.output, _TYPES)]:
        for name in names:
            if types.get(name) and types[name] not in valid:
                yield f"{node.op_type} on {TensorProto.DataType.Name(types[name]).lower()}"


def _attribute_problems(node: onnx.NodeProto) -> Iterator[str]:
    for attribute in node.attribute:
        allowed = _ALLOWED_VALUES.get((node.op_type, attribute.name))
        if allowed is None:
            continue
        value = helper.get_attribute_value(attribute)
        for each in value if isinstance(value, list) else [value]:
            each = each.decode() if isinstance(each, bytes) else each
            if each not in allowed:
                yield f"{node.op_type} with {attribute.name}" + (f"={each}" if allowed else "")
    if node.op_type in _ONE_OUTPUT and any(node.output[1:]):
        yield f"{node.op_type} with several outputs"


def _input_problems(
    node: onnx.NodeProto, stored: dict[str, TensorProto], constants: set[str]
) -> Iterator[str]:
    second = node.input[1] if len(node.input) > 1 else ""
    if node.op_type in _FIXED_SECOND_INPUT and second not in constants:
        yield f"{node.op_type} with a second input that is not constant"
    if node.op_type == "Slice" and not constants.issuperset(node.input[3:4]):
        yield "Slice with axes that are not constant"
    if node.op_type == "TopK" and (
        second not in stored or numpy_helper.to_array(stored[second]).max() > _MOST_TOP_K
    ):
        yield f"TopK with a k that may exceed {_MOST_TOP_K}"

"""Comparing an exported graph with PyTorch."""

from collections.abc import Mapping, Sequence

import numpy as np
import onnx
import onnxruntime
from torch import Tensor

from dpfm_core.errors import DpfmError, first_line

TOLERANCE = 2e-3  # relative, in the Frobenius norm
Arrays = Mapping[str, np.ndarray]


def as_arrays(tensors: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: tensor.numpy() for name, tensor in tensors.items()}


def run_on_cpu(graph: onnx.ModelProto, feed: Arrays, outputs: Sequence[str]) -> Arrays:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    arrays = {each.name: feed[each.name] for each in graph.graph.input}
    try:
        session = onnxruntime.InferenceSession(
            graph.SerializeToString(), options, ["CPUExecutionProvider"]
        )
        return dict(zip(outputs, session.run(list(outputs), arrays), strict=True))
    except Exception as error:  # onnxruntime's errors share no base class
        raise DpfmError(f"the graph does not run on other shapes: {first_line(error)}") from error


def compare(
    graph: onnx.ModelProto,
    feed: Mapping[str, Tensor],
    expected: Mapping[str, Tensor],
    tolerances: Mapping[str, float] | None = None,
) -> float:
    found = run_on_cpu(graph, as_arrays(feed), list(expected))
    return largest_difference(found, as_arrays(expected), "ONNX", tolerances or {})


def largest_difference(
    found: Arrays, expected: Arrays, form: str, tolerances: Mapping[str, float]
) -> float:
    """The largest relative difference of any output. Raises if one is beyond its tolerance."""
    largest = 0.0
    for name, wanted in expected.items():
        actual = found[name]
        if actual.shape != wanted.shape:
            raise DpfmError(
                f"{name} has shape {actual.shape} in {form} but {wanted.shape} in PyTorch"
            )
        difference = float(np.linalg.norm(actual - wanted) / (np.linalg.norm(wanted) + 1e-20))
        if not difference <= tolerances.get(name, TOLERANCE):
            raise DpfmError(
                f"{name} differs between {form} and PyTorch by {difference:.1e} (relative)"
            )
        largest = max(largest, difference)
    return largest

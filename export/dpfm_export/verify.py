"""Comparing an exported graph with PyTorch."""

from collections.abc import Mapping

import numpy as np
import onnx
import onnxruntime
from torch import Tensor

from dpfm_core.errors import DpfmError, first_line

TOLERANCE = 2e-3  # relative, in the Frobenius norm


def compare(
    graph: onnx.ModelProto,
    feed: Mapping[str, Tensor],
    expected: Mapping[str, Tensor],
    tolerances: Mapping[str, float] | None = None,
) -> float:
    """The largest relative difference of any output. Raises if one is beyond its tolerance."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    arrays = {each.name: feed[each.name].numpy() for each in graph.graph.input}
    try:
        session = onnxruntime.InferenceSession(
            graph.SerializeToString(), options, ["CPUExecutionProvider"]
        )
        found = session.run(list(expected), arrays)
    except Exception as error:  # onnxruntime's errors share no base class
        raise DpfmError(f"the graph does not run on other shapes: {first_line(error)}") from error
    largest = 0.0
    for (name, tensor), actual in zip(expected.items(), found, strict=True):
        wanted = tensor.numpy()
        if actual.shape != wanted.shape:
            raise DpfmError(f"{name} has shape {actual.shape} in ONNX but {wanted.shape} in PyTorch")
        difference = float(np.linalg.norm(actual - wanted) / (np.linalg.norm(wanted) + 1e-20))
        if not difference <= (tolerances or {}).get(name, TOLERANCE):
            raise DpfmError(f"{name} differs between ONNX and PyTorch by {difference:.1e} (relative)")
        largest = max(largest, difference)
    return largest

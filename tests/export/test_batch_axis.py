"""A graph with a batch axis against the same graph run on each row."""

import numpy as np
import onnx
import pytest

from dpfm_core import DpfmError
from dpfm_export.batching import batched
from dpfm_export.verify import run_on_cpu

# Every size equals the batch's, so that a misplaced axis still runs, and gives wrong numbers.
START = """<ir_version: 10, opset_import: ["": 18]>
g (float s, float[3] v, float[3,3] m, float[3,3,3] t, int64[3] i, int64[3,3] j) => (y)
<float[3] cv = {1,-2,3}, float[3,3] cm = {1,2,3,4,5,7,8,9,0}, int64 one = {1}, int64[1] a0 = {0},
 int64[1] a1 = {1}, int64[1] a3 = {3}, int64[2] wide = {3,3}, int64[1] nine = {9}>"""
BODIES = [
    *(f"y = MatMul({a}, {b})" for a in ("v", "m", "t", "cv", "cm") for b in ("v", "m", "t")),
    *(f"y = MatMul({a}, {b})" for a in ("v", "m", "t") for b in ("cv", "cm")),
    *(f"y = Sub({a}, {b})" for a in ("s", "v", "cm") for b in ("s", "m", "t")),
    "y = Gemm<transB=1>(m, cm, cv)",
    "y = Gemm<transA=1>(m, m, v)",
    "y = Gather(m, j)",
    "y = Gather(cm, i)",
    "y = Gather<axis=-1>(t, one)",
    "k = Unsqueeze(i, a1) y = GatherND(m, k)",
    "y = GatherElements<axis=1>(cm, j)",
    "y = Concat<axis=0>(m, cm)",
    "y = Transpose(t)",
    "y = Neg(cm)",
    "y = Softmax<axis=0>(m)",
    "y = ArgMax<keepdims=0>(m)",
    "y = ReduceSum<keepdims=0>(m)",
    "y = ReduceMax(m, a0)",
    "y = CumSum(m, one)",
    "y = Slice(m, a1, a3)",
    "y = Expand(v, wide)",
    "y = Reshape(m, nine)",
    "x, y = Split<num_outputs=2>(m)",
    "y = LayerNormalization(m, cv)",
]


def parsed(body):
    return onnx.parser.parse_model(f"{START} {{ {body} }}")


@pytest.mark.parametrize("body", BODIES)
def test_rows_are_independent(body):
    rng = np.random.default_rng(0)
    feed = {name: rng.normal(size=(3,) * rank).astype("f") for rank, name in enumerate("svmt", 1)}
    feed |= {"i": rng.integers(3, size=(3, 3)), "j": rng.integers(3, size=(3, 3, 3))}
    model = onnx.shape_inference.infer_shapes(parsed(body))
    rows = [run_on_cpu(model, {k: v[row, ...] for k, v in feed.items()}, ["y"]) for row in range(3)]
    found = run_on_cpu(batched(model), feed, ["y"])["y"]
    assert found.shape == (3, *rows[0]["y"].shape)
    np.testing.assert_allclose(found, [each["y"] for each in rows], atol=1e-5)


@pytest.mark.parametrize("body", ["y = Trilu(m)", "y = NonZero(v)", "y = Gather<axis=1>(m, i)"])
def test_what_has_no_rule_is_refused(body):
    with pytest.raises(DpfmError):
        batched(parsed(body))

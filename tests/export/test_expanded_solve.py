"""The solve as ONNX operators, against NumPy's dense solver in float64."""

from functools import cache

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper

from dpfm_export.solve import expand_solves
from dpfm_export.support import unsupported

EPSILON = np.finfo(np.float32).eps


def expanded(size):
    node = helper.make_node("Solve", ["systems", "right", "ridge"], ["x"], domain="dpfm", size=size)
    shapes = {"systems": [size] * 3, "right": [size] * 2, "ridge": [], "x": [size] * 2}
    *inputs, output = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)
        for name, shape in shapes.items()
    )
    opsets = [helper.make_opsetid("", 18), helper.make_opsetid("dpfm", 1)]
    graph = helper.make_graph([node], "solve", inputs, [output])
    model = helper.make_model(graph, ir_version=10, opset_imports=opsets)
    expand_solves(model)
    onnx.checker.check_model(model, full_check=True)
    assert unsupported(model) == []
    assert all(each.name.startswith("solve/") for each in model.graph.node)
    return model


@cache
def solver(size):
    content = expanded(size).SerializeToString()
    return onnxruntime.InferenceSession(content, None, ["CPUExecutionProvider"])


def solve(systems, right, ridge):
    feed = {"systems": systems, "right": right, "ridge": ridge}
    feed = {name: np.asarray(value, np.float32) for name, value in feed.items()}
    return solver(len(right)).run(["x"], feed)[0].astype(float)


def fmap_problem(source, target, penalty):
    gram = target @ target.T
    ridge = 1e-7 * gram.diagonal().max() + 1e-20
    return gram + (penalty + ridge)[:, None, :] * np.eye(len(gram)), source @ target.T, ridge


@pytest.mark.parametrize("size", [2, 6, 20, 30])
@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_the_error_is_what_float32_allows(size, condition, scale):
    rng = np.random.default_rng(size)
    bases = np.linalg.qr(rng.normal(size=(size, size, size)))[0]
    spectrum = scale * np.geomspace(1, 1 / condition, size)
    systems = ((bases * spectrum) @ bases.mT).astype(np.float32).astype(float)
    right = (scale * rng.normal(size=(size, size))).astype(np.float32).astype(float)
    truth = np.linalg.solve(systems, right[..., None])[..., 0]
    errors = np.linalg.norm(solve(systems, right, 1e-8 * scale) - truth, axis=1)
    assert (errors <= 3 * EPSILON * condition * np.linalg.norm(truth, axis=1)).all()


@pytest.mark.parametrize("rank", [1, 4, 20])
def test_a_mask_settles_rank_deficient_features(rank):
    rng = np.random.default_rng(rank)
    source, target = rng.normal(size=(2, 30, rank))
    systems, right, ridge = fmap_problem(source, target, rng.uniform(0.05, 1, (30, 30)))
    truth = np.linalg.solve(systems, right[..., None])[..., 0]
    assert np.linalg.norm(solve(systems, right, ridge) - truth) < 1e-3 * np.linalg.norm(truth)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("size", "rank"), [(6, 1), (6, 3), (20, 1), (20, 12), (30, 1), (30, 8), (30, 16), (50, 16)]
)
def test_without_a_mask_rank_deficient_features_are_still_fitted(size, rank, seed):
    # The map is not unique here, but what it does to the features is.
    source, target = np.random.default_rng(seed).normal(size=(2, size, rank))
    found = solve(*fmap_problem(source, target, np.zeros((size, size))))
    assert np.linalg.norm(found @ target - source) < 1e-2 * np.linalg.norm(source)


def test_a_small_map_takes_few_nodes():
    assert len(expanded(20).graph.node) < 185 / 4  # elimination takes 185


def test_zero_features_give_a_zero_map():
    nothing = np.zeros((6, 6))
    assert not solve(*fmap_problem(nothing, nothing, nothing)).any()

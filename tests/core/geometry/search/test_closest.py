"""The tree's boxes are single precision, but its answers are those of trying everything."""

import numpy as np
import pytest

from dpfm_core.data.examples import sphere
from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import unit
from dpfm_core.geometry.search.closest import ClosestPoints

FRAMES = [(1, 0), (1e-12, 0), (1e12, 0), (1e-3, 5_412_345)]  # a unit and an offset


@pytest.mark.parametrize("count", [1, 8, 9, 64, 65, 700])
@pytest.mark.parametrize(("size", "offset"), FRAMES)
def test_oriented_points_agree_with_all_pairs(count, size, offset):
    rng = np.random.default_rng(count)
    points, queries = (size * rng.normal(size=(n, 3)) + offset for n in (count, 200))
    points[: count // 3, 0] = points[0, 0]  # many equal coordinates
    points[count // 2 :: count] += 1e9 * size * (count > 1)  # and a far stray
    normals, facing = (unit(rng.normal(size=(n, 3))) for n in (count, 200))
    for turn in (0, size / 2):
        costs = ((queries[:, None] - points) ** 2).sum(axis=2)
        costs += turn**2 * ((facing[:, None] - normals) ** 2).sum(axis=2)
        found = kernels.OrientedPoints(points, normals).closest(queries, facing, turn)
        np.testing.assert_allclose(costs[np.arange(200), found], costs.min(axis=1), rtol=1e-6)


@pytest.mark.parametrize(("size", "offset"), FRAMES)
def test_triangles_are_found_and_block_in_any_frame(size, offset):
    ball, rng = sphere(700), np.random.default_rng(0)
    centres = ball.vertices[ball.faces].mean(axis=1)
    tree = ClosestPoints(size * ball.vertices + offset, ball.faces)
    assert tree(size * centres + offset)[0].tolist() == list(range(len(centres)))
    ends = size * centres * rng.choice([0.9, 1.1], (len(centres), 1))
    outside = np.linalg.norm(ends, axis=1) > size
    np.testing.assert_array_equal(tree.blocked(0 * ends + offset, ends + offset), outside)


def test_a_query_that_is_not_finite_still_gets_a_point():
    points = np.random.default_rng(0).normal(size=(20, 3))
    queries = np.array([[np.nan, 0, 0], [-np.nan] * 3, [np.inf, 0, 0], [1e300, 0, 0]])
    found = kernels.OrientedPoints(points, points).closest(queries, queries, 1)
    assert ((found >= 0) & (found < 20)).all()

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.data.examples import blob, sphere
from dpfm_core.fitting.warp import Warp

TURN = Rotation.random(rng=0)


@pytest.mark.parametrize("flip", [1, -1])
@pytest.mark.parametrize("cloud", [False, True])
def test_a_similarity_holds_in_all_of_space(flip, cloud):
    def moved(points):
        return 3 * TURN.apply(points * [flip, 1, 1]) + 1e5

    shape = blob(300)
    shape = Shape(shape.vertices, shape.faces[:0] if cloud else shape.faces)
    points = np.vstack([np.random.default_rng(0).normal(0, 2, (200, 3)), [np.nan] * 3])
    warp = Warp(shape, moved(shape.vertices), mirrored=flip < 0)
    np.testing.assert_allclose(warp(points), moved(points), atol=1e-5, rtol=0)


def test_the_surface_goes_where_it_went_and_the_inside_follows():
    rest, twisted = blob(500), blob(500, 0.4)
    warp = Warp(rest, twisted.vertices)
    np.testing.assert_allclose(warp(rest.vertices), twisted.vertices, atol=1e-9)
    x, y, z = (inner := 0.6 * rest.vertices).T
    turned = (x + 1j * y) * np.exp(0.4j * z)
    misses = warp(inner) - np.column_stack([turned.real, turned.imag, z])
    assert np.linalg.norm(misses, axis=1).mean() < 0.03


def test_a_point_inside_a_limb_goes_with_it_and_not_with_the_one_beside():
    ball = sphere(300)
    other = ball.vertices + np.array([2.05, 0, 0])
    both = Shape(np.vstack([ball.vertices, other]), np.vstack([ball.faces, ball.faces + 300]))
    inner = np.array([[0.6, 0, 0]])
    warp = Warp(both, np.vstack([ball.vertices, other + np.array([1, 0, 0])]))
    assert np.linalg.norm(warp(inner) - inner) < 0.02

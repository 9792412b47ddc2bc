"""What the pose that two shapes came in, and a double wall, mean for a real model's match."""

import numpy as np
import pytest

from dpfm_core import Shape
from dpfm_core.data.examples import blob, sphere
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_runtime import Matcher


@pytest.fixture(scope="module")
def matcher():
    return Matcher("general")


def miss(match, truth):
    return np.linalg.norm(match.target.vertices[match.map] - truth, axis=1).mean()


@pytest.mark.parametrize("turn", [[1, 1, 1], [-1, -1, 1]])
def test_a_tie_goes_to_the_pose_that_the_shapes_came_in(matcher, turn):
    """The network sees the same two shapes both times."""
    pillow, other = sphere(500), sphere(600)
    source = Shape(pillow.vertices * [1, 0.5, 2], pillow.faces)
    target = Shape(other.vertices * [1, 0.5, 2] * turn, other.faces)
    assert miss(matcher.match(source, target), source.vertices) < 0.25


def test_aligned_insists_on_it(matcher):
    ball = sphere(600)
    bump = np.exp(12 * (ball.vertices @ [0.6, 0.6, 0.53] - 1))
    shape = Shape(ball.vertices * [1, 0.5, 2] * (1 + 0.5 * bump[:, None]), ball.faces)
    turned = shape.vertices * [1, -1, -1]
    pair = matcher.prepare(shape), matcher.prepare((turned, shape.faces))
    assert miss(matcher.match(*pair), turned) < 0.25
    assert miss(matcher.match(*pair, aligned=True), shape.vertices) < 0.4


def test_the_inner_wall_of_two_goes_to_the_inner_wall(matcher):
    def hollow(count):
        mesh = Mesh(blob(count).vertices, blob(count).faces)
        inner = mesh.vertices - 0.004 * mesh.area**0.5 * mesh.normals
        faces = np.vstack([mesh.faces, mesh.faces[:, ::-1] + count])
        return np.vstack([mesh.vertices, inner]), faces

    match = matcher.match(hollow(900), hollow(1000))
    for each in match, match.precise():
        assert np.mean((each.map >= 1000) == (np.arange(1800) >= 900)) > 0.95

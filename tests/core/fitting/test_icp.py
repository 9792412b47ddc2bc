import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dpfm_core.data.examples import blob, sphere
from dpfm_core.fitting.icp import Placements, icp
from dpfm_core.fitting.pulls import Goals
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.similarity import Similarity

STILL = Similarity.unturned(1.0)


def nodes(shape, motion=STILL):
    return Nodes.of(Mesh(motion(shape.vertices), shape.faces))


@pytest.mark.parametrize("target_trust", [None, 1.0])
@pytest.mark.parametrize("scale", [1.0, 1.1])
def test_each_of_several_starts_reaches_the_true_similarity(scale, target_trust):
    shape = blob(1500)
    true = Similarity(Rotation.random(rng=1).as_matrix(), scale, np.array([3.0, -1, 2]))
    slips = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.08, (3, 3))).as_matrix()
    starts = Placements.of([Similarity(true.rotation @ each, 1.0, true.shift) for each in slips])
    source, reaches = nodes(shape), np.geomspace(0.2, 0.02, 25)
    met = icp(
        source, nodes(shape, true), starts, reaches, scaling=scale != 1, target_trust=target_trust
    )
    assert np.abs(met.placements.move(source.points) - true(source.points)).max() < 1e-3
    assert (met.images == np.arange(len(source.points))).all()
    assert met.closeness.min() > 0.99


def test_goals_turn_a_ball_that_its_surface_cannot():
    ball, turn = nodes(sphere(500)), Rotation.from_rotvec([0, 0.5, 0])
    rows = np.array([0, 170, 340])
    points = ball.points[rows]
    goals = Goals(rows, points, turn.apply(points), np.full(3, 1e4), np.full(3, np.inf))
    found = icp(ball, ball, Placements.of([STILL]), [0.1] * 10, goals=goals).placements[0]
    np.testing.assert_allclose(found.rotation, turn.as_matrix(), atol=0.01)

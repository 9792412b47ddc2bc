from itertools import combinations

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core.data.examples import sphere
from dpfm_core.geometry.mesh.flaws import crossing_faces, crossings, folded_faces
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.closest import ClosestPoints

BALL = Mesh(sphere(300).vertices, sphere(300).faces)


def pierces(one, other):
    for tail, head in combinations(one, 2):
        *inside, along = np.linalg.solve(
            np.column_stack([*(other[1:] - other[0]), tail - head]), tail - other[0]
        )
        if min(*inside, 1 - sum(inside), along, 1 - along) > 0:
            return True
    return False


def test_crossings_are_those_that_a_search_of_all_pairs_finds():
    rng = np.random.default_rng(0)
    corners = rng.random((40, 1, 3)) + rng.normal(0, 0.2, (40, 3, 3))
    expected = {
        (i, j)
        for (i, a), (j, b) in combinations(enumerate(corners), 2)
        if pierces(a, b) or pierces(b, a)
    }
    found = crossings(Mesh(corners.reshape(-1, 3), np.arange(120).reshape(-1, 3)))
    assert len(found) == len(expected) > 10
    assert set(map(tuple, np.sort(found).tolist())) == expected


def test_neighbours_do_not_cross():
    assert not crossing_faces(BALL).any()


def test_a_segment_is_blocked_only_if_it_passes_through():
    ends = np.random.default_rng(0).normal(size=(50, 3))
    ends *= np.tile([0.9, 1.1], 25)[:, None] / np.linalg.norm(ends, axis=1, keepdims=True)
    blocked = ClosestPoints(BALL.vertices, BALL.faces).blocked(0 * ends, ends)
    assert blocked.tolist() == [False, True] * 25


def test_a_vertex_pushed_past_its_neighbours_folds_only_its_own_faces():
    turn, pushed = Rotation.random(rng=0), BALL.vertices.copy()
    assert not folded_faces(BALL, BALL.moved(7 * turn.apply(pushed))).any()
    pushed[150] += 0.35 * np.cross(pushed[150], [0, 0, 1])
    folded = folded_faces(BALL, BALL.moved(7 * turn.apply(pushed)))
    assert folded.any()
    assert (BALL.faces[folded] == 150).any(axis=1).all()

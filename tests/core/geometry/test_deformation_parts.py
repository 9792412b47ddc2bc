"""The parts of a registration, each against a dense solver or another library."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.data.examples import blob
from dpfm_core.geometry.arap import Arap, Pulls
from dpfm_core.geometry.arrays import unit
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.closest import ClosestPoints, blend
from dpfm_core.geometry.similarity import fit_similarity
from dpfm_core.geometry.spectral.laplacian import laplacian

SHAPE = blob(120)
MESH = Mesh(SHAPE.vertices, SHAPE.faces)


@pytest.mark.parametrize("rank", [2, 3])
def test_nearest_rotations_agree_with_the_singular_value_decomposition(rank):
    rng = np.random.default_rng(rank)
    matrices = rng.normal(size=(300, 3, rank)) @ rng.normal(size=(300, rank, 3))
    left, values, right = np.linalg.svd(matrices)
    sign = np.linalg.det(left @ right)
    left[:, :, 2] *= sign[:, None]
    found = Arap.rotations(matrices * 10.0 ** rng.integers(-9, 9, (300, 1, 1)))
    determined = values[:, 1] + sign * values[:, 2] > 0.02 * values[:, 0]
    np.testing.assert_allclose(found[determined], (left @ right)[determined], atol=1e-4)
    np.testing.assert_allclose(np.linalg.det(found), 1)


def test_a_similarity_is_recovered_from_the_weighted_points_alone():
    turn = Rotation.random(rng=0).as_matrix()
    goals, weights = 3 * SHAPE.vertices @ turn.T + [1, 2, 3], np.arange(120) % 3 * 1.0
    spoilt = np.where(weights[:, None] > 0, goals, 99)
    np.testing.assert_allclose(
        fit_similarity(SHAPE.vertices, spoilt, weights)(SHAPE.vertices), goals, atol=1e-4
    )
    rigid = fit_similarity(SHAPE.vertices, spoilt, weights, scale=1.0)
    assert rigid.scale == 1
    np.testing.assert_allclose(rigid.rotation, turn, atol=1e-5)


@pytest.mark.parametrize("turn", [0, 0.3])
def test_closest_points_agree_with_trimesh_on_every_triangle(turn):
    rng = np.random.default_rng(0)
    points, normals = rng.normal(size=(60, 3)), unit(rng.normal(size=(60, 3)))
    face_normals, triangles = unit(MESH.vector_areas), MESH.vertices[MESH.faces]
    faces, weights = ClosestPoints(MESH.vertices, MESH.faces)(points, normals, turn)
    found = blend(MESH.vertices, MESH.faces[faces], weights)
    assert weights.min() >= 0
    for point, normal, face, place in zip(points, normals, faces, found, strict=True):
        on_each = trimesh.triangles.closest_point(triangles, np.tile(point, (len(triangles), 1)))
        costs = ((on_each - point) ** 2 + (turn * (face_normals - normal)) ** 2).sum(axis=1)
        assert costs[face] == pytest.approx(costs.min())
        np.testing.assert_allclose(place, on_each[face], atol=1e-9)


def test_closest_points_on_flat_triangles_and_clouds():
    line = Shape(np.array([[0.0, 0, 0], [1, 0, 0], [2, 0, 0], [np.nan] * 3]), np.array([[0, 1, 2]]))
    points = np.array([[1.25, 1, 0], [5, 0, 0]])
    assert SurfacePoints.closest(line, points).blend(line.vertices)[:, 0].tolist() == [1.25, 2]
    cloud = Shape(line.vertices)
    assert SurfacePoints.closest(cloud, points).nearest_vertices(cloud).tolist() == [1, 2]


def test_arap_positions_solve_the_dense_system():
    rng, count = np.random.default_rng(0), len(MESH.vertices)
    weights, turns = rng.uniform(0.5, 2, len(MESH.edges)), Rotation.random(count, rng=1).as_matrix()
    goals, normals, strengths = rng.normal(size=(count, 3)), MESH.normals, rng.random(count)
    system = np.kron(laplacian(MESH.edges, weights, count).tocsr().toarray(), np.eye(3))
    right = np.zeros((count, 3))
    for i in range(count):
        quadric = strengths[i] * (np.outer(normals[i], normals[i]) + 0.1 * np.eye(3))
        system[3 * i : 3 * i + 3, 3 * i : 3 * i + 3] += quadric
        right[i] += quadric @ goals[i]
    for (i, j), weight in zip(MESH.edges, weights, strict=True):
        edge = weight * (turns[i] + turns[j]) / 2 @ (MESH.vertices[i] - MESH.vertices[j])
        right[i], right[j] = right[i] + edge, right[j] - edge
    pulls = Pulls.to_planes(goals, normals, strengths, 0.1)
    found = Arap(MESH.vertices, MESH.edges, weights).positions(turns, pulls, goals, 300)
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(system, right.ravel()), atol=1e-8)


def test_arap_reads_a_similarity_as_its_rotation_and_its_strain():
    turn, arap = Rotation.random(rng=2).as_matrix(), Arap(MESH.vertices, MESH.edges)
    moved = 1.25 * MESH.vertices @ turn.T + 4
    assert np.abs(arap.rotations(arap.jacobians(moved)) - turn).max() < 1e-4
    np.testing.assert_allclose(arap.strain(moved), 0.25)

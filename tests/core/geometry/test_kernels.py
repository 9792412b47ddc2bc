"""The compiled loops, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arap import Arap, Pulls
from dpfm_core.geometry.arrays import interpolate, sum_by, unique_pairs
from dpfm_core.geometry.mesh.triangles import Mesh, split_long_edges
from dpfm_core.geometry.search.neighbours import PointTree
from dpfm_core.geometry.search.sampling import farthest_points
from dpfm_core.geometry.sparse import Sparse


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("count", [3, 40, 3000])
def test_unique_pairs_are_numpys(rng, count):
    ends = rng.integers(count, size=(2000, 2))
    pairs, which = unique_pairs(*ends.T, count)
    expected, inverse = np.unique(np.sort(ends), axis=0, return_inverse=True)
    np.testing.assert_array_equal(pairs, expected)
    np.testing.assert_array_equal(which, inverse.ravel())


def test_equal_rows_lead_to_the_first(rng):
    rows = rng.integers(8, size=(900, 3))
    for found, keys in [
        (kernels.first_equal_points(rows / 3), rows),
        (kernels.first_equal_faces(rows), np.sort(rows)),
    ]:
        _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        np.testing.assert_array_equal(found, first[inverse.ravel()])
    assert kernels.first_equal_points(np.array([[0.0, 1, 2], [-0.0, 1, 2]])).tolist() == [0, 0]


@pytest.mark.parametrize("spread", [1, 10**3, 10**6])
def test_farthest_points_are_those_of_dijkstra_with_the_first_of_a_tie(rng, spread):
    edges = unique_pairs(*rng.integers(300, size=(2, 500)), 300)[0]  # in several pieces
    lengths = np.rint(spread ** rng.random(len(edges))).astype(np.float32)  # sums are exact
    graph = Sparse.symmetric(edges, lengths, 300)
    samples, cells = farthest_points(graph, 100, 7)
    distances = dijkstra(graph.tocsr(), indices=samples)
    np.testing.assert_array_equal(samples[1:], np.minimum.accumulate(distances).argmax(axis=1)[:-1])
    np.testing.assert_array_equal(cells, distances.argmin(axis=0))


def test_every_vertex_is_sampled_once_among_edges_of_no_length():
    chain = np.column_stack([np.arange(49), np.arange(1, 50)])
    samples, _ = farthest_points(Sparse.symmetric(chain, np.zeros(49, np.float32), 50), 50, 9)
    assert sorted(samples) == list(range(50))


@pytest.mark.parametrize(("count", "width"), [(1, 3), (17, 2), (33, 3), (2000, 6)])
def test_the_tree_agrees_with_all_distances(rng, count, width):
    points, queries = rng.normal(size=(count, width)), 2 * rng.normal(size=(200, width))
    distances, tree = cdist(queries, points), PointTree(points)
    np.testing.assert_array_equal(tree.nearest(queries)[1], distances.argmin(axis=1))
    expected = np.sort(distances)[:, :4]
    gaps, near = (each[:, :count] for each in tree.within(queries, 2.0, 4))
    np.testing.assert_allclose(gaps, np.where(expected < 2, expected, np.inf))
    np.testing.assert_array_equal(near, np.where(expected < 2, np.argsort(distances)[:, :4], -1))


@pytest.mark.parametrize("shape", [(), (3,), (37,)])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_interpolation_is_the_weighted_sum(rng, shape, kind):
    values, neighbours = rng.normal(size=(9, *shape)).astype(kind), rng.integers(9, size=(20, 4))
    weights = rng.random((20, 4), np.float32)
    found = interpolate(values, neighbours, weights)
    assert found.dtype == kind
    expected = np.einsum("ij,ij...->i...", weights, values[neighbours])
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert interpolate(values, neighbours[:0], weights[:0]).shape == (0, *shape)


@pytest.mark.parametrize("width", [1, 3, 5])
def test_sums_by_group(rng, width):
    groups, values = rng.integers(9, size=50), rng.normal(size=(50, width))
    np.testing.assert_allclose(sum_by(groups, values, 10), np.eye(10)[groups].T @ values)


def test_splitting_a_cloud_keeps_its_shares_and_its_rim():
    square = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
    is_open = np.array([True, True, True, False])
    mesh = Mesh(square, np.array([[0, 1, 2], [0, 2, 3]]), np.array([1, 2 / 3]), is_open)
    fine = split_long_edges(mesh, 0.3, 1000)
    assert fine.area == pytest.approx(5 / 6)
    x, y, _ = fine.vertices.T
    np.testing.assert_array_equal(fine.open_vertices, (y == 0) | (x == 1))
    assert len(split_long_edges(mesh, 0.3, 10).vertices) == 9


@pytest.mark.parametrize("bad", [-1, 3, 2**32])
def test_indices_out_of_range_are_refused(bad):
    points, faces = np.eye(3), np.array([[0, 1, bad]])
    for work in (
        lambda: Mesh(points, faces).edges,
        lambda: Mesh(points, faces).vector_areas,
        lambda: sum_by(faces[0], points, 3),
        lambda: Sparse.symmetric(faces[:, 1:], np.ones(1), 3),
    ):
        with pytest.raises(ValueError, match="out of range"):
            work()


@pytest.mark.parametrize("count", [50, 100_001])  # the larger is solved without tables
def test_positions_under_one_transform_solve_their_equations(rng, count):
    rest, goals, normals = rng.normal(size=(3, count, 3))
    edges = np.column_stack([np.arange(count), np.roll(np.arange(count), 1)])
    pulls, turn = Pulls.to_planes(goals, normals, np.ones(count), 2), rng.normal(size=(3, 3))
    found = Arap(rest, edges).positions(turn, pulls, rest, 25)
    misfit = found - rest @ turn.T
    bending = 2 * misfit - np.roll(misfit, 1, axis=0) - np.roll(misfit, -1, axis=0)
    drawn = pulls.forces - np.einsum("nij,nj->ni", pulls.quadrics, found)
    np.testing.assert_allclose(bending, drawn, atol=1e-8)


def test_measures_of_weighted_faces_are_numpys(rng):
    points, shares = rng.normal(size=(30, 3)), rng.integers(1, 4, 80) / 3
    faces = np.array([rng.choice(30, 3, replace=False) for _ in shares], np.int32)
    mesh, (a, b, c) = Mesh(points, faces, shares), points[faces.T]
    areas, around = np.cross(b - a, c - a) * shares[:, None] / 2, np.zeros((30, 3))
    np.add.at(around, faces, areas[:, None])
    np.testing.assert_allclose(mesh.vector_areas_of(np.array([7, 2])), areas[[7, 2]])
    np.testing.assert_allclose(mesh.face_areas, np.linalg.norm(areas, axis=1))
    np.testing.assert_allclose(mesh.vector_areas_around(), around, atol=1e-12)
    counted = np.bincount(mesh.face_edges.ravel(), np.repeat(shares, 3))
    np.testing.assert_array_equal(mesh.on_boundary, counted < 1.2)
    assert mesh.edges.dtype == mesh.face_edges.dtype == np.int64

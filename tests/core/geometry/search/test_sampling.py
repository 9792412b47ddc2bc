import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from dpfm_core.data.examples import blob
from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import edge_graph, interpolate, unique_pairs
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbours import nearest
from dpfm_core.geometry.search.sampling import distances_from, farthest_points, sample


@pytest.fixture(scope="module")
def mesh():
    shape = blob(700, cut=True)
    return Mesh(shape.vertices, shape.faces)


def test_each_sample_is_the_farthest_from_those_before_it(mesh):
    graph = edge_graph(mesh.vertices, mesh.edges)
    samples, cells = farthest_points(graph, 60, 5)
    distances = dijkstra(graph, indices=samples)
    so_far = np.minimum.accumulate(distances)[:-1]
    np.testing.assert_allclose(so_far[np.arange(59), samples[1:]], so_far.max(axis=1), rtol=1e-5)
    to_own = distances[cells, np.arange(len(cells))]
    np.testing.assert_allclose(to_own, distances.min(axis=0), rtol=1e-5)


def test_distances_agree_with_dijkstra_and_are_infinite_between_pieces(mesh):
    size = len(mesh.vertices)
    graph = edge_graph(np.tile(mesh.vertices, (2, 1)), np.vstack([mesh.edges, mesh.edges + size]))
    sources = np.array([3, 77, 77, size + 9])
    np.testing.assert_allclose(
        distances_from(graph, sources), dijkstra(graph, indices=sources), 1e-5
    )


@pytest.mark.parametrize("count", [100, 10_000])
def test_interpolation_is_exact_at_samples_and_close_between(mesh, count):
    sampling = sample(mesh.vertices, mesh.edges, count)
    assert (sampling.weights >= 0).all()
    np.testing.assert_allclose(sampling.weights.sum(axis=1), 1, rtol=1e-5)
    at_samples = mesh.vertices[sampling.samples]
    own = sampling.neighbours[sampling.samples, 0]
    np.testing.assert_array_equal(own, np.arange(len(own)))
    blended = interpolate(at_samples, sampling.neighbours, sampling.weights)
    blocky = at_samples[sampling.neighbours[:, 0]]
    errors = [np.linalg.norm(each - mesh.vertices, axis=1).mean() for each in (blended, blocky)]
    assert errors[0] <= 0.6 * errors[1]


@pytest.mark.parametrize("seed", range(5))
def test_unique_pairs_agrees_with_numpy(seed):
    ends = np.random.default_rng(seed).integers(12, size=(90, 2))
    pairs, which = unique_pairs(*ends.T, 12)
    np.testing.assert_array_equal(pairs, np.unique(np.sort(ends), axis=0))
    np.testing.assert_array_equal(pairs[which], np.sort(ends))


@pytest.mark.parametrize("width", [6, 7])
def test_nearest_neighbours_agree_with_all_distances(width):
    rng = np.random.default_rng(0)
    queries, points = rng.normal(size=(700, width)), rng.normal(size=(4000, width))
    np.testing.assert_array_equal(nearest(queries, points), cdist(queries, points).argmin(axis=1))


def test_the_kernels_refuse_indices_out_of_range(mesh):
    graph = edge_graph(mesh.vertices, mesh.edges)
    with pytest.raises(ValueError, match="out of range"):
        distances_from(graph, np.array([len(mesh.vertices)]))
    with pytest.raises(ValueError, match="out of range"):
        kernels.Renumbered(graph.indptr, graph.indices + 1, graph.data)
    with pytest.raises(ValueError, match="non-negative"):
        kernels.Renumbered(graph.indptr, graph.indices, -graph.data)

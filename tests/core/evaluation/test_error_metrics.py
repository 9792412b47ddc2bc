import numpy as np
import pytest
import trimesh
from scipy.sparse.csgraph import floyd_warshall

from dpfm_core import Shape, Truth
from dpfm_core.evaluation.metrics import (
    balanced_accuracy,
    geodesic_errors,
    iou,
    mean_score,
    score_pair,
)
from dpfm_core.geometry.search.geodesic import connected_graph, distances_between

SQUARE = Shape(
    np.array([[0.0, 0, 0], [3, 0, 0], [3, 3, 0], [0, 3, 0]]), np.array([[0, 1, 2], [0, 2, 3]])
)
EVERYWHERE = np.ones(4, bool)


@pytest.mark.parametrize("seed", range(4))
def test_bounded_search_equals_all_pairs(seed):
    rng, mesh = np.random.default_rng(seed), trimesh.creation.icosphere(2)
    vertices = mesh.vertices * rng.uniform(0.5, 2, (162, 1)) * (1, 1, 20)
    i, j = mesh.edges_unique.T
    weights = np.zeros((162, 162))
    weights[i, j] = np.linalg.norm(vertices[i] - vertices[j], axis=1)
    faces = np.where(rng.random((320, 1)) < 0.5, mesh.faces, mesh.faces[:, ::-1])
    a, b = rng.integers(162, size=(2, 300))
    found = distances_between(connected_graph(vertices, faces), vertices, a, b)
    assert np.allclose(found, floyd_warshall(weights, directed=False)[a, b])


def test_error_is_the_edge_path_over_the_root_of_the_area():
    errors = geodesic_errors(SQUARE, np.array([0, 2, 3, 1, 0]), np.array([0, 0, 1, 0, -1]))
    assert np.allclose(errors, [0, 100 * 2**0.5, 200, 100])


def test_loose_pieces_are_joined_across_the_narrowest_gap():
    vertices = np.vstack([SQUARE.vertices, SQUARE.vertices + np.array([4, 3, 0]), [[-2, 0, 0]]])
    graph = connected_graph(vertices, np.vstack([SQUARE.faces, SQUARE.faces + 4]))
    found = distances_between(graph, vertices, np.array([1, 8]), np.array([5, 1]))
    assert np.allclose(found, [3 + 1 + 3, 2 + 3])


def test_soups_and_clouds_measure_like_their_mesh():
    mesh = trimesh.creation.icosphere(3)
    a, b = np.random.default_rng(0).integers(642, size=(2, 100))
    expected = geodesic_errors(Shape(mesh.vertices, mesh.faces), a, b)
    soup = Shape(mesh.triangles.reshape(-1, 3), np.arange(3840).reshape(-1, 3))
    corner = np.unique(mesh.faces, return_index=True)[1]
    assert np.allclose(geodesic_errors(soup, corner[a], corner[b]), expected)
    cloud = geodesic_errors(Shape(mesh.vertices), a, b)
    assert cloud.mean() == pytest.approx(expected.mean(), rel=0.2)


def test_overlap_scores():
    true, probability = np.array([True, True, True, False]), np.array([0.9, 0.6, 0.5, 0.7])
    assert iou(probability, true) == 50
    assert balanced_accuracy(probability, true) == pytest.approx(100 * (2 / 3 + 0) / 2)
    assert balanced_accuracy(probability, EVERYWHERE) == 75


def test_pck_and_auc_and_unmatched_vertices():
    truth = Truth(np.arange(4), EVERYWHERE, EVERYWHERE)
    score = score_pair(SQUARE, SQUARE, truth, np.array([0, 1, 2, -1]))
    assert (score.error, score.auc, score.partiality) == pytest.approx((25, 75, 0))
    assert (score.pck == 75).all()
    assert score.source_iou is None


def test_a_pair_with_no_overlap_counts_only_for_the_overlap():
    same = np.arange(4)
    truths = Truth(same, EVERYWHERE, EVERYWHERE), Truth(same * 0 - 1, ~EVERYWHERE, ~EVERYWHERE)
    mean = mean_score([score_pair(SQUARE, SQUARE, truth, same, EVERYWHERE) for truth in truths])
    assert (mean.error, mean.auc, mean.source_iou) == (0, 100, 50)

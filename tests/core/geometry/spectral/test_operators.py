import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.config import GeometryConfig
from dpfm_core.data.examples import blob, sphere
from dpfm_core.geometry.mesh.triangles import Mesh, split_long_edges
from dpfm_core.geometry.sparse import Sparse
from dpfm_core.geometry.spectral.basis import eigenbasis
from dpfm_core.geometry.spectral.gradient import gradient_operators, tangent_frames
from dpfm_core.geometry.spectral.laplacian import Factor, cotangent_weights, laplacian
from dpfm_core.geometry.surface import scaled
from dpfm_core.preparation.discretise import discretise


def operators(shape):
    mesh = Mesh(shape.vertices, shape.faces)
    return laplacian(mesh.edges, cotangent_weights(mesh), len(mesh.vertices)), mesh.mass


def dense(matrix):
    return matrix.tocsr().toarray()


def copies(matrix, count):
    joined = sparse.block_diag([matrix.tocsr()] * count, "csr")
    return Sparse(joined.indptr, joined.indices, joined.data)


def flat_patch(seed, size=10.0):
    rng = np.random.default_rng(seed)
    plane = size * rng.random((200, 2))
    turn = Rotation.random(rng=rng)
    return Mesh(turn.apply(np.column_stack([plane, np.zeros(200)])), Delaunay(plane).simplices)


@pytest.mark.parametrize(
    ("resolution", "cloud", "tolerance"),
    [(None, False, 0.02), (None, True, 0.02), (1000, False, 0.15), (1000, True, 0.15)],
)
def test_a_sphere_has_the_spectrum_of_the_spherical_harmonics(resolution, cloud, tolerance):
    ball = sphere(4000)
    shape = Shape(ball.vertices) if cloud else ball
    surface = discretise(shape, GeometryConfig(resolution=resolution, eigenpairs=36)).surface
    degrees = np.repeat(np.arange(6), 2 * np.arange(6) + 1)
    expected = 4 * np.pi * degrees * (degrees + 1)  # at unit area
    np.testing.assert_allclose(surface.evals, expected, rtol=tolerance, atol=1e-3)
    assert surface.boundary.sum() == 0
    assert ((surface.normals * surface.xyz).sum(axis=1) > 0).all()


@pytest.mark.parametrize(("count", "pairs"), [(100, 20), (900, 8), (900, 64), (1200, 128)])
def test_the_eigenbasis_agrees_with_a_dense_solver(count, pairs):
    stiffness, mass = operators(blob(count, cut=count == 1200))
    evals, evecs = eigenbasis(stiffness, mass, pairs)
    expected, vectors = linalg.eigh(dense(stiffness), np.diag(mass))
    np.testing.assert_allclose(evals, expected[:pairs], rtol=1e-4, atol=1e-4)
    overlap = vectors[:, :pairs].T @ (mass[:, None] * evecs)
    np.testing.assert_allclose(overlap.T @ overlap, np.eye(pairs), atol=1e-3)


def test_repeated_eigenvalues_of_many_equal_pieces_are_all_found():
    stiffness, mass = operators(blob(60))
    pieces = 14  # more than one block of the solver
    evals, _ = eigenbasis(copies(stiffness, pieces), np.tile(mass, pieces), 30)
    expected = np.repeat(linalg.eigvalsh(dense(stiffness), np.diag(mass)), pieces)
    np.testing.assert_allclose(evals, expected[:30], rtol=1e-3, atol=1e-4)


def test_a_crowded_spectrum_gets_more_room(caplog):
    count, weight = 1200, 0.01
    chain = np.column_stack([np.arange(count - 1), np.arange(1, count)])
    stiffness = laplacian(chain, np.full(count - 1, weight), count)
    evals, _ = eigenbasis(stiffness, np.full(count, 1 / count), 16)
    expected = 4 * weight * count * np.sin(np.pi * np.arange(16) / (2 * count)) ** 2
    np.testing.assert_allclose(evals, expected, atol=1e-3 * expected[-1])
    assert not caplog.records


def test_eigenvalues_that_were_missed_are_reported(caplog):
    stiffness, mass = operators(blob(12))
    eigenbasis(copies(stiffness, 100), np.tile(mass, 100), 110)
    assert "did not converge" in caplog.text


def test_fewer_vertices_than_eigenvectors_pads_with_zeros():
    evals, evecs = eigenbasis(*operators(sphere(6)), 10)
    assert evecs.shape == (6, 10)
    assert not evecs[:, 6:].any()
    assert (np.diff(evals) >= 0).all()


@pytest.mark.parametrize("columns", [1, 8, 13])
def test_the_factor_solves_like_a_dense_solver(columns):
    stiffness, mass = operators(blob(300, cut=True))
    matrix = stiffness.plus_diagonal(mass)
    right = np.random.default_rng(0).normal(size=(len(mass), columns))
    expected = np.linalg.solve(dense(matrix), right)
    np.testing.assert_allclose(Factor(matrix).solve(right.T).T, expected, atol=1e-9)


@pytest.mark.parametrize("density", [0, 0.01, 0.05, 1])
def test_the_factor_takes_any_pattern_and_repeated_entries(density):
    rng = np.random.default_rng(0)
    hub = [(0, i) for i in range(1, 100)]
    edges = np.argwhere(np.triu(rng.random((150, 150)) < density, 1))
    edges = np.vstack([edges, edges[::3], hub])
    matrix = laplacian(edges, rng.random(len(edges)), 150).plus_diagonal(np.ones(150))
    right = rng.normal(size=(3, 150))
    np.testing.assert_allclose(Factor(matrix).solve(right) @ dense(matrix), right, atol=1e-9)


def test_a_singular_matrix_is_refused():
    with pytest.raises(ValueError, match="singular"):
        Factor(laplacian(np.array([[0, 1]]), np.ones(1), 2))


@pytest.mark.parametrize("seed", range(3))
def test_linear_functions_have_their_slope_as_gradient_and_their_energy(seed):
    mesh = flat_patch(seed)
    slope = np.random.default_rng(seed).normal(size=3)
    values = mesh.vertices @ slope
    x, y = tangent_frames(mesh.normals)
    np.testing.assert_allclose(np.cross(x, y), mesh.normals, atol=1e-12)
    along_x, along_y = gradient_operators(mesh.vertices, mesh.normals, mesh.edges)
    np.testing.assert_allclose(along_x @ values, x @ slope, atol=5e-3)
    np.testing.assert_allclose(along_y @ values, y @ slope, atol=5e-3)
    stiffness, mass = operators(mesh)
    in_plane = slope @ slope - (slope @ mesh.normals[0]) ** 2
    assert values @ (stiffness @ values) == pytest.approx(mass.sum() * in_plane, rel=1e-2)


def test_a_flat_triangle_keeps_the_laplacian_finite_and_semidefinite():
    ball = sphere(80)
    a, b, c = ball.faces[0]
    ball.vertices[c] = (ball.vertices[a] + ball.vertices[b]) / 2
    assert np.linalg.eigvalsh(dense(operators(ball)[0]))[0] > -1e-8


@pytest.mark.parametrize("seed", range(3))
def test_splitting_edges_keeps_the_surface(seed):
    mesh = flat_patch(seed)
    fine = split_long_edges(mesh, 0.5, 10**6)
    assert fine.edge_lengths.max() <= 0.5
    np.testing.assert_array_equal(fine.vertices[:200], mesh.vertices)
    np.testing.assert_allclose(fine.vector_areas.sum(axis=0), mesh.vector_areas.sum(axis=0))
    assert fine.boundary.sum() == pytest.approx(mesh.boundary.sum())


def test_a_scaled_surface_is_that_of_the_scaled_mesh():
    shape = blob(400)
    made = discretise(shape, GeometryConfig(resolution=None, eigenpairs=8, centre=False))
    surface = scaled(made.surface, made.scale)
    stiffness, mass = operators(shape)
    np.testing.assert_allclose(surface.xyz, shape.vertices, atol=1e-5)
    np.testing.assert_allclose(surface.mass, mass, rtol=1e-5)
    expected = surface.evals * mass[:, None] * surface.evecs
    np.testing.assert_allclose(stiffness @ surface.evecs, expected, atol=5e-4)


@pytest.mark.parametrize("seed", range(3))
def test_descriptors_ignore_motion_unit_order_and_winding(seed):
    rng = np.random.default_rng(seed)
    shape = blob(1500, cut=True)
    order = rng.permutation(len(shape.vertices))
    vertices = 1000 * Rotation.random(rng=rng).apply(shape.vertices[order]) + 5e6
    faces = np.argsort(order)[shape.faces]
    faces = np.where(rng.random((len(faces), 1)) < 0.5, faces, faces[:, ::-1])
    config = GeometryConfig(resolution=300, eigenpairs=32)
    first, second = (discretise(each, config).surface for each in (shape, Shape(vertices, faces)))
    np.testing.assert_allclose(first.descriptors, second.descriptors, atol=2e-2)

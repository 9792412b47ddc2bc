import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from dpfm_core import DpfmError, Shape
from dpfm_core.config import GeometryConfig
from dpfm_core.data.examples import blob, sphere
from dpfm_core.preparation.clean import clean
from dpfm_core.preparation.discretise import discretise


def in_user_units(cleaned):
    return (cleaned.mesh.vertices + cleaned.offset) * cleaned.scale


def test_a_clean_mesh_is_left_as_it_is():
    shape = blob(300, cut=True)
    cleaned = clean(shape)
    assert cleaned.repairs == ()
    np.testing.assert_array_equal(cleaned.mesh.faces, shape.faces)
    np.testing.assert_allclose(in_user_units(cleaned), shape.vertices, atol=1e-12)
    assert cleaned.mesh.area == pytest.approx(1)


@pytest.mark.parametrize("rounding", [0, 1e-6])
def test_a_soup_is_welded_and_every_corner_keeps_its_place(rounding):
    shape = blob(300)
    corners = shape.vertices[shape.faces].reshape(-1, 3)
    corners += np.random.default_rng(0).normal(0, rounding, corners.shape)
    cleaned = clean(Shape(corners, np.arange(len(corners)).reshape(-1, 3)))
    assert len(cleaned.mesh.vertices) == 300
    assert not cleaned.mesh.on_boundary.any()
    np.testing.assert_allclose(in_user_units(cleaned)[cleaned.from_user], corners, atol=1e-4)
    assert "welded" in " ".join(cleaned.repairs)


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9, 1.0])
def test_faces_are_turned_outward(cut, share):
    shape = blob(400, cut=cut)
    flip = np.random.default_rng(0).random((len(shape.faces), 1)) < share
    cleaned = clean(Shape(shape.vertices, np.where(flip, shape.faces[:, ::-1], shape.faces)))
    np.testing.assert_array_equal(cleaned.mesh.faces, shape.faces)


def test_a_map_never_points_at_an_unreferenced_duplicate():
    shape = blob(100)
    cleaned = clean(Shape(np.tile(shape.vertices, (2, 1)), shape.faces + 100))
    np.testing.assert_array_equal(cleaned.to_user, np.arange(100, 200))
    np.testing.assert_array_equal(cleaned.from_user, np.tile(np.arange(100), 2))


def test_far_pieces_are_joined_into_one_surface():
    ball = sphere(300)
    vertices = np.vstack([ball.vertices + 10 * step for step in range(3)])
    faces = np.vstack([ball.faces + 300 * step for step in range(3)])
    surface = discretise(Shape(vertices, faces), GeometryConfig(resolution=200)).surface
    assert np.isfinite(surface.sample_distances).all()
    assert surface.evals[1] > 1e-2


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        (Shape(np.ones((3, 3)), np.array([[0, 1, 2]])), "one point"),
        (Shape(np.outer(range(3), [1.0, 2, 3]), np.array([[0, 1, 2]])), "no area"),
        (Shape(np.eye(3), np.array([[0, 1, 1]])), "no area"),
        (Shape(np.eye(3)), "at least 10"),
        (Shape(np.outer(range(50), [1.0, 2, 3])), "do not form a surface"),
    ],
)
def test_what_is_no_surface_is_refused(shape, cause):
    with pytest.raises(DpfmError, match=cause):
        clean(shape)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(3, 40), st.integers(0, 40), st.sampled_from([None, 60]))
def test_any_jumble_gives_finite_operators_or_our_error(seed, vertices, faces, resolution):
    rng = np.random.default_rng(seed)
    points = rng.integers(3, size=(vertices, 3)) if seed % 2 else rng.normal(size=(vertices, 3))
    shape = Shape(points.astype(float), rng.integers(vertices, size=(faces, 3)))
    try:
        made = discretise(shape, GeometryConfig(resolution=resolution, eigenpairs=8))
    except DpfmError as error:
        assert str(error).startswith("shape: ")
        return
    assert len(made.from_user) == vertices
    for name in ("evecs", "grad_x", "descriptors", "sample_weights"):
        assert np.isfinite(getattr(made.surface, name)).all()


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_a_flat_sheet_keeps_its_winding_however_it_is_turned(precision):
    flat = np.random.default_rng(0).random((80, 2))
    faces = Delaunay(flat).simplices.astype(np.int64)
    for turn in Rotation.random(12, rng=0):
        vertices = (turn.apply(np.pad(flat, [(0, 0), (0, 1)])) + 3).astype(precision)
        np.testing.assert_array_equal(clean(Shape(vertices.astype(float), faces)).mesh.faces, faces)

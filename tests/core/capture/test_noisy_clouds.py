import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.capture.viewpoint import view_axis
from dpfm_core.data.examples import sphere
from dpfm_core.geometry.arrays import dot, length, unit
from dpfm_core.geometry.search.neighbourhoods import Neighbourhoods
from dpfm_core.preparation.clean import clean


def depth_view(noise):
    """Two balls seen along z, one partly hiding the other, and the hollow side of a dish."""
    x, y = np.mgrid[-1:2.4:0.035, -1:1:0.035].reshape(2, -1)
    with np.errstate(invalid="ignore"):
        back, front = np.sqrt(1 - x**2 - y**2), 1.5 + np.sqrt(0.25 - (x - 0.8) ** 2 - y**2)
        dish = 0.6 - np.sqrt(0.09 - (x - 1.6) ** 2 - y**2)
    z = np.fmax(np.fmax(back, front), dish)
    z += np.random.default_rng(0).normal(0, noise, len(z))
    return np.column_stack([x, y, z])


def test_the_line_of_sight_is_found_only_for_one_view():
    points, turn = depth_view(0.005), Rotation.random(rng=3)
    axis = view_axis(Neighbourhoods(turn.apply(points[np.isfinite(points[:, 2])])))
    assert abs(axis @ turn.apply([0, 0, 1])) > 0.95
    assert view_axis(Neighbourhoods(sphere(3000).vertices)) is None


def test_every_piece_of_a_view_faces_the_camera_and_none_is_bridged():
    points = depth_view(0.005)
    cleaned = clean(Shape(points))
    mesh, seen = cleaned.mesh, points[cleaned.to_user]
    assert np.mean(mesh.normals[seen[:, 0] > 1.35, 2] > 0) > 0.95
    assert np.mean(mesh.normals[:, 2] > 0) > 0.98
    assert len(np.unique(mesh.pieces)) == 3


def test_a_few_points_of_a_hidden_hand_are_not_tied_to_the_body():
    points = depth_view(0.005)
    hand = np.mgrid[:4, :4, :1].reshape(3, -1).T * 0.035 + [0, 1.3, 0.2]
    cleaned = clean(Shape(np.vstack([points, hand])))
    on_hand = cleaned.to_user[cleaned.mesh.edges] >= len(points)
    assert (on_hand[:, 0] == on_hand[:, 1]).all()


@pytest.mark.parametrize("noise", [0.015, 0.04])
def test_a_noisy_ball_keeps_its_size_and_normals(noise):
    rng = np.random.default_rng(0)
    points = unit(rng.normal(size=(12_000, 3))) + rng.normal(0, noise, (12_000, 3))
    cleaned = clean(Shape(points))
    assert cleaned.scale == pytest.approx(np.sqrt(4 * np.pi), rel=0.03)
    assert np.mean(dot(cleaned.mesh.normals, unit(cleaned.mesh.vertices)) > 0.9) > 0.95


def test_the_two_sides_of_a_clean_board_are_not_taken_for_noise():
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.random((4000, 2)), rng.choice([0, 0.012], 4000)])
    cleaned = clean(Shape(points))
    found = (cleaned.mesh.vertices + cleaned.offset) * cleaned.scale
    np.testing.assert_allclose(found, points[cleaned.to_user], atol=1e-12)


def test_a_files_normals_say_which_side_of_a_bowl_was_seen():
    points = sphere(2000).vertices
    bowl = points[points[:, 2] < -0.3]
    for side in (1, -1):
        cleaned = clean(Shape(bowl, normals=side * bowl))
        assert (side * dot(cleaned.mesh.normals, bowl[cleaned.to_user]) > 0.9).all()


@pytest.mark.parametrize("kind", ["right", "inward", "zero", "nan", "random signs", "all up"])
def test_useless_normals_do_no_harm(kind):
    points = sphere(1000).vertices
    factor = {
        "right": length(points),
        "inward": -1,
        "zero": 0,
        "nan": np.nan,
        "random signs": np.random.default_rng(0).choice([-1, 1], 1000),
        "all up": np.sign(points[:, 2]),
    }[kind]
    found = clean(Shape(points, normals=(points.T * factor).T))
    np.testing.assert_array_equal(found.mesh.faces, clean(Shape(points)).mesh.faces)

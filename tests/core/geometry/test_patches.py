import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from dpfm_core.data.examples import blob, sphere
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.patches import PATCH_SHAPE, grains, mirrored_patches
from dpfm_plugins.local_features import Harmonics


def centred(shape):
    mesh = Mesh(shape.vertices, shape.faces)
    return mesh.moved(mesh.vertices - np.average(mesh.vertices, axis=0, weights=mesh.mass))


def patches_of(mesh, radius=0.6):
    return grains(mesh, radius / 5).patches(mesh.vertices[::40], mesh.normals[::40], radius)


@pytest.mark.parametrize("count", [60, 6000])
def test_grains_keep_the_area_and_are_small_however_large_the_triangles(count):
    mesh = centred(sphere(count))
    fine = grains(mesh, 0.1)
    assert fine.areas.sum() == pytest.approx(mesh.area)
    assert fine.areas.max() < 2.5 * 0.1**2
    assert (np.sum(fine.points * fine.normals, axis=1) > 0.85).all()


def test_a_patch_of_a_sphere_has_the_closed_forms():
    """A ball of radius d cuts the area pi d^2 from a sphere, and its rim sinks by d^2 / 2."""
    moments = patches_of(centred(sphere(6000))).reshape(-1, PATCH_SHAPE[0], 5, 5).mean(axis=0)
    area, height, tilt = moments[0, 2:, :3].T
    squares = (np.arange(2, 5) ** 2 + 0.5) * (0.6 / 5) ** 2  # the mean d^2 under each ring's hat
    np.testing.assert_allclose(area, 1, atol=0.03)
    np.testing.assert_allclose(height, -3 * squares / 2 / 0.6, rtol=0.08)
    np.testing.assert_allclose(tilt, squares, rtol=0.08)
    assert np.abs(moments[1:, 2:]).max() < 0.05


@torch.no_grad()
def test_features_ignore_a_turn_and_see_a_mirror_image():
    torch.manual_seed(0)
    network, mesh = Harmonics().build(48), centred(blob(3000, 0.5))
    turned = mesh.moved(Rotation.random(rng=0).apply(mesh.vertices))
    mirror = Mesh(mesh.vertices * [-1, 1, 1], mesh.faces[:, ::-1])
    own = patches_of(mesh)
    plain, *others, predicted = (
        network(torch.from_numpy(each))
        for each in (own, patches_of(turned), patches_of(mirror), mirrored_patches(own))
    )
    handedness = (others[1] - plain).abs().mean()
    assert (others[0] - plain).abs().mean() < 0.3 * handedness
    assert (others[1] - predicted).abs().mean() < 0.3 * handedness

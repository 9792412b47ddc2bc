import numpy as np
import pytest

from dpfm_core.fitting.pinning import pinned
from dpfm_core.geometry.mesh.triangles import Mesh

SIDE = 130
GRID = np.moveaxis(np.indices((SIDE, SIDE)), 0, -1).reshape(-1, 2) / (SIDE - 1)
CELLS = np.arange(SIDE**2).reshape(SIDE, SIDE)[:-1, :-1].ravel()[:, None]
FACES = np.vstack([CELLS + np.array([0, SIDE, 1]), CELLS + np.array([1, SIDE, SIDE + 1])])


def on_plate(places, cusp):
    height = 0.03 * np.exp(-((places - cusp) ** 2).sum(axis=1) / (2 * 0.02**2))
    return np.column_stack([places, height])


@pytest.mark.parametrize(("factors", "winding"), [([1, 1, 1], 1), ([-7, 7, 7], 1), ([2, 2, 2], -1)])
def test_a_landmark_follows_its_cusp_and_stays_put_on_a_flat(factors, winding):
    """The fit that it starts from has missed the cusp's slide altogether."""
    before, after, spots = [0.5, 0.5], [0.512, 0.495], np.array([[0.5, 0.5], [0.2, 0.8]])
    giver, images = Mesh(on_plate(GRID, before), FACES), on_plate(GRID, after) * factors
    receiver, start = Mesh(images, FACES[:, ::winding]), on_plate(spots, after) * factors
    found = (
        pinned(on_plate(spots, before), giver, images, receiver, start, factors[0] < 0) / factors
    )
    np.testing.assert_allclose(found[:, :2], [after, spots[1]], atol=0.0012)

import numpy as np
import pytest

from dpfm_core import Shape
from dpfm_core.data.examples import blob
from dpfm_core.evaluation.metrics import geodesic_errors


@pytest.mark.parametrize("as_cloud", [False, True])
def test_vertices_that_are_not_finite_change_no_error(as_cloud):
    shape = blob(300)
    faces = shape.faces[: 0 if as_cloud else None]
    vertices = np.vstack([[[np.nan] * 3, [np.inf, 0, 0]], shape.vertices])
    loose = np.array([[0, 2, 200], [1, 5, 100]])[: len(faces)]
    predicted, true = np.random.default_rng(0).integers(300, size=(2, 50))
    found = geodesic_errors(Shape(vertices, np.vstack([loose, faces + 2])), predicted + 2, true + 2)
    expected = geodesic_errors(Shape(shape.vertices, faces), predicted, true)
    np.testing.assert_allclose(found, expected)

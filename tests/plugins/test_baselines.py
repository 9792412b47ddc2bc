import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dpfm_core import DpfmError, Shape
from dpfm_core.config import Choice
from dpfm_core.data.examples import blob
from dpfm_core.plugin.registry import registry
from dpfm_export import check_plugin


@pytest.mark.parametrize(
    ("name", "library", "options", "pose", "scale"),
    [
        ("cpd", "pycpd", {"points": 300}, 0.15, 7),
        ("nricp", "trimesh", {"points": 300}, 0.15, 7),
        ("zoomout", "pyFM", {"size": 12, "rounds": 4}, 0.05, 7),
        ("fpfh", "open3d", {"voxel": 0.15}, 0, 1),
    ],
)
def test_each_finds_a_turned_and_renumbered_shape(name, library, options, pose, scale):
    pytest.importorskip(library)
    bent, target = blob(600, pose), blob(600)
    true = np.random.default_rng(0).permutation(600)
    vertices = scale * Rotation.random(rng=1).apply(bent.vertices[true]) + 3
    method = registry.create("baseline", Choice(name=name, **options))
    found = method(Shape(vertices, np.argsort(true)[bent.faces]), target)
    error, chance = (
        np.linalg.norm(target.vertices[each] - target.vertices[true], axis=1).mean()
        for each in (found, found[::-1])
    )
    assert error < 0.1 * chance


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pycpd", None)
    with pytest.raises(DpfmError, match="pip install pycpd"):
        registry.create("baseline", Choice(name="cpd"))


def test_the_check_refuses_a_map_in_the_wrong_direction(provide):
    class Backwards:
        def __call__(self, source, target):
            return np.zeros(len(target.vertices), int)

    provide("baseline", Backwards)
    with pytest.raises(DpfmError, match="must return 300 integers"):
        check_plugin("baseline", "mine")
    assert check_plugin("baseline", "cpd", points=50) == ("shapes",)

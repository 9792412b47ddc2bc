import gzip
import json

import numpy as np
import pytest

from dpfm_core import DpfmError, Shape
from dpfm_core.formats import SHAPE_SUFFIXES, read_shape, read_vertex_attributes, write_moved
from dpfm_core.plugin.registry import registry
from dpfm_export import check_plugin


class Json:
    def read(self, data, name, attributes):
        try:
            vertices, faces = json.loads(data)
        except ValueError as error:
            raise DpfmError(f"{name}: is not JSON") from error
        return vertices, faces, {"height": np.array(vertices)[:, 2]}

    def write(self, stream, mesh, name):
        faces = np.split(mesh.corners, np.cumsum(mesh.sizes)[:-1])
        stream.write(json.dumps([mesh.vertices.tolist(), [f.tolist() for f in faces]]).encode())


class Careless(Json):
    def read(self, data, name, attributes):
        return json.loads(data)


class Sorting(Json):
    def read(self, data, name, attributes):
        vertices, faces, _ = super().read(data, name, attributes)
        return sorted(vertices), faces


def test_a_plugin_reads_and_writes_like_a_built_in(provide, tmp_path):
    (path := tmp_path / "a.MINE").write_text("?")
    with pytest.raises(DpfmError, match=r"unknown shape format '\.mine'.*plugin"):
        read_shape(path)
    provide("format", Json)
    write_moved(path, Shape(np.zeros((3, 3)), np.array([[2, 0, 1]])), np.eye(3))
    (packed := tmp_path / "a.mine.gz").write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_equal(read_shape(packed).vertices, np.eye(3))
    assert read_shape(path).faces.tolist() == [[2, 0, 1]]
    assert read_vertex_attributes(path)["height"].tolist() == [0, 0, 1]
    assert ".mine" in SHAPE_SUFFIXES and ".csv" not in SHAPE_SUFFIXES
    assert check_plugin("format", "mine") == ("name", "round trip", "damaged files")


def test_a_plugins_own_exception_becomes_one_line(provide, tmp_path):
    provide("format", Careless)
    (tmp_path / "a.mine").write_text("?")
    with pytest.raises(DpfmError, match=r"a\.mine: the format Careless failed: JSONDecodeError"):
        read_shape(tmp_path / "a.mine")


@pytest.mark.parametrize(
    ("plugin", "check"), [(Careless, "damaged files"), (Sorting, "round trip")]
)
def test_the_check_finds_faults(provide, plugin, check):
    provide("format", plugin)
    with pytest.raises(DpfmError, match=f"fails the {check} check"):
        check_plugin("format", "mine")


def test_every_built_in_format_passes_the_check():
    for entry in registry.entries("format", installed=False):
        assert "damaged files" in check_plugin("format", entry.name)


def test_a_plugin_that_is_not_installed_says_what_to_do():
    with pytest.raises(DpfmError, match=r"unknown refinement 'theirs'.*pip install"):
        registry.find("refinement", "theirs")

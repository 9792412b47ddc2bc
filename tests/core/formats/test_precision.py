"""A surface with 20 cm edges at map coordinates, where float32 has steps of 50 cm."""

import numpy as np
import pytest
import trimesh

from dpfm_core import Shape
from dpfm_core.formats import read_shape, read_vertex_attributes, write_moved

BALL = trimesh.creation.icosphere(2, radius=0.7)
NEAR = Shape(np.array(BALL.vertices), np.array(BALL.faces))
FAR = NEAR.vertices + np.array([412_345.678, 5_412_345.678, 321.0])


@pytest.mark.parametrize("suffix", [".obj", ".ply", ".off", ".glb", ".stl", ".vtp"])
def test_every_format_keeps_map_coordinates(tmp_path, caplog, suffix):
    write_moved(path := tmp_path / f"a{suffix}", NEAR, FAR)
    again = read_shape(path)
    found = [again.vertices[again.faces]]
    if suffix != ".vtp":
        found.append(trimesh.load_mesh(path, process=False).triangles)
    for triangles in found:
        np.testing.assert_allclose(triangles, FAR[NEAR.faces], rtol=0, atol=1e-6)
    assert ("steps are 0.5 " in caplog.text) == (suffix == ".stl")


def test_a_missed_point_at_the_origin_does_not_spoil_the_rest(tmp_path):
    points = np.vstack([FAR, [[0, 0, 0]]])
    write_moved(tmp_path / "a.glb", Shape(points), points)
    np.testing.assert_allclose(read_shape(tmp_path / "a.glb").vertices[:-1], FAR, 0, 1e-6)


def test_a_scanners_usual_offset_leaves_stl_binary(tmp_path, caplog):
    write_moved(tmp_path / "a.stl", NEAR, 30 * NEAR.vertices - 1500)
    assert (tmp_path / "a.stl").stat().st_size == 84 + 50 * len(NEAR.faces)
    assert not caplog.text


@pytest.mark.parametrize(
    ("values", "is_spoilt"),
    [
        (np.arange(162) + 2**24, True),
        (FAR[:, 1], True),
        (FAR[:, 2], False),
        (np.arange(162), False),
    ],
)
def test_values_that_glb_would_change_are_named(tmp_path, caplog, values, is_spoilt):
    write_moved(tmp_path / "a.glb", NEAR, NEAR.vertices, {"north": values})
    assert ("changes the values of north" in caplog.text) == is_spoilt


def test_glb_holds_no_nan_and_gives_it_back(tmp_path):
    points, values = NEAR.vertices.copy(), np.arange(162.0)
    points[0], values[5] = np.nan, np.nan
    write_moved(path := tmp_path / "a.glb", NEAR, points, {"residual": values})
    (part,) = trimesh.load_scene(path, process=False).geometry.values()
    assert all(
        np.isfinite(each).all() for each in [part.vertices, *part.vertex_attributes.values()]
    )
    assert part.faces.tolist() == [face for face in NEAR.faces.tolist() if 0 not in face]
    np.testing.assert_allclose(read_shape(path).vertices, points, atol=1e-6)
    np.testing.assert_equal(read_vertex_attributes(path), {"residual": values})


def test_a_reader_that_rounds_says_so(put, caplog):
    pytest.importorskip("collada")
    read_shape(put("near.dae", BALL.export(file_type="dae")))
    assert not caplog.text
    read_shape(put("far.dae", trimesh.Trimesh(FAR, NEAR.faces).export(file_type="dae")))
    assert "far.dae: is read in single precision" in caplog.text

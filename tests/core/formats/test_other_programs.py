"""Written files, opened by 3D Slicer, MeshLab and Khronos' glTF validator.

These are large, so `.ci/other-programs` installs them and sets DPFM_OTHER_PROGRAMS to their folder.
"""

import json
import os
import subprocess
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from gltf_samples import TRIANGLE, document, glb, skinned
from landmark_samples import FCSV, POINTS, SHAPE
from obj_samples import MOVED, MTL, TRIANGLE_UV, TRIANGLES
from PIL import Image

from dpfm_core import Shape
from dpfm_core.formats import read_shape, write_moved
from dpfm_core.formats.landmarks import NamedPoints, read_landmarks, write_landmarks
from dpfm_core.formats.shapes import read_mesh, write_mesh

PROGRAMS = os.environ.get("DPFM_OTHER_PROGRAMS")
pytestmark = pytest.mark.skipif(not PROGRAMS, reason="run .ci/other-programs")
TO_RAS = np.array([-1, -1, 1])
DEFINED, SKIPPED = 2, 3  # Slicer's statuses
MARKS = {"has_counterpart": np.arange(7) > 0, "residual": np.r_[np.nan, np.arange(6.0)]}
VALIDATE = """
const [validator, ...paths] = process.argv.slice(1), { readFileSync } = require("fs");
const check = (path) => require(validator).validateBytes(new Uint8Array(readFileSync(path)));
Promise.all(paths.map(check))
  .then((reports) => console.log(JSON.stringify(reports.map((each) => each.issues.messages))));
"""


class Slicer:
    """A file loaded into a scene."""

    def __init__(self, path):
        self.slicer = import_module("slicer")
        self.scene = self.slicer.vtkMRMLScene()
        is_model = path.suffix not in (".json", ".fcsv")
        self.node = self._add("Model" if is_model else "MarkupsFiducial")
        storage = self._storage(path)
        assert storage.ReadData(self.node)
        self.messages = storage.GetUserMessages().GetAllMessagesAsString()
        self.storage = storage

    def _add(self, kind):
        return self.scene.AddNode(getattr(self.slicer, f"vtkMRML{kind}Node")())

    def _storage(self, path):
        kind = {".json": "MarkupsJson", ".fcsv": "MarkupsFiducial"}.get(path.suffix, "Model")
        storage = self._add(f"{kind}Storage")
        storage.SetFileName(str(path))
        return storage

    def save(self, path):
        assert self._storage(path).WriteData(self.node)
        return path


def in_meshlab(path):
    meshes, folder = import_module("pymeshlab").MeshSet(), Path.cwd()
    try:
        meshes.load_new_mesh(str(path))
    finally:
        os.chdir(folder)  # it stays in the file's folder after a failure
    return meshes


@pytest.mark.parametrize("suffix", [".mrk.json", ".fcsv"])
def test_slicer_reads_landmarks_and_they_come_back(tmp_path, suffix):
    names, points = ["tête, left", "gone", 'a "b"', "007"], POINTS.copy()
    points[1] = np.nan
    write_landmarks(path := tmp_path / f"a{suffix}", NamedPoints(names, points), SHAPE)
    opened = Slicer(path)
    node, rows = opened.node, range(opened.node.GetNumberOfControlPoints())
    assert [*map(node.GetNthControlPointLabel, rows)] == names
    assert [*map(node.GetNthControlPointPositionStatus, rows)] == [DEFINED, SKIPPED, *[DEFINED] * 2]
    placed = [tuple(node.GetNthControlPointPosition(row)) for row in (0, 2, 3)]
    assert np.array_equal(placed, POINTS[[0, 2, 3]] * TO_RAS)
    for name in ("b.mrk.json", "b.fcsv"):
        again = read_landmarks(opened.save(tmp_path / name), SHAPE)
        assert list(again.names) == names
        assert np.array_equal(again.points, points, equal_nan=True)


def test_slicers_copy_of_a_windows_fcsv_is_read(put, tmp_path):
    text = FCSV.format("RAS") + "a,-7,-8,-9.5,0,0,0,1,1,1,0,nose,,\nb,-3,-9,1,0,0,0,1,1,1,0,ear,,\n"
    path = Slicer(put("a.fcsv", text.replace("\n", "\r\n"))).save(tmp_path / "b.fcsv")
    assert b"\r," in path.read_bytes()
    again = read_landmarks(path, SHAPE)
    assert (list(again.names), again.vertices.tolist()) == (["nose", "ear"], [2, 3])


@pytest.mark.parametrize("offset", [0, 2**22])  # the second makes an STL text
@pytest.mark.parametrize("space", ["LPS", "RAS"])
@pytest.mark.parametrize("suffix", [".obj", ".ply", ".stl", ".vtp"])
def test_slicer_finds_a_models_axes_stated(put, tmp_path, suffix, space, offset):
    target = read_shape(put("b.obj", f"# SPACE={space}\nv 0 0 0\n"))
    path, points = tmp_path / f"a{suffix}", 8 * MOVED + offset
    write_moved(path, Shape(MOVED, np.array(TRIANGLES)), points, MARKS, onto=target)
    opened = Slicer(path)
    mesh = opened.node.GetMesh()
    found = [mesh.GetPoint(row) for row in range(mesh.GetNumberOfPoints())]
    assert np.array_equal(found, points * (TO_RAS if space == "LPS" else 1))
    assert mesh.GetNumberOfCells() == len(TRIANGLES)
    # Without a statement, Slicer would take whichever axes it is told to assume.
    opened.storage.SetCoordinateSystem(int(space == "RAS"))
    assert opened.storage.ReadData(opened.node)
    assert opened.node.GetMesh().GetPoint(0) == found[0]


@pytest.mark.parametrize("suffix", [".obj", ".ply", ".off", ".glb", ".stl"])
def test_meshlab_opens_quads_with_seams(source, tmp_path, suffix):
    source.with_name("my looks.mtl").write_text(MTL.replace("-s 1 1 1 ", ""))
    write_moved(path := tmp_path / f"a{suffix}", source, MOVED, MARKS, onto=Shape(MOVED))
    meshes = in_meshlab(path)
    mesh = meshes.current_mesh()
    corners = mesh.vertex_matrix()[mesh.face_matrix()]
    assert len(corners) == len(TRIANGLES)
    if suffix != ".off":  # whose polygons MeshLab splits in its own way
        assert np.array_equal(corners, MOVED[TRIANGLES])
    if suffix in (".obj", ".ply", ".glb"):
        assert np.array_equal(mesh.wedge_tex_coord_matrix(), TRIANGLE_UV)
        assert [each.width() for each in mesh.textures().values()] == [2]


@pytest.mark.parametrize("suffix", [".obj", ".ply", ".off"])
def test_meshlab_opens_colours_gaps_and_two_textures(source, tmp_path, suffix):
    Image.new("RGB", (1, 1)).save(source.with_name("b.png"))
    source.with_name("my looks.mtl").write_text(MTL + "map_Kd b.png\n")
    colours, points = np.arange(21, dtype=np.uint8).reshape(7, 3) * 12, MOVED.copy()
    mesh, points[6] = read_mesh(source), np.nan
    attributes = mesh.attributes | {"colours": colours}
    unseamed = replace(mesh, vertices=points, attributes=attributes, corner_uv=None, original=None)
    write_mesh(path := tmp_path / f"a{suffix}", unseamed)
    meshes = in_meshlab(path)
    assert np.array_equal(meshes.current_mesh().vertex_matrix()[:6], MOVED[:6])
    found = meshes.current_mesh().vertex_color_matrix()[:6, :3] * 255
    assert np.abs(found - colours[:6]).max() < 1.01


def test_the_validator_finds_no_error(source, put, tmp_path):
    Image.new("RGB", (1, 1)).save(tmp_path / "b.png")
    uv, look = TRIANGLE[:, :2].copy(), {"index": 0, "texCoord": 2}
    material = {"emissiveTexture": look, "extensions": {"VENDOR_look": {}}}
    rich = document(
        {"POSITION": TRIANGLE} | {f"TEXCOORD_{number}": uv for number in range(3)},
        primitive={"material": 0},
        materials=[material],
        textures=[{"source": 0}],
        images=[{"uri": "b.png"}],
        extensionsUsed=["VENDOR_look"],
    )
    gaps = np.vstack([[[np.nan] * 3], MOVED[1:]])
    cases = {
        "textured": (source, MOVED, MARKS),
        "far": (source, MOVED + 5e6, {"huge": MOVED[:, 0] * 1e300}),
        "gaps": (source, gaps, MARKS),
        "cloud": (Shape(MOVED), gaps, MARKS),
        "skinned": (put("skinned.glb", glb(skinned("u1"))), MOVED[:6], {}),
        "materials": (put("rich.glb", glb(rich)), MOVED[:3], {}),
    }
    paths = [tmp_path / f"out/{name}.glb" for name in cases]
    for path, arguments in zip(paths, cases.values(), strict=True):
        write_moved(path, *arguments)
    command = ["node", "-e", VALIDATE, f"{PROGRAMS}/node_modules/gltf-validator", *paths]
    reports = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    faults = [{each["code"] for each in report if each["severity"] < 2} for report in reports]
    assert dict(zip(cases, faults, strict=True)) == {name: set() for name in cases}

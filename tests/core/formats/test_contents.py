"""Whatever a written file leaves out of its source is named, and nothing else."""

import re
from pathlib import Path

import numpy as np
import pytest
from gltf_samples import TRIANGLE, document, glb, skinned
from obj_samples import MOVED

from dpfm_core import Shape
from dpfm_core.formats import read_shape, write_moved, write_ply
from dpfm_core.toolkit import read_rig
from dpfm_runtime.transfer_files import VertexData, write_vertex_data

SPLIT = "polygons (split into triangles)"


@pytest.fixture
def left_out(tmp_path, caplog):
    def write(source, suffix):
        caplog.clear()
        vertices = read_shape(source).vertices
        write_moved(tmp_path / f"out/a{suffix}", source, vertices, {"residual": vertices[:, 0]})
        found = re.search(r"leaves out its ([^;\n]*)", caplog.text)
        return set(re.split(", | and ", found[1])) if found else set()

    return write


@pytest.mark.parametrize(
    ("suffix", "lost"),
    [
        (".obj", set()),
        (".glb", {SPLIT}),
        (".ply", {"materials", SPLIT}),
        (".vtp", {"materials", "textures", "UV seams"}),
        (".off", {"materials", "textures", "UVs", "UV seams"}),
        (".stl", {"materials", "textures", "UVs", "UV seams", SPLIT}),
    ],
)
def test_a_textured_obj(source, left_out, caplog, suffix, lost):
    assert left_out(source, suffix) == lost
    assert ("a .obj would keep all" in caplog.text) == bool(lost)


def test_a_rig(put, left_out):
    root = skinned("u1")
    del root["nodes"][4]["mesh"]
    assert left_out(put("a.glb", glb(root)), ".obj") == {"skin"}
    assert left_out(put("a.glb", glb(root)), ".glb") == set()
    root = document({"POSITION": TRIANGLE}, TRIANGLE, primitive={"targets": [{"POSITION": 1}]})
    root["animations"] = [{"channels": [], "samplers": []}]
    assert left_out(put("a.glb", glb(root)), ".ply") == {"morph targets", "animation clips"}


@pytest.mark.parametrize("suffix", [".glb", ".ply"])
def test_a_painted_mesh_keeps_its_rig_or_says_so(put, tmp_path, caplog, suffix):
    shape = read_shape(put("a.glb", glb(skinned("u1"))))
    labels = VertexData("labels", ["label"], np.ma.zeros((len(shape.vertices), 1), int))
    write_vertex_data(path := tmp_path / f"b{suffix}", labels, shape, np.ones(6, bool))
    assert (read_rig(path) is None) == (suffix == ".ply")
    assert bool(re.search("leaves out its .*skin", caplog.text)) == (suffix == ".ply")


def test_maps_survive_only_in_their_own_format(source, put, left_out):
    put("in/my looks.mtl", "newmtl paint\nmap_Bump maps/my skin.png\n")
    assert left_out(source, ".obj") == set()
    assert "OBJ maps other than colour" in left_out(source, ".glb")
    root = document({"POSITION": TRIANGLE}, materials=[{"normalTexture": {"index": 0}}])
    assert left_out(put("a.glb", glb(root)), ".obj") == {"glTF maps other than colour"}


def test_data_that_is_not_read(put, left_out):
    ply = (
        "ply\nformat ascii 1.0\nelement vertex 3\nproperty float x\nproperty float y\n"
        "property float z\nelement face 1\nproperty list uchar int vertex_indices\n"
        "property int tooth\nend_header\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2 17\n"
    )
    assert left_out(put("a.ply", ply), ".ply") == {"face properties"}
    vtk = (
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\nPOINTS 3 float\n0 0 0 1 0 0 0 1 0\n"
        "POLYGONS 1 4\n3 0 1 2\nCELL_DATA 1\nSCALARS tooth int\nLOOKUP_TABLE default\n17\n"
    )
    assert left_out(put("a.vtk", vtk), ".vtp") == {"cell data"}
    dae = Path(__file__).with_name("fixtures") / "meshlab.dae"
    pytest.importorskip("collada")
    assert left_out(dae, ".ply") == {"COLLADA colours"}


@pytest.mark.parametrize("suffix", [".obj", ".ply", ".off", ".glb", ".stl", ".vtp"])
def test_only_the_sources_own_values_count(tmp_path, put, left_out, suffix):
    exported = "mtllib a.mtl\no Cube\nv 0 0 0\nv 1 0 0\nv 0 1 0\nusemtl None\nf 1 2 3\n"
    assert left_out(put("a.obj", exported), suffix) == set()
    write_ply(tmp_path / "a.ply", Shape(MOVED, np.array([[0, 1, 2]])), None, {"age": MOVED[:, 0]})
    lost = set() if suffix in (".ply", ".glb", ".vtp") else {"vertex values"}
    assert left_out(tmp_path / "a.ply", suffix) == lost

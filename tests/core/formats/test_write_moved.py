"""A textured quad mesh with a seam, moved into each format and opened by trimesh."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from obj_samples import CORNER_UV, MOVED, MTL, SKIN, TRIANGLE_UV, TRIANGLES
from PIL import Image

from dpfm_core import DpfmError, Shape
from dpfm_core.formats import read_shape, read_vertex_attributes, write_moved, write_ply
from dpfm_core.formats.shapes import read_mesh
from dpfm_core.formats.space import is_ras


def pictures(path):
    looks = [each.visual.material for each in trimesh.load_scene(path).geometry.values()]
    found = [getattr(m, "baseColorTexture", None) or getattr(m, "image", None) for m in looks]
    return [image.convert("RGB").getpixel((0, 0)) for image in found if image]


@pytest.mark.parametrize("suffix", [".obj", ".ply", ".off", ".glb"])
def test_order_polygons_seams_and_texture_survive(source, tmp_path, suffix):
    output = tmp_path / f"out/fitted{suffix}"
    write_moved(output, read_shape(source), MOVED)
    shutil.rmtree(source.parent)
    shape, mesh = read_shape(output), read_mesh(output)
    assert np.array_equal(shape.vertices, MOVED)
    assert shape.faces.tolist() == TRIANGLES
    assert not is_ras(shape)
    assert mesh.sizes.tolist() == ([4, 4, 3] if suffix in (".obj", ".off") else [3] * 5)
    if suffix in (".obj", ".ply"):
        assert np.array_equal(mesh.corner_uv, CORNER_UV if suffix == ".obj" else TRIANGLE_UV)
        assert mesh.load_materials().listed[0].texture.name == "my_skin.png"
    if suffix == ".glb":
        assert SKIN in pictures(output)


def test_obj_keeps_its_text_but_not_its_normals(source, tmp_path):
    source.with_name("my looks.mtl").write_text(MTL.replace("-s 1 1 1 ", ""))
    (tmp_path / "my_looks.mtl").write_text("someone else's")
    for name in ("b.obj", "c.obj"):
        write_moved(tmp_path / name, source, MOVED)
    lines = (tmp_path / "b.obj").read_text().splitlines()
    assert {"o strip", "g right", "usemtl Material #1", "f 1/1 2/2 3/3 4/4"} <= set(lines)
    assert not any(line.startswith("vn") for line in lines)
    assert (tmp_path / "my_looks.mtl").read_text() == "someone else's"
    (library,) = tmp_path.glob("my_looks_*.mtl")
    assert "Ns 7" in library.read_text()
    assert SKIN in pictures(tmp_path / "b.obj")


def test_glb_gives_other_programs_each_corners_uv(source, tmp_path):
    write_moved(tmp_path / "a.glb", source, MOVED)
    parts = trimesh.load_scene(tmp_path / "a.glb", process=False).geometry.values()
    assert np.array_equal(np.vstack([p.visual.uv[p.faces.ravel()] for p in parts]), TRIANGLE_UV)
    assert np.array_equal(np.vstack([p.triangles for p in parts]), MOVED[TRIANGLES])
    write_moved(tmp_path / "back/a.obj", tmp_path / "a.glb", MOVED)
    assert SKIN in pictures(tmp_path / "back/a.obj")


def test_glb_keeps_parts_and_whole_materials(tmp_path):
    scene = trimesh.Scene()
    for number in range(2):
        part = trimesh.creation.box()
        look = trimesh.visual.material.PBRMaterial(
            baseColorTexture=Image.new("RGB", (2, 2), SKIN), roughnessFactor=number / 4
        )
        part.visual = trimesh.visual.TextureVisuals(part.vertices[:, :2] + 0.5, look)
        scene.add_geometry(part, transform=np.diag([1, 2, 3 + number, 1]))
    scene.export(tmp_path / "a.glb", include_normals=True)
    moved = read_shape(tmp_path / "a.glb").vertices + 1
    write_moved(tmp_path / "b.glb", tmp_path / "a.glb", moved)
    parts = trimesh.load_scene(tmp_path / "b.glb", process=False).geometry.values()
    assert np.array_equal(np.vstack([part.vertices for part in parts]), moved)
    assert [part.visual.material.roughnessFactor for part in parts] == [0, 0.25]
    assert pictures(tmp_path / "b.glb") == [SKIN, SKIN]
    data = (tmp_path / "b.glb").read_bytes()
    root = json.loads(data[20 : 20 + int.from_bytes(data[12:16], "little")])
    assert set(root["meshes"][0]["primitives"][0]["attributes"]) == {"POSITION", "TEXCOORD_0"}


@pytest.mark.parametrize("faces", [TRIANGLES, []])
@pytest.mark.parametrize("suffix", [".obj", ".ply", ".off", ".glb", ".vtp"])
def test_colours_and_scalars(tmp_path, suffix, faces):
    colours, output = np.arange(21, dtype=np.uint8).reshape(7, 3) * 12, tmp_path / f"b{suffix}"
    shape = Shape(-MOVED, np.array(faces, int).reshape(-1, 3))
    normals = dict.fromkeys(["nx", "ny", "nz"], np.ones(7))
    write_ply(tmp_path / "a.ply", shape, colours, {"age": np.arange(7), **normals})
    write_moved(output, tmp_path / "a.ply", MOVED, {"residual": MOVED[:, 0]})
    found = read_vertex_attributes(output)
    assert np.array_equal(found.pop("colours"), colours)
    assert read_mesh(output).normals is None
    expected = {"age": list(range(7)), "residual": MOVED[:, 0].tolist()}
    assert {k: v.tolist() for k, v in found.items()} == (
        expected if suffix in (".ply", ".glb", ".vtp") else {}
    )


def test_stl_and_the_targets_axes(source, tmp_path):
    write_moved(tmp_path / "a.stl", source, MOVED, onto=read_shape(source))
    assert np.array_equal(trimesh.load(tmp_path / "a.stl").triangles, MOVED[TRIANGLES])
    assert is_ras(read_shape(tmp_path / "a.stl"))


def test_a_changed_shape_is_written_as_it_is(source, tmp_path):
    shape = read_shape(source)
    write_moved(tmp_path / "a.off", replace(shape, faces=shape.faces[:1]), MOVED)
    assert read_shape(tmp_path / "a.off").faces.tolist() == TRIANGLES[:1]


def test_refusals_write_nothing(source, tmp_path):
    for name, shape, vertices, cause in [
        ("a.fbx", source, MOVED, "can be written as"),
        ("a.ply", source, MOVED[1:], r"shape \(7, 3\)"),
        ("a.stl", Shape(MOVED), MOVED, "point cloud"),
    ]:
        with pytest.raises(DpfmError, match=cause):
            write_moved(tmp_path / name, shape, vertices)
    assert [path.name for path in tmp_path.iterdir()] == ["in"]

"""Pictures that go along with a written mesh, and the user's files that they must not replace."""

import io
import zipfile

import numpy as np
import pytest
import trimesh
from PIL import Image

from dpfm_core.formats import read_shape, write_moved
from dpfm_core.formats.shapes import read_mesh

# A triangle on the second square of the second row, and one on the square at the origin.
OBJ = """mtllib a.mtl
v 0 0 0\nv 1 0 0\nv 0 1 0\nv 1 1 0
vt 1 1\nvt 2 1\nvt 1 2\nvt 1 0\nvt 1 1\nvt 0 1
usemtl skin
f 1/1 2/2 3/3\nf 2/4 4/5 3/6
"""
RED, BLUE = (255, 0, 0), (0, 0, 255)
MARKS = [("<UDIM>", "1012", "1001"), ("<udim>", "1012", "1001"), ("<UVTILE>", "u2_v2", "u1_v1")]


def png(colour):
    Image.new("RGB", (1, 1), colour).save(stream := io.BytesIO(), "PNG")
    return stream.getvalue()


def files(mark, far, near):
    return {
        "a.obj": OBJ,
        "a.mtl": f"newmtl skin\nmap_Kd tex\\my skin.{mark}.png\n",
        f"tex/my skin.{far}.png": png(RED),
        f"tex/my skin.{near}.png": png(BLUE),
        "tex/my skin.notes.png": b"",
    }


def tiled(put, mark=MARKS[0]):
    return next(iter([put(f"in/{name}", data) for name, data in files(*mark).items()]))


def rewrite(source, output):
    write_moved(output, source, read_shape(source).vertices)


def face_pictures(path):
    materials = read_mesh(path).load_materials()
    return [materials.listed[each].texture.data for each in materials.of_faces]


@pytest.mark.parametrize("mark", MARKS)
def test_tiles_are_copied_under_their_pattern(put, tmp_path, caplog, mark):
    rewrite(tiled(put, mark), tmp_path / "out/b.obj")
    copies = {path.name: path.read_bytes() for path in tmp_path.glob("out/*.png")}
    assert copies == {f"my_skin.{mark[1]}.png": png(RED), f"my_skin.{mark[2]}.png": png(BLUE)}
    assert f"map_Kd my_skin.{mark[0]}.png" in (tmp_path / "out/a.mtl").read_text()
    assert not caplog.text


def test_tiles_come_out_of_a_zip(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, data in files(*MARKS[0]).items():
            archive.writestr(f"model/{name}", data)
    rewrite(tmp_path / "a.zip", tmp_path / "b.obj")
    assert face_pictures(tmp_path / "b.obj") == [png(RED), png(BLUE)]


def test_formats_without_tiles_give_each_face_its_own(put, tmp_path):
    source = tiled(put)
    rewrite(source, tmp_path / "b.ply")
    assert face_pictures(tmp_path / "b.ply") == [png(RED), png(BLUE)]
    rewrite(source, tmp_path / "b.glb")
    parts = trimesh.load_scene(tmp_path / "b.glb", process=False).geometry.values()
    assert [p.visual.material.baseColorTexture.getpixel((0, 0)) for p in parts] == [RED, BLUE]
    assert np.floor([p.visual.uv[p.faces[0]].mean(0) for p in parts]).tolist() == [[1, 1], [0, 0]]


def test_no_file_beside_the_output_is_replaced(put, tmp_path):
    source, output = tiled(put), tmp_path / "out/b.obj"
    own = put("out/my_skin.1001.png", "mine")
    (tmp_path / "out/a.mtl").symlink_to(tmp_path / "elsewhere.mtl")
    rewrite(source, output)
    (copy,) = tmp_path.glob("out/my_skin_*.1001.png")
    copy.write_text("repainted")
    rewrite(source, output)
    assert face_pictures(output) == [png(RED), png(BLUE)]
    assert (own.read_text(), copy.read_text()) == ("mine", "repainted")
    assert not (tmp_path / "elsewhere.mtl").exists()
    before = set(output.parent.iterdir())
    rewrite(source, output)
    assert set(output.parent.iterdir()) == before


def test_a_name_in_another_case_or_of_full_length(put, tmp_path):
    name = "s" * 251 + ".png"
    put("in/a.mtl", f"newmtl skin\nmap_Kd {name.upper()}\n")
    put(f"in/{name}", png(RED))
    put(f"out/{name}", "mine")
    rewrite(put("in/a.obj", OBJ), tmp_path / "out/b.obj")
    assert face_pictures(tmp_path / "out/b.obj") == [png(RED)] * 2

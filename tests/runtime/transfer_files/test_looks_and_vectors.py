"""`--texture`, `--vectors`, textures under `--colours` and weights under `--values`."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

import dpfm_runtime
from dpfm_cli.main import main
from dpfm_core import Shape
from dpfm_core.data.examples import blob
from dpfm_core.formats import read_shape, read_vertex_attributes, write_obj, write_ply
from dpfm_core.formats.mesh import RawMesh, first_corner_uv
from dpfm_core.formats.meshes.materials import Material, Materials
from dpfm_core.formats.meshes.paint import Paint
from dpfm_core.formats.shapes import read_mesh, write_mesh
from dpfm_core.toolkit import read_rig
from dpfm_runtime import Match
from dpfm_runtime.transfer_files import baking, read_vertex_data

RIGGED = Path(dpfm_runtime.__file__).with_name("demo_rig.glb")
GIVER = blob(400)
COUNT, FACES = len(GIVER.vertices), GIVER.faces
UNIT = (GIVER.vertices - GIVER.vertices.min(axis=0)) / np.ptp(GIVER.vertices, axis=0)
TURN = 5 * Rotation.from_rotvec([1, 2, 0.5]).as_matrix()
COLUMNS = int(np.ceil(np.sqrt(len(FACES))))
# Each triangle has an island of its own, so every edge is a seam.
ISLANDS = np.column_stack(np.divmod(np.arange(len(FACES)), COLUMNS))[:, None]
ISLANDS = (ISLANDS + np.array([[0.2, 0.2], [0.8, 0.2], [0.2, 0.8]])) / COLUMNS


def stripes(uv):
    """Finer than the mesh, so that vertex colours cannot hold them."""
    return np.stack([255 * uv[..., 0], 255 * uv[..., 1], 127 + 127 * np.sin(60 * uv[..., 0])], -1)


def unwrapped(points, corner_uv):
    mesh = replace(RawMesh.of_triangles(points, FACES), corner_uv=corner_uv.reshape(-1, 2))
    mesh.attributes["uv"] = first_corner_uv(COUNT, mesh.corners, mesh.corner_uv)
    return mesh


@pytest.fixture
def transfer(tmp_path, monkeypatch):
    """Between a textured `a.obj` and a turned, enlarged `b.obj`, by the true map."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(baking, "_SIDES", (512, 512))
    texels = (np.stack(np.meshgrid(np.arange(256), np.arange(256)[::-1]), axis=2) + 0.5) / 256
    Image.fromarray(np.rint(stripes(texels)).astype(np.uint8)).save("skin.png")
    write_obj("a.obj", GIVER, UNIT[:, :2])
    Path("a.obj").write_text("mtllib a.mtl\nusemtl skin\n" + Path("a.obj").read_text())
    Path("a.mtl").write_text("newmtl skin\nKd 0.6 0.6 0.6\nmap_Kd skin.png\n")
    write_mesh("b.obj", unwrapped(GIVER.vertices @ TURN.T, ISLANDS))

    def run(source, target, *more):
        shapes, sure = map(read_shape, (source, target)), np.ones(COUNT)
        Match(np.arange(COUNT), sure, sure, np.eye(8), 1.0, *shapes).save("m.npz")
        return main(["transfer", source, target, "--match", "m.npz", "--quiet", *more])

    return run


def texels_at(uv, path="out.png"):
    picture = np.asarray(Image.open(path), float)
    column, row = ((uv * [1, -1] + [0, 1]) * len(picture)).astype(int).T
    return picture[row, column]


@pytest.mark.parametrize("shapes", [("a.obj", "b.obj"), ("b.obj", "a.obj")])
def test_a_texture_is_baked_into_another_layout_and_padded(transfer, shapes):
    assert transfer(*shapes, "--texture", "-o", "out.obj", "-o", "c.glb") == 0
    true = stripes(UNIT[FACES, :2].mean(axis=1))
    assert np.abs(texels_at(ISLANDS.mean(axis=1)) - true).mean() < 4
    beyond = ISLANDS[:, :2].mean(axis=1) - [0, 0.15 / COLUMNS]
    assert np.abs(texels_at(beyond) - stripes(UNIT[FACES[:, :2], :2].mean(axis=1))).mean() < 6
    for name in "out.obj", "c.glb":
        shown = Paint(read_mesh(name), name).at(np.arange(len(FACES)), np.full(FACES.shape, 1 / 3))
        assert np.abs(shown - true).mean() < 4


@pytest.mark.parametrize("faces", [FACES, FACES[:0]], ids=["mesh", "cloud"])
def test_vertex_colours_are_baked(transfer, faces):
    write_ply("a.ply", Shape(GIVER.vertices, faces), UNIT)
    assert transfer("a.ply", "b.obj", "--texture", "-o", "out.png") == 0
    near_corner = 0.9 * ISLANDS[:, 0] + 0.1 * ISLANDS.mean(axis=1)
    assert np.abs(texels_at(near_corner) - 255 * UNIT[FACES[:, 0]]).mean() < 4


def test_each_material_gets_its_own_picture_and_shared_texels_are_warned_of(transfer, capsys):
    halves = Materials([Material("front"), Material("back")], np.arange(len(FACES)) % 2)
    mesh = unwrapped(GIVER.vertices, ISLANDS[np.arange(len(FACES)) // 2])
    write_mesh("c.obj", replace(mesh, materials=lambda: halves))
    assert transfer("a.obj", "c.obj", "--texture", "-o", "out.obj") == 0
    for first, name in enumerate(["out.png", "out_1.png"]):
        found = texels_at(ISLANDS[: len(FACES) // 2].mean(axis=1), name)
        assert np.abs(found - stripes(UNIT[FACES[first::2], :2].mean(axis=1))).mean() < 4
    assert "overlap" not in capsys.readouterr().err
    write_mesh("d.obj", mesh)
    assert transfer("a.obj", "d.obj", "--texture", "-o", "d.png") == 0
    assert "its UVs overlap" in capsys.readouterr().err


@pytest.mark.parametrize("how", [[], ["--precise"]])
def test_a_textured_obj_gives_colours(transfer, how):
    assert transfer("a.obj", "b.obj", "--colours", "a.obj", "-o", "out.ply", *how) == 0
    assert np.abs(read_vertex_attributes("out.ply")["colours"] - stripes(UNIT)).mean() < 3


def test_gltf_colour_factors_are_linear():
    assert np.allclose(Paint(read_mesh(RIGGED), "").at_vertices(), [124, 160, 203], atol=2.5)


@pytest.mark.parametrize("to", ["target", "source"])
@pytest.mark.parametrize("flip", [1, -1])
def test_vectors_are_turned_and_scaled(transfer, to, flip):
    turn, vectors = TURN * [flip, 1, 1], 0.1 * np.sin(3 * UNIT[:, ::-1])
    write_ply("c.ply", Shape(GIVER.vertices @ turn.T, FACES[:, ::flip]))
    write_ply("smile.ply", Shape(GIVER.vertices + vectors, FACES))
    shapes = ("a.obj", "c.ply")[:: 1 if to == "target" else -1]
    outputs = [f"-oout.{each}" for each in ("csv", "obj", "glb")]
    assert transfer(*shapes, "--vectors", "smile.ply", "--to", to, *outputs) == 0
    (morph,) = read_rig("out.glb").morphs
    moved = read_shape("out.obj").vertices - read_shape("c.ply").vertices
    for found in read_vertex_data("out.csv", "vectors").values, moved, morph.offsets:
        assert np.abs(found - vectors @ turn.T).max() < 0.02
    assert morph.name == "smile"


def test_a_heading_gives_the_order_of_the_axes(tmp_path):
    (path := tmp_path / "a.csv").write_text("dz,dx,dy,a,b,c\n3,1,2,4,5,6\n")
    assert read_vertex_data(path, "vectors").values.tolist() == [[1, 2, 3, 4, 5, 6]]


def test_weights_keep_their_bones_names(tmp_path):
    shape, rig = read_shape(RIGGED), read_rig(RIGGED)
    sure, out = np.ones(len(shape.vertices)), tmp_path / "w.csv"
    Match(np.arange(len(sure)), sure, sure, np.eye(8), 1.0, shape, shape).save(tmp_path / "m.npz")
    options = ["--match", tmp_path / "m.npz", "--to", "target", "-o", out, "-o", tmp_path / "w.ply"]
    assert main([*map(str, ["transfer", RIGGED, RIGGED, "--values", RIGGED, *options])]) == 0
    hand = np.array([float(row["hand.L"]) for row in csv.DictReader(out.read_text().splitlines())])
    assert hand[shape.vertices[:, 0].argmax()] == pytest.approx(1)
    assert hand[shape.vertices[:, 0] < 0.3].max() == 0
    assert np.allclose(read_vertex_attributes(tmp_path / "w.ply")["hand_L"], hand)
    assert read_vertex_data(out, "values").columns == [
        rig.skeleton.names[at].lower() for at in rig.joints
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.obj b.obj --rig", "a.obj: has no rig"),
        (f"{RIGGED} cloud.ply --rig", "cloud.ply: is a point cloud"),
        (f"{RIGGED} b.obj --rig -o out.obj", "rig can be written as .glb"),
        ("a.obj bare.ply --texture", "bare.ply: has no texture coordinates"),
        ("bare.ply b.obj --texture", "bare.ply: has no colours"),
        ("a.obj b.obj --texture a.mtl", "'a.mtl' cannot be read"),
        ("a.obj b.obj --vectors two.txt --to target", "each vector needs 3"),
        ("a.obj b.obj --vectors six.txt --to target -o out.obj", "room for one vector"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(transfer, capsys, arguments, cause):
    write_ply("bare.ply", GIVER)
    write_ply("cloud.ply", Shape(GIVER.vertices))
    np.savetxt("two.txt", UNIT[:, :2])
    np.savetxt("six.txt", np.hstack([UNIT, UNIT]))
    before = set(Path().iterdir())
    assert main(["transfer", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert set(Path().iterdir()) == before

"""Damaged, oversized and booby-trapped files give one DpfmError, in little memory."""

import gzip
import io
import json
import os
import re
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import trimesh
from gltf_samples import document, glb, skinned
from landmark_samples import SAMPLES, SHAPE
from scipy.io import savemat

from dpfm_core import DpfmError
from dpfm_core.errors import PluginError
from dpfm_core.formats import as_shape, read_pair_list, read_shape
from dpfm_core.formats.landmarks import read_landmarks
from dpfm_core.formats.parsing import archives, limits
from dpfm_core.formats.shapes import read_mesh

FIXTURES = Path(__file__).with_name("fixtures")
ROUNDS = int(os.environ.get("DPFM_FUZZ_ROUNDS", 60))
PIECES = [b"", b"-", b"9", b"0", b"\n", b" ", b"\xff", b"\0", b"nan", b"1e999", b"9" * 25]
PIECES += [b",", b'"', b"[]", b"{}", b"null", b"-1", b"1.5", b"999999999"]
POINTS, FACES = np.arange(12.0).reshape(4, 3), np.array([[0, 1, 2], [1, 2, 3]])


def saved_by(save, *arguments, **named):
    save(stream := io.BytesIO(), *arguments, **named)
    return stream.getvalue()


def zipped(name, data):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


MATLAB = {"M": {"VERT": POINTS, "TRIV": FACES + 1, "name": "cat"}}
SHAPES = {
    **{
        path.name: path.read_bytes()
        for path in sorted(FIXTURES.iterdir())
        if path.suffix not in (".npz", ".dae", ".e57")
    },
    "skinned.gltf": json.dumps(skinned("u1")).encode(),
    "a.npy": saved_by(np.save, POINTS),
    "a.npz": zipped("points.npy", saved_by(np.save, POINTS)),
    "a.mat": saved_by(savemat, MATLAB)[116:].rjust(len(saved_by(savemat, MATLAB))),
    "a.csv": b'id,x (mm),y,z,part\n0,1,2,3,"left arm"\n1,4,5,6.5,leg\n',
    "a.xyz.gz": gzip.compress(b"1 2 3\n" * 9, mtime=0),
    "a.zip": zipped("a.xyz", b"1 2 3\n" * 9),
}


def damaged(whole):
    """Cut, with bytes overwritten, and with words replaced."""
    random, words = np.random.default_rng(0), list(re.finditer(rb"[\w.+-]+", whole))
    for number in range(ROUNDS):
        data, piece = bytearray(whole), PIECES[random.integers(len(PIECES))]
        at, word = random.integers(len(whole)), words[random.integers(len(words))]
        if number % 6 == 0:
            del data[at:]
        elif number % 2 == 0:
            data[at] = random.integers(256)
        else:
            data[word.start() : word.end()] = piece
        yield bytes(data)


def refusals(read, paths):
    count = 0
    for path in paths:
        try:
            read(path)
        except DpfmError as error:
            assert not isinstance(error, PluginError), path.read_bytes()  # a stray exception
            assert str(error).startswith(str(path)) and str(error).isprintable()
            count += 1
    return count


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SHAPES)
def test_damaged_shapes(put, name):
    def read(path):
        mesh = read_mesh(path)
        assert all(len(each) == len(mesh.vertices) for each in mesh.attributes.values())
        assert mesh.sizes.sum() == len(mesh.corners)

    read(put(name, SHAPES[name]))
    assert refusals(read, (put(name, data) for data in damaged(SHAPES[name])))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_landmarks(put, name):
    paths = (put(name, data) for data in damaged(SAMPLES[name][0].encode()))
    assert refusals(lambda path: read_landmarks(path, SHAPE), paths)


def test_damaged_pair_lists(put):
    whole = b'source;target;note\n"a;1.ply";b.ply;x\nc.ply;d.ply;\n'
    assert refusals(read_pair_list, (put("a.csv", data) for data in damaged(whole)))


def bombs():
    zeros = bytes(2**23)
    packed = zlib.compress(zeros)
    matlab = SHAPES["a.mat"][:128] + struct.pack("<2I", 15, len(packed)) + packed

    def vtp(stated):
        return (
            b'<VTKFile type="PolyData" compressor="vtkZLibDataCompressor"><PolyData>'
            b'<Piece NumberOfPoints="1"><Points><DataArray type="Float32" format="appended"/>'
            b'</Points></Piece></PolyData><AppendedData encoding="raw">_'
            + struct.pack("<4I", 1, stated, 0, len(packed))
            + packed
            + b"</AppendedData></VTKFile>"
        )

    honest = zipped("a.ply", zeros)
    pcd = b"FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS 1000000\nDATA binary_compressed\n"
    yield from [
        ("a.ply.gz", gzip.compress(zeros), "expands past"),
        ("a.zip", honest, "expands past"),
        ("a.zip", honest.replace(struct.pack("<I", 2**23), struct.pack("<I", 99)), "CRC"),
        ("a.npz", zipped("points.npy", zeros), "expands past"),
        ("a.mat", matlab, "expands past"),
        ("a.vtp", vtp(2**23), "expands past"),
        ("a.vtp", vtp(12), "stated size"),
        ("a.pcd", pcd + struct.pack("<2I", 1, 12_000_000) + b"0", "expands past"),
    ]


@pytest.mark.parametrize(("name", "data", "cause"), list(bombs()), ids=lambda each: str(each)[:12])
def test_bombs_are_refused_before_they_are_held(put, monkeypatch, name, data, cause):
    for key, value in {"MAX_EXPANDED_BYTES": 2**22, "_BLOCK_BYTES": 2**18}.items():
        monkeypatch.setattr(archives, key, value)
    monkeypatch.setattr(archives, "_INPUT_BYTES", 2**8)
    assert_refused_in_little_memory(put(name, data), cause)


def assert_refused_in_little_memory(path, cause):
    for _ in range(2):  # imports do not count, nor does looking for the format among new plugins
        with pytest.raises(DpfmError):
            read_shape(path)
    tracemalloc.start()
    try:
        with pytest.raises(DpfmError, match=cause):
            read_shape(path)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


def instanced(suffix, path):
    """A million vertices, as 1,000 copies of 1,000."""
    points = np.random.default_rng(0).random((1000, 3), "f4")
    if suffix == "glb":
        scene = {"nodes": [{"mesh": 0}] * 1000, "scenes": [{"nodes": list(range(1000))}]}
        path.write_bytes(glb(document({"POSITION": points}, primitive={"mode": 0}, **scene)))
    elif suffix == "vtp":
        piece = (
            b'<Piece NumberOfPoints="1000"><Points>'
            b'<DataArray type="Float32" format="appended"/></Points></Piece>'
        )
        path.write_bytes(
            b'<VTKFile type="PolyData"><PolyData>%s</PolyData><AppendedData encoding="raw">_%s'
            b"</AppendedData></VTKFile>"
            % (piece * 1000, struct.pack("<I", 12000) + points.tobytes())
        )
    elif suffix == "dae":
        pytest.importorskip("collada")
        text = trimesh.Trimesh(points, [[0, 1, 999]], process=False).export(file_type="dae")
        (used,) = re.findall(rb"(?s)<instance_geometry (url=\S+?\")[ />]", text)
        copies = b"<instance_geometry %s/>" % used * 999
        path.write_bytes(text.replace(b"<instance_geometry", copies + b"<instance_geometry"))
    elif suffix == "3mf":
        wrapper = pytest.importorskip("lib3mf").get_wrapper()
        lib3mf, model = pytest.importorskip("lib3mf"), wrapper.CreateModel()
        part = model.AddMeshObject()
        part.SetGeometry(
            [lib3mf.Position(tuple(point)) for point in points.tolist()],
            [lib3mf.Triangle((0, 1, 2))],
        )
        for _ in range(1000):
            model.AddBuildItem(part, wrapper.GetIdentityTransform())
        model.QueryWriter("3mf").WriteToFile(str(path))
    else:
        laspy = pytest.importorskip("laspy")
        cloud = laspy.create(point_format=0)
        cloud.X = np.zeros(10**6, "i4")
        cloud.write(path)


@pytest.mark.parametrize("suffix", ["glb", "vtp", "dae", "3mf", "laz"])
def test_a_small_file_of_too_many_points_is_refused_before_they_are_made(
    tmp_path, monkeypatch, suffix
):
    instanced(suffix, path := tmp_path / f"a.{suffix}")
    monkeypatch.setenv("DPFM_MEMORY_GB", "0.4")
    assert_refused_in_little_memory(
        path, "and 0 triangles needs" if suffix == "glb" else "needs about"
    )
    if suffix == "vtp":
        monkeypatch.setenv("DPFM_MEMORY_GB", "1")
        assert_refused_in_little_memory(path, "share their data")


@pytest.mark.parametrize("suffix", ["vtp", "dae"])
def test_xml_entities_are_not_expanded(put, suffix):
    if suffix == "dae":
        pytest.importorskip("collada")
    for definition in ('"1 2 3"', f'SYSTEM "{put("secret.txt", "1 2 3").as_uri()}"'):
        text = f"<!DOCTYPE a [<!ENTITY e {definition}>]><VTKFile>&e;</VTKFile>"
        with pytest.raises(DpfmError, match="declares an XML entity"):
            read_shape(put(f"a.{suffix}", text))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(put, tmp_path):
    array = np.array([Trap(tmp_path / "sprung")], object)
    for name, save in [("a.npy", np.save), ("a.npz", np.savez)]:
        with pytest.raises(DpfmError, match="pickled"):
            read_shape(put(name, saved_by(save, array)))
    assert not (tmp_path / "sprung").exists()


def test_a_shape_that_could_not_be_matched_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "_installed_memory", lambda: 16e9)
    with pytest.raises(DpfmError, match=r"needs about 22 GB, and this computer has 16; reduce"):
        as_shape(np.broadcast_to(0.0, (40_000_000, 3)))
    monkeypatch.setattr(limits, "_installed_memory", lambda: 1000)
    monkeypatch.setenv("DPFM_MEMORY_GB", "1")
    assert len(as_shape(POINTS).vertices) == 4


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("a.fbx", "x", "Blender"),
        ("a.usdz", "x", "Blender"),
        ("a.STEP", "x", "FreeCAD"),
        ("a.mha.gz", "x", "segment it"),
        ("a.vtk", "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\n", "segment it"),
        ("a.mat", "MATLAB 7.3 MAT-file", "-v7"),
        ("a.zip", zipped("a.fbx", "x"), "Blender"),
        ("a.npz", saved_by(np.savez, map=[0], fmap=[0]), "--match"),
    ],
    ids=lambda each: str(each)[:12],
)
def test_other_files_say_how_to_convert(put, name, content, advice):
    with pytest.raises(DpfmError, match=advice):
        read_shape(put(name, content))


def test_a_folder_says_what_to_do(put):
    with pytest.raises(DpfmError, match=r"is a folder.*'a\.ply'.*--pairs"):
        read_shape(put("scans/a.ply", "").parent)
    with pytest.raises(DpfmError, match=r"DICOM.*segment it"):
        read_shape(put("ct/1.dcm", "").parent)

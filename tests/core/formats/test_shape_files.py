"""Each format is written here without the product's code, then read back, cut and damaged."""

import json
import struct
import tracemalloc

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

from dpfm_core import DpfmError
from dpfm_core.errors import PluginError
from dpfm_core.formats import (
    as_shape,
    read_shape,
    read_vertex_attributes,
    write_obj,
    write_off,
    write_ply,
)

quick = settings(max_examples=20, derandomize=True, deadline=None, database=None)

POINTS = [(0.5, 0.0, -1.25), (1.0, 0.0, 0.0), (1.0, 1.5, 0.0), (0.0, 1.0, 0.0), (0.25, 2.0, 3.0)]
POLYGONS = [[0, 1, 2], [0, 2, 3, 4], [4, 1, 0]]
TRIANGLE = "0 0 0\n1 0 0\n0 1 0\n"
TRIANGLE_OBJ = "v 0 0 0\nv 1 0 0\nv 0 1 0\n"
XYZ_PROPERTIES = "property float x\nproperty float y\nproperty float z\n"
FACE_LIST = "property list uchar int vertex_indices\n"


def fans(polygons):
    return [[p[0], p[i], p[i + 1]] for p in polygons for i in range(1, len(p) - 1)]


def lines(table, prefix=""):
    return "".join(prefix + " ".join(map(str, row)) + "\n" for row in table)


def counted(polygons):
    return lines([len(p), *p] for p in polygons)


def off(points, polygons):
    return f"OFF\n{len(points)} {len(polygons)} 0\n{lines(points)}{counted(polygons)}".encode()


def binary_off(points, polygons):
    faces = b"".join(struct.pack(f">{len(p) + 2}if", len(p), *p, 1, 0.5) for p in polygons)
    counts = struct.pack(">3i", len(points), len(polygons), 0)
    return b"OFF BINARY\n" + counts + np.array(points, ">f4").tobytes() + faces


def obj(points, polygons):
    styles = ["{}", "{}/1", "{}//1", "{}/1/1"]
    faces = [
        [styles[row % 4].format(i + 1 if row % 3 else i - len(points)) for i in polygon]
        for row, polygon in enumerate(polygons)
    ]
    return f"mtllib gone.mtl\n{lines(points, 'v ')}vt 0 0\nvn 0 0 1\n{lines(faces, 'f ')}".encode()


def ply_header(kind, vertices, faces):
    return (
        f"ply\nformat {kind} 1.0\ncomment a # b\nelement vertex {vertices}\n{XYZ_PROPERTIES}"
        f"element face {faces}\n{FACE_LIST}end_header\n"
    ).encode()


def text_ply(points, polygons):
    body = lines(points) + counted(polygons)
    return ply_header("ascii", len(points), len(polygons)) + body.encode()


def binary_ply(points, polygons, order="<", kind="binary_little_endian"):
    faces = b"".join(struct.pack(f"{order}B{len(p)}i", len(p), *p) for p in polygons)
    header = ply_header(kind, len(points), len(polygons))
    return header + np.array(points, order + "f4").tobytes() + faces


def big_endian_ply(points, polygons):
    return binary_ply(points, polygons, ">", "binary_big_endian")


def text_stl(points, polygons):
    loops = [lines([points[i] for i in face], "  vertex ") for face in fans(polygons)]
    facets = [f"facet normal 0 0 0\n outer loop\n{loop} endloop\nendfacet\n" for loop in loops]
    return f"solid vertex\n{''.join(facets)}endsolid\n".encode()


def binary_stl(points, polygons):
    corners = np.array(points, "<f4")[fans(polygons)]
    facets = b"".join(bytes(12) + each.tobytes() + bytes(2) for each in corners)
    return b"solid but binary".ljust(80) + struct.pack("<I", len(corners)) + facets


def glb(points, polygons, **changes):
    positions = np.pad(np.array(points, "<f4"), [(0, 0), (0, 1)]).tobytes()
    indices = np.array(fans(polygons), "<u4")
    binary = positions + indices.tobytes()
    root = {
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "indices": 1}]}],
        "accessors": [
            {"bufferView": 0, "componentType": 5126, "count": len(points), "type": "VEC3"},
            {"bufferView": 1, "componentType": 5125, "count": indices.size, "type": "SCALAR"},
        ],
        "bufferViews": [
            {"buffer": 0, "byteLength": len(positions), "byteStride": 16},
            {"buffer": 0, "byteOffset": len(positions), "byteLength": indices.nbytes},
        ],
        "buffers": [{"byteLength": len(binary)}],
    }
    text = json.dumps(root | changes).encode()
    text += b" " * (-len(text) % 4)
    body = struct.pack("<I4s", len(text), b"JSON") + text
    body += struct.pack("<I4s", len(binary), b"BIN") + binary
    return struct.pack("<4s2I", b"glTF", 2, 12 + len(body)) + body


def xyz(points, polygons):
    return lines(points).encode()


TEXT = {off: "off", obj: "obj", text_ply: "ply", text_stl: "stl", xyz: "xyz"}
BINARY = {binary_off: "off", binary_ply: "ply", big_endian_ply: "ply", binary_stl: "stl"}
BINARY[glb] = "glb"
SUFFIX = TEXT | BINARY


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formes à lire")

    def save(suffix, content):
        path = folder / f"a shape.{suffix}"
        path.unlink(missing_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@st.composite
def meshes(draw):
    number = st.floats(-(2.0**40), 2.0**40, width=32) | st.integers(-9, 9)
    points = draw(st.lists(st.tuples(number, number, number), min_size=1, max_size=6))
    polygon = st.lists(st.integers(0, len(points) - 1), min_size=3, max_size=5)
    return points, draw(st.lists(polygon, min_size=1, max_size=5))


def assert_is(shape, writer, points, polygons):
    faces = [] if writer is xyz else fans(polygons)
    if SUFFIX[writer] == "stl":
        distinct = list(dict.fromkeys(points[i] for face in faces for i in face))
        points, faces = distinct, [[distinct.index(points[i]) for i in face] for face in faces]
    assert shape.vertices.tolist() == [list(point) for point in points]
    assert shape.faces.tolist() == faces
    assert (shape.vertices.dtype, shape.faces.dtype) == (np.float64, np.int64)


@pytest.mark.parametrize("writer", SUFFIX)
@quick
@given(mesh=meshes())
def test_any_mesh_reads_back(saved, writer, mesh):
    assert_is(read_shape(saved(SUFFIX[writer].upper(), writer(*mesh))), writer, *mesh)


@pytest.mark.parametrize("writer", TEXT)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_text_as_editors_save_it(saved, writer, encoding):
    plain = writer(POINTS, POLYGONS).decode()
    for ending in ["\r\n", "\r", " \n\n\t", "\n# modèle\n"]:
        text = plain.replace(" ", " \t").replace("\n", ending)
        assert_is(read_shape(saved(TEXT[writer], text.encode(encoding))), writer, POINTS, POLYGONS)


@pytest.mark.parametrize("writer", SUFFIX)
def test_cut_at_every_byte(saved, writer):
    whole = writer(POINTS, POLYGONS)
    survivors = []
    for length in range(len(whole)):
        try:
            survivors.append((length, read_shape(saved(SUFFIX[writer], whole[:length]))))
        except DpfmError as error:
            assert "a shape." in str(error) and "\n" not in str(error)
    if writer in (obj, xyz):  # these state no counts, so a cut can leave a valid file
        for _, shape in survivors:
            complete = list(map(tuple, shape.vertices[:-1].tolist()))
            assert complete == POINTS[: len(complete)]
    else:
        assert [length for length, _ in survivors] == ([len(whole) - 1] if writer in TEXT else [])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("writer", SUFFIX)
def test_damage_gives_a_valid_shape_or_one_line(saved, writer):
    random = np.random.default_rng(0)
    pieces = [b"", b"-", b"9", b"\n", b" ", b"\xff", b"\0", b"nan", b"1e999", b"9" * 25, b"/", b"."]
    for _ in range(150):
        data = bytearray(writer(POINTS, POLYGONS))
        for at in random.integers(len(data), size=random.integers(1, 3)):
            piece = pieces[random.integers(len(pieces))]
            data[at : at + (len(piece) if writer in BINARY else 1)] = piece
        path = saved(SUFFIX[writer], bytes(data))
        try:
            shape, attributes = read_shape(path), read_vertex_attributes(path)
        except DpfmError as error:
            assert not isinstance(error, PluginError)
            assert str(error).startswith(str(path)) and str(error).isprintable()
        else:
            assert np.isfinite(shape.vertices).any() and not np.isinf(shape.vertices).any()
            assert set(shape.faces.ravel()) <= set(range(len(shape.vertices)))
            assert all(len(each) == len(shape.vertices) for each in attributes.values())


REAL_FILES = {
    "chair_model.obj": 3186,
    "ico4.obj": 642,
    "fuze.obj": 502,
    "fuze_ascii.ply": 502,
    "quadknot.obj": 1440,
    "Duck.glb": 2399,
    "teapot.stl": 480,
    "negative_indices.obj": 8,
    "cube.OBJ": 8,
    "comments.off": 8,
    "whitespace.off": 8,
    "polygonfaces.obj": 5,
    "two_objects.obj": 12,
    "points_emptyface.ply": 1024,
    "points_cloudcompare.xyz": 101,  # the last line has no line feed, so `wc -l` says 100
}


@pytest.mark.parametrize(("name", "count"), REAL_FILES.items())
def test_files_from_real_programs(shared, name, count):
    shape = read_shape(shared / "data/mesh-files" / name)
    assert len(shape.vertices) == count
    assert shape.is_cloud == name.startswith("points")


def test_real_files_agree_with_each_other_and_with_trimesh(shared):
    folder = shared / "data/mesh-files"
    as_obj, as_ply = read_shape(folder / "fuze.obj"), read_shape(folder / "fuze_ascii.ply")
    np.testing.assert_allclose(as_obj.vertices, as_ply.vertices, atol=1e-6)
    np.testing.assert_array_equal(as_obj.faces, as_ply.faces)
    uv = [read_vertex_attributes(shape.name)["uv"] for shape in (as_obj, as_ply)]
    np.testing.assert_allclose(*uv, atol=1e-6)
    duck = trimesh.load_mesh(folder / "Duck.glb", process=False)
    np.testing.assert_allclose(read_shape(folder / "Duck.glb").vertices, duck.vertices, atol=1e-6)
    np.testing.assert_allclose(
        read_vertex_attributes(folder / "Duck.glb")["uv"], duck.visual.uv, atol=1e-6
    )
    for name in ("empty.obj", "empty.stl"):
        with pytest.raises(DpfmError, match=f"{name}: is empty"):
            read_shape(folder / name)


@pytest.mark.parametrize("suffix", ["off", "obj", "ply", "glb", "stl"])
def test_reads_what_trimesh_writes(tmp_path, suffix):
    mesh = trimesh.creation.icosphere(1)
    colours = np.random.default_rng(0).integers(256, size=(42, 3), dtype=np.uint8)
    mesh.visual.vertex_colors = colours
    mesh.export(path := tmp_path / f"ball.{suffix}")
    shape = read_shape(path)
    assert (shape.name, len(shape.vertices)) == (str(path), 42)
    np.testing.assert_allclose(shape.vertices[shape.faces], mesh.triangles, atol=1e-6)
    if suffix in ("obj", "ply", "glb"):
        np.testing.assert_array_equal(read_vertex_attributes(path)["colours"], colours)


@pytest.mark.parametrize(
    ("suffix", "write"), [("off", write_off), ("obj", write_obj), ("ply", write_ply)]
)
def test_writers_are_exact_and_trimesh_reads_them(tmp_path, suffix, write):
    points = np.random.default_rng(0).normal(5e6, 1, (5, 3))
    write(path := tmp_path / f"out.{suffix}", as_shape((points, POLYGONS)))
    for found in (read_shape(path), trimesh.load_mesh(path, process=False)):
        np.testing.assert_array_equal(found.vertices, points)
        assert found.faces.tolist() == fans(POLYGONS)
    write(path, as_shape(points))
    np.testing.assert_array_equal(read_shape(path).vertices, points)


def test_attributes_survive_writing(tmp_path):
    shape, random = as_shape((POINTS, POLYGONS[:1])), np.random.default_rng(0)
    colours = random.integers(256, size=(5, 3), dtype=np.uint8)
    properties = {"label": np.arange(5) - 1, "heat": random.random(5), "big": np.arange(5) << 40}
    write_ply(path := tmp_path / "out.ply", shape, colours, properties)
    np.testing.assert_equal(read_vertex_attributes(path), properties | {"colours": colours})
    assert (trimesh.load_mesh(path, process=False).visual.vertex_colors[:, :3] == colours).all()
    for bad in ({"x": np.zeros(5)}, {"a\nb": np.zeros(5)}, {"short": np.zeros(4)}):
        with pytest.raises(DpfmError, match="property"):
            write_ply(path, shape, properties=bad)
    write_obj(tmp_path / "out.obj", shape, uv := random.random((5, 2)))
    np.testing.assert_equal(read_vertex_attributes(tmp_path / "out.obj"), {"uv": uv})


def test_obj_objects_seams_and_continued_lines(saved):
    first = TRIANGLE_OBJ + "vt .1 .2\nvt .3 .4\nf -3/2 -2/1 \\\n -1//\ng C:\\dir\\\n"
    path = saved("obj", first + "v 5 5 5 1\nl 1 2\nf -1/-1 1/1 2/2\n")
    assert read_shape(path).faces.tolist() == [[0, 1, 2], [3, 0, 1]]
    uv = read_vertex_attributes(path)["uv"]
    assert uv.tolist() == [[0.3, 0.4], [0.1, 0.2], [0, 0], [0.3, 0.4]]


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("off", "COFF\n1 0 0\n1 2 3 255 0 51 255\n"),
        ("off", "CNOFF 1 0 0\n1 2 3 0 0 1 1.0 0.0 0.2 1.0\n"),
        ("xyz", "1\n1 2 3 255 0 51\n"),
        ("xyz", "//id;Z;Y;X;R;G;B\n7;3,0;2;1;255;0;51\n"),
    ],
)
def test_coloured_text(saved, suffix, text):
    assert read_shape(saved(suffix, text)).vertices.tolist() == [[1, 2, 3]]
    assert read_vertex_attributes(saved(suffix, text))["colours"].tolist() == [[255, 0, 51]]


def test_ply_strips_and_other_elements(saved):
    header = "ply\nformat ascii 1.0\nelement camera 1\nproperty float x\n"
    header += f"element vertex 5\n{XYZ_PROPERTIES}"
    body = f"element tristrips 1\n{FACE_LIST}end_header\n9\n{lines(POINTS)}8 0 1 2 3 -1 2 3 4\n"
    assert read_shape(saved("ply", header + body)).faces.tolist() == [
        [0, 1, 2],
        [2, 1, 3],
        [2, 3, 4],
    ]


def test_glb_nodes_place_each_instance(saved):
    quarter_turn = [0, 0, 0.5**0.5, 0.5**0.5]
    nodes = [
        {"children": [2, 1], "translation": [10, 0, 0]},
        {"mesh": 0, "scale": [-1, 1, 1]},
        {"mesh": 0, "rotation": quarter_turn, "scale": [2, 1, 1]},
    ]
    shape = read_shape(saved("glb", glb(POINTS, [[0, 1, 2]], nodes=nodes)))
    expected = [(10 - y, 2 * x, z) for x, y, z in POINTS] + [(10 - x, y, z) for x, y, z in POINTS]
    np.testing.assert_allclose(shape.vertices, expected, atol=1e-12)
    assert shape.faces.tolist() == [[0, 1, 2], [7, 6, 5]]


def test_glb_primitives_share_their_vertices(saved):
    primitives = [{"attributes": {"POSITION": 0}, "mode": mode} for mode in (5, 6, 0)]
    shape = read_shape(saved("glb", glb(POINTS[:4], [], meshes=[{"primitives": primitives}])))
    assert len(shape.vertices) == 4
    assert shape.faces.tolist() == [[0, 1, 2], [2, 1, 3], [0, 1, 2], [0, 2, 3]]


def test_glb_sparse_accessor_replaces_rows(saved):
    where = {"bufferView": 1, "componentType": 5125}  # the first face index, 2
    sparse = {"count": 1, "indices": where, "values": {"bufferView": 0}}
    accessors = [
        {"bufferView": 0, "componentType": 5126, "count": 3, "type": "VEC3", "sparse": sparse},
        where | {"count": 3, "type": "SCALAR"},
    ]
    shape = read_shape(saved("glb", glb(POINTS, [[2, 0, 1]], accessors=accessors)))
    np.testing.assert_array_equal(shape.vertices, [POINTS[0], POINTS[1], POINTS[0]])


HUGE = [{"bufferView": 0, "componentType": 5126, "count": 40_000_000, "type": "VEC3"}] * 2
REFUSALS = [
    ("off", "", "is empty"),
    ("off", "OFF\n0 0 0\n", "no vertices"),
    ("off", "<html>", "does not start with OFF"),
    ("off", "4OFF\n1 0 0\n1 2 3 4\n", "three-dimensional"),
    ("off", "OFF\n40000000 0 0\n" + TRIANGLE, "header claims 40,000,000"),
    ("off", f"OFF\n3 0 0\n{TRIANGLE}3 0 1 2\n", "line 6: there are more lines"),
    ("off", f"OFF\n4 0 0\n{TRIANGLE}3 0 1 2\n", "line 6: has 4 values"),
    ("off", f"OFF\n3 1 0\n{TRIANGLE}3 1 2 3\n", "line 6: vertex index 3 .* look 1-based"),
    ("off", f"OFF\n3 1 0\n{TRIANGLE}3 0 1 1.5\n", "1.5 is not an integer"),
    ("off", "OFF\n1 0 0\n0 nan 0\n", "vertex 0 .* not finite"),
    ("off", "OFF\n1 0 0\n0 1e31 0\n", "over the limit"),
    ("off", "OFF\n1 0 0\n0,5 1 0\n", "line 3: '0,5' .* with a point"),
    ("obj", TRIANGLE_OBJ + "f 0 1 2\n", "line 4: vertex index 0"),
    ("obj", TRIANGLE_OBJ + "f -4 1 2\nv 1 1 1\n", "line 4: vertex index -4"),
    ("obj", "v1 2 3\n" + TRIANGLE_OBJ, "line 1: .* not an OBJ statement"),
    ("obj", "version https://git-lfs.example/spec/v1\n", "Git LFS"),
    ("ply", ply_header("ascii", 40_000_000, 0), "header claims"),
    ("ply", ply_header("binary_little_endian", 40_000_000, 0), "header claims"),
    ("ply", ply_header("binary_little_endian", 10**12, 0), "over the limit"),
    ("ply", binary_ply(POINTS, POLYGONS) + bytes(13), "13 more bytes"),
    ("ply", text_ply(POINTS, []).replace(b"float z", b"float w"), "x, y and z"),
    ("stl", bytes(80) + struct.pack("<I", 90_000_000), "header claims"),
    ("stl", binary_stl(POINTS, POLYGONS) + bytes(50), "more than the 4 triangles"),
    ("glb", glb(POINTS, POLYGONS, accessors=HUGE), "header claims"),
    (
        "glb",
        glb(POINTS, POLYGONS, buffers=[{"uri": "other.bin"}]),
        "'other.bin', which is not beside",
    ),
    ("glb", glb(POINTS, POLYGONS, extensionsRequired=["EXT_meshopt_compression"]), "meshopt"),
    ("glb", glb(POINTS, POLYGONS, nodes=[{"children": [0]}]), "appears twice"),
    ("glb", glb(POINTS, POLYGONS, nodes=[{"mesh": -1}]), "not a valid index"),
    ("glb", glb(POINTS, [[0, 1, 5]]), "out of range"),
    ("xyz", "4\n" + TRIANGLE, "claims 4 points"),
    ("csv", "id,x,y,z,red\n7,1,2,3,\n8,4,5,6,\n", "5 names for 4 columns"),
    ("fbx", "anything", "unknown shape format"),
]


@pytest.mark.parametrize(("suffix", "content", "cause"), REFUSALS, ids=[r[2] for r in REFUSALS])
def test_refusals_name_the_cause_in_little_memory(saved, monkeypatch, suffix, content, cause):
    monkeypatch.setenv("DPFM_MEMORY_GB", "1000")  # so that every claim would fit
    path = saved(suffix, content)
    for _ in range(2):  # imports do not count, nor does looking for the format among new plugins
        with pytest.raises(DpfmError):
            read_shape(path)
    tracemalloc.start()
    try:
        with pytest.raises(DpfmError, match=f"a shape.{suffix}: .*{cause}"):
            read_shape(path)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(DpfmError, match="no such file"):
        read_shape(tmp_path / "gone.off")
    with pytest.raises(DpfmError, match="is a folder"):
        read_shape(tmp_path)


@pytest.mark.parametrize(
    "row",
    [
        "NCOFF 1 0 0\n1 2 3 255 0 51 255 0 -1.2 1.6",  # MeshLab
        "NCSTOFF 1 0 0\n1 2 3 255 0 51 255 0 -1.2 1.6 0.5 0.5",
        "NCOFF 1 0 0\n1 2 3 0 -1.2 1.6 255 0 51 255",
        "STCNOFF 1 0 0\n1 2 3 0 -1.2 1.6 1 0 0.2 1 0.5 0.5",  # Geomview
    ],
)
def test_off_colours_and_normals_in_either_order(saved, row):
    assert read_vertex_attributes(saved("off", row))["colours"].tolist() == [[255, 0, 51]]
    assert read_shape(saved("off", row)).normals.tolist() == [[0, -1.2, 1.6]]


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("csv", ",x,y,z,nx,ny,nz\n0,1,2,3,0,.6,.8\n1,4,5,6,0,.6,.8\n"),
        ("csv", "id,part,Z [mm],X (mm),Y_mm,Nx,Ny,Nz\n7,left arm,3,1,2,0,.6,.8\n8,,6,4,5,0,.6,.8"),
        (
            "csv",
            '"Normals:0","Normals:1","Normals:2","Points:0","Points:1","Points:2"\n'
            "0,.6,.8,1,2,3\n0,.6,.8,4,5,6\n",
        ),
        ("asc", "//X Y Z Scalar_field Nx Ny Nz\n2\n1 2 3 9 0 .6 .8\n4 5 6 9 0 .6 .8\n"),
        ("pts", "1\n1 2 3 -70 9 9 9 0 .6 .8\n1\n4 5 6 -70 9 9 9 0 .6 .8\n"),
        ("obj", "v 1 2 3\nvn 0 .6 .8\nv 4 5 6\nvn 0 .6 .8\n"),
    ],
)
def test_point_tables_with_normals(saved, suffix, text):
    shape = read_shape(saved(suffix, text))
    assert shape.vertices.tolist() == [[1, 2, 3], [4, 5, 6]]
    assert shape.normals.tolist() == [[0, 0.6, 0.8]] * 2

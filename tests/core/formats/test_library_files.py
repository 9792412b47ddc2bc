"""Files that each format's own library wrote: now, or in scripts/make_format_fixtures.py."""

import gzip
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pypcd4
import pytest
import trimesh
from scipy.io import savemat

from dpfm_core import DpfmError
from dpfm_core.formats import read_shape, read_vertex_attributes, write_moved
from dpfm_core.formats.shapes import read_mesh
from dpfm_core.formats.space import is_ras

FIXTURES = Path(__file__).with_name("fixtures")
EXPECTED = dict(np.load(FIXTURES / "expected.npz"))
NAMES = [key.removesuffix(" faces") for key in EXPECTED if key.endswith(" faces")]
POINTS, NORMALS, COLOURS = (EXPECTED[key] for key in ("points", "normals", "colours"))
FACES = EXPECTED["open3d_mesh.off faces"]


def assert_is(path, vertices, faces=()):
    shape = read_shape(path)
    np.testing.assert_array_equal(shape.vertices, vertices)
    np.testing.assert_array_equal(shape.faces, np.reshape(faces, (-1, 3)))
    return shape


@pytest.mark.parametrize("name", NAMES)
def test_vertices_and_faces_are_those_that_the_library_reports(name):
    if name.endswith((".e57", ".dae")):
        pytest.importorskip("pye57" if name.endswith("e57") else "collada")
    shape = assert_is(FIXTURES / name, EXPECTED[f"{name} vertices"], EXPECTED[f"{name} faces"])
    if not name.endswith((".xyzn", ".dae")):
        found = read_vertex_attributes(FIXTURES / name)["colours"]
        np.testing.assert_allclose(found, COLOURS, atol="meshlab" in name)  # it rounds down
    if shape.is_cloud and not name.endswith((".pts", ".xyzrgb", ".e57")):
        np.testing.assert_allclose(shape.normals, NORMALS, atol=1e-5)
    else:
        assert shape.normals is None


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("vtk")])
def test_vtk_point_data(name):
    found = read_vertex_attributes(FIXTURES / name)
    assert found["wall_thickness"].tolist() == list(range(16))
    assert np.array_equal(found["uv"], POINTS[:, :2] / 4)
    assert is_ras(read_shape(FIXTURES / name)) == name.endswith((".vtp", ".vtu"))


def test_vtp_keeps_all_that_is_written(tmp_path):
    source = FIXTURES / "vtk_binary_5.vtk"
    onto = read_shape(FIXTURES / "vtk_raw.vtp")
    write_moved(tmp_path / "a.vtp", source, -POINTS, {"inside": POINTS[:, 0] > 1}, onto=onto)
    before, after = read_mesh(source), read_mesh(tmp_path / "a.vtp")
    np.testing.assert_equal(after.attributes, before.attributes | {"inside": POINTS[:, 0] > 1})
    np.testing.assert_equal([after.vertices, after.corners], [-POINTS, before.corners])
    assert after.sizes.tolist() == [4] * 8 + [3, 3]
    assert is_ras(read_shape(tmp_path / "a.vtp"))


@pytest.mark.parametrize("name", ["vtk_raw.vtp", "open3d_packed.pcd", "open3d_mesh.glb"])
def test_gzipped_or_alone_in_a_zip(put, name):
    data, arrays = (FIXTURES / name).read_bytes(), (POINTS, EXPECTED[f"{name} faces"])
    assert_is(put(f"{name}.GZ", gzip.compress(data)), *arrays)
    with zipfile.ZipFile(path := put("a.zip", ""), "w", zipfile.ZIP_DEFLATED) as archive:
        for member in (f"scans/{name}", f"__MACOSX/scans/._{name}", "notes.csv", "README"):
            archive.writestr(member, data)
    assert_is(path, *arrays)


def test_gltf_with_its_buffers_in_a_folder_or_a_zip(put):
    files = trimesh.exchange.gltf.export_gltf(trimesh.Trimesh(POINTS, FACES, process=False))
    with zipfile.ZipFile(path := put("a.zip", ""), "w") as archive:
        for name, data in files.items():
            archive.write(put(f"scene/{name}", data), f"scene/{name}")
    assert_is(path.with_name("scene") / "model.gltf", POINTS, FACES)
    assert_is(path, POINTS, FACES)


@pytest.mark.parametrize("encoding", ["ascii", "binary", "binary_compressed"])
def test_organised_pcd_keeps_a_row_for_each_pixel(tmp_path, encoding):
    points = np.tile(POINTS, (4, 1))
    points[::3] = np.nan
    cloud = pypcd4.PointCloud.from_xyz_points(points)
    cloud.metadata.width, cloud.metadata.height = 16, 4
    cloud.save(tmp_path / "a.pcd", pypcd4.Encoding(encoding))
    assert_is(tmp_path / "a.pcd", points)


def test_old_pcd_with_a_colour_packed_in_a_float(put):
    header = "# .PCD v.5\nVERSION .5\nFIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F F\nPOINTS 1\n"
    packed = np.array([0xFF0033], "<u4").view("<f4")[0]
    path = put("a.pcd", f"{header}DATA ascii\n1 2 3 {packed:.9g}\n")
    assert read_vertex_attributes(path)["colours"].tolist() == [[255, 0, 51]]


def test_numpy_files(tmp_path):
    record = np.rec.fromarrays(POINTS.T[::-1], names="z,y,x")
    for array in (POINTS, POINTS.T, POINTS.reshape(4, 4, 3), np.asfortranarray(POINTS), record):
        np.save(tmp_path / "a.npy", array)
        assert_is(tmp_path / "a.npy", POINTS)
    np.save(tmp_path / "a.npy", np.hstack([POINTS, NORMALS]))
    assert np.array_equal(read_shape(tmp_path / "a.npy").normals, NORMALS)
    for named in ({"verts": POINTS, "faces": FACES}, {"F": FACES.T, "V": POINTS, "a": [{}]}):
        np.savez_compressed(tmp_path / "a.npz", **named)
        assert_is(tmp_path / "a.npz", POINTS, FACES)


X, Y, Z = POINTS.T[:, :, None]
SHREC = {"VERT": POINTS, "TRIV": FACES + 1.0, "n": 16, "name": "cat"}


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "variables",
    [
        {"surface": {"X": X, "Y": Y, "Z": Z, "TRIV": FACES + 1}},
        {"M": SHREC, "notes": np.array(["a", 1j], object)},
        {"data": {"shape": SHREC}},
        SHREC,
    ],
)
def test_matlab_files(tmp_path, variables, compressed):
    savemat(tmp_path / "a.mat", variables, do_compression=compressed)
    assert_is(tmp_path / "a.mat", POINTS, FACES)


def test_two_shapes_in_one_matlab_file(tmp_path):
    savemat(tmp_path / "a.mat", {"M": SHREC, "N": SHREC})
    with pytest.raises(DpfmError, match=r"2 shapes \('M', 'N'\)"):
        read_shape(tmp_path / "a.mat")


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_las(tmp_path, suffix):
    laspy = pytest.importorskip("laspy")
    cloud = laspy.create(point_format=2)
    cloud.header.offsets, cloud.header.scales = [5e5, 4e6, 0], [0.001] * 3
    cloud.x, cloud.y, cloud.z = (POINTS + cloud.header.offsets).T
    cloud.red, cloud.green, cloud.blue = COLOURS.T.astype(np.uint16) * 257
    cloud.write(path := tmp_path / f"a.{suffix}")
    assert_is(path, laspy.read(path).xyz)
    assert np.array_equal(read_vertex_attributes(path)["colours"], COLOURS)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(DpfmError, match=r"cut off|damaged"):
        read_shape(path)


def test_e57_scans_are_placed_by_their_poses(tmp_path):
    pye57 = pytest.importorskip("pye57")
    columns = {f"cartesian{axis}": POINTS[:, at].copy() for at, axis in enumerate("XYZ")}
    with pye57.E57(str(tmp_path / "a.e57"), "w") as file:
        file.write_scan_raw(columns)
        file.write_scan_raw(columns, rotation=np.array([0, 0, 0, 1.0]), translation=np.ones(3))
    assert_is(tmp_path / "a.e57", np.vstack([POINTS, POINTS * [-1, -1, 1] + 1]))


def test_3mf_items_are_placed_by_their_transforms(tmp_path):
    lib3mf = pytest.importorskip("lib3mf")
    wrapper = lib3mf.get_wrapper()
    model = wrapper.CreateModel()
    mesh, group = model.AddMeshObject(), model.AddComponentsObject()
    points = [lib3mf.Position(tuple(point)) for point in POINTS]
    mesh.SetGeometry(points, [lib3mf.Triangle(tuple(face)) for face in FACES])
    group.AddComponent(mesh, wrapper.GetScaleTransform(-2, 1, 1))
    model.AddBuildItem(mesh, wrapper.GetIdentityTransform())
    model.AddBuildItem(group, wrapper.GetTranslationTransform(9, 0, 0))
    # Not WriteToFile, which leaves the whole process in the C locale.
    (tmp_path / "a.3mf").write_bytes(bytes(model.QueryWriter("3mf").WriteToBuffer()))
    mirrored = POINTS * [-2, 1, 1] + [9, 0, 0]
    assert_is(tmp_path / "a.3mf", np.vstack([POINTS, mirrored]), [FACES, FACES[:, ::-1] + 16])


def test_dae_primitives_share_their_positions(tmp_path):
    collada = pytest.importorskip("collada")
    document, inputs = collada.Collada(), collada.source.InputList()
    source = collada.source.FloatSource("p", POINTS.ravel(), ("X", "Y", "Z"))
    geometry = collada.geometry.Geometry(document, "g", "g", [source])
    inputs.addInput(0, "VERTEX", "#p")
    geometry.primitives.append(geometry.createTriangleSet(FACES[:2].ravel(), inputs, "a"))
    geometry.primitives.append(geometry.createPolylist(np.arange(4), np.array([4]), inputs, "b"))
    document.geometries.append(geometry)
    shift = collada.scene.TranslateTransform(1, 2, 3)
    node = collada.scene.Node("n", [collada.scene.GeometryNode(geometry, [])], [shift])
    document.scenes.append(collada.scene.Scene("s", [node]))
    document.scene = document.scenes[0]
    document.write(stream := io.BytesIO())
    (tmp_path / "a.dae").write_bytes(stream.getvalue())
    assert_is(tmp_path / "a.dae", np.add(POINTS, [1, 2, 3]), [*FACES[:2], [0, 1, 2], [0, 2, 3]])


@pytest.mark.parametrize("faces", [FACES, None])
def test_draco(put, faces):
    draco = pytest.importorskip("DracoPy")
    decoded = draco.decode(data := draco.encode(POINTS, faces))
    assert_is(put("a.drc", data), decoded.points, getattr(decoded, "faces", ()))


def test_a_missing_extra_is_named(put, monkeypatch):
    monkeypatch.setitem(sys.modules, "laspy", None)
    with pytest.raises(DpfmError, match=r"a\.las: .*pip install \"dpfm-core\[formats\]\""):
        read_shape(put("a.las", "LASF"))


@pytest.mark.parametrize("name", ["open3d_written.glb", "scan.vtp", "scan.pcd", "scan.asc"])
def test_one_scan_in_four_formats(shared, name):
    scan, other = (read_shape(shared / "data/reports" / each) for each in ("scan.ply", name))
    np.testing.assert_allclose(other.vertices, scan.vertices, atol=1e-4)
    assert other.is_cloud or np.array_equal(other.faces, scan.faces)

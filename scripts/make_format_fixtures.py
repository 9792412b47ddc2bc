"""Remake tests/core/formats/fixtures/: one generated shape, as other libraries write it.

`expected.npz` holds the vertices and triangles that each library reads back from its own file.
The libraries are heavy, so run this in an environment of its own:

    pip install vtk open3d pymeshlab
    python scripts/make_format_fixtures.py
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

FOLDER = Path(__file__).parents[1] / "tests/core/formats/fixtures"
Read = tuple[str, Any, Any]  # a file's name, its vertices and its triangles


def sheet() -> dict[str, np.ndarray]:
    """A bumpy 4 x 4 grid in shuffled order. Its coordinates are exact in six digits."""
    random = np.random.default_rng(0)
    order = random.permutation(16)
    grid = np.column_stack([*np.divmod(np.arange(16), 4), random.integers(8, size=16) / 8])
    at = np.argsort(order).reshape(4, 4)
    quads = np.stack([at[:-1, :-1], at[1:, :-1], at[1:, 1:], at[:-1, 1:]], -1).reshape(-1, 4)
    normals = random.normal(size=(16, 3))
    return {
        "points": grid[order],
        "quads": quads,
        "triangles": quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3),
        "normals": normals / np.linalg.norm(normals, axis=1, keepdims=True),
        "colours": random.integers(256, size=(16, 3), dtype=np.uint8),
    }


SHEET = sheet()


def vtk_surface(cells: str) -> Any:
    import vtk
    from vtk.util.numpy_support import numpy_to_vtk

    def named(name: str, values: np.ndarray) -> Any:
        (array := numpy_to_vtk(values, deep=True)).SetName(name)
        array.GetRange(-1)  # makes VTK write a METADATA block
        return array

    def strings(name: str, *values: str) -> Any:
        (array := vtk.vtkStringArray()).SetName(name)
        for value in values:
            array.InsertNextValue(value)
        return array

    surface, points, listed = vtk.vtkPolyData(), vtk.vtkPoints(), vtk.vtkCellArray()
    points.SetData(named("Points", SHEET["points"].astype(np.float32)))
    surface.SetPoints(points)
    faces = {
        "Polys": [*SHEET["quads"][:-1], *SHEET["triangles"][-2:]],
        "Strips": SHEET["quads"][:, [0, 1, 3, 2]],
        "Verts": np.arange(16)[:, None],
    }
    for face in faces[cells]:
        listed.InsertNextCell(len(face), face.tolist())
    getattr(surface, f"Set{cells}")(listed)
    data = surface.GetPointData()
    data.SetScalars(named("paint", SHEET["colours"]))
    data.SetNormals(named("Normals", SHEET["normals"]))
    data.SetTCoords(named("map", SHEET["points"][:, :2] / 4))
    data.AddArray(strings("notes", *["a b", "", "x" * 70, "7"] * 4))
    data.AddArray(named("wall thickness", np.arange(16, dtype=np.int16)))
    surface.GetCellData().SetScalars(named("part", np.arange(len(faces[cells]), dtype=float)))
    surface.GetFieldData().AddArray(strings("SPACE", "RAS"))
    return surface


def vtk_files() -> Iterator[Read]:
    import vtk
    from vtk.util.numpy_support import vtk_to_numpy

    text, binary, old = {"FileType": 1}, {"FileType": 2}, {"FileVersion": 42}
    settings = {
        "text_4.vtk": ("Polys", text | old),
        "text_5.vtk": ("Polys", text),
        "binary_4.vtk": ("Polys", binary | old),
        "binary_5.vtk": ("Polys", binary),
        "strips.vtk": ("Strips", binary),
        "cloud.vtk": ("Verts", text | old),
        "grid.vtk": ("Polys", binary | old),
        "grid.vtu": ("Polys", {}),
        "text.vtp": ("Polys", {"DataMode": 0}),
        "inline.vtp": ("Polys", {"DataMode": 1, "CompressorType": 0}),
        "inline_zlib.vtp": ("Polys", {"DataMode": 1, "BlockSize": 64}),
        "appended_zlib.vtp": ("Strips", {"HeaderType": 64}),
        "raw.vtp": ("Polys", {"EncodeAppendedData": 0, "CompressorType": 0, "ByteOrder": 0}),
        "raw_lzma.vtp": ("Verts", {"EncodeAppendedData": 0, "CompressorType": 3}),
    }
    for name, (cells, options) in settings.items():
        data, kind, path = vtk_surface(cells), "PolyData", FOLDER / f"vtk_{name}"
        if name.startswith("grid"):
            (append := vtk.vtkAppendFilter()).AddInputData(data)
            append.Update()
            data, kind = append.GetOutput(), "UnstructuredGrid"
        kind = kind if name.endswith(".vtk") else f"XML{kind}"
        writer, reader = getattr(vtk, f"vtk{kind}Writer")(), getattr(vtk, f"vtk{kind}Reader")()
        for key, value in {"InputData": data, "FileName": str(path), **options}.items():
            getattr(writer, f"Set{key}")(value)
        writer.Write()
        reader.SetFileName(str(path))
        reader.Update()
        triangles, read = [], reader.GetOutput()
        for cell in map(read.GetCell, range(read.GetNumberOfCells())):
            ids = [cell.GetPointId(at) for at in range(cell.GetNumberOfPoints())]
            if cells == "Strips":
                triangles += [ids[:3], [ids[2], ids[1], ids[3]]]
            else:
                triangles += [[ids[0], *ids[at : at + 2]] for at in range(1, len(ids) - 1)]
        yield path.name, vtk_to_numpy(read.GetPoints().GetData()).copy(), triangles


def open3d_files() -> Iterator[Read]:
    import open3d

    vectors = open3d.utility.Vector3dVector
    cloud = open3d.geometry.PointCloud(vectors(SHEET["points"]))
    cloud.normals, cloud.colors = vectors(SHEET["normals"]), vectors(SHEET["colours"] / 255)
    for name in [
        "text.pcd",
        "binary.pcd",
        "packed.pcd",
        "cloud.ply",
        "cloud.pts",
        "cloud.xyzn",
        "cloud.xyzrgb",
    ]:
        path = str(FOLDER / f"open3d_{name}")
        options = {"write_ascii": name == "text.pcd", "compressed": name == "packed.pcd"}
        open3d.io.write_point_cloud(path, cloud, **options)
        yield Path(path).name, np.array(open3d.io.read_point_cloud(path).points), []
    faces = open3d.utility.Vector3iVector(SHEET["triangles"])
    mesh = open3d.geometry.TriangleMesh(cloud.points, faces)
    mesh.vertex_normals, mesh.vertex_colors = cloud.normals, cloud.colors
    for name in ("open3d_mesh.off", "open3d_mesh.glb", "open3d_mesh.gltf"):
        open3d.io.write_triangle_mesh(str(FOLDER / name), mesh)
        yield name, SHEET["points"], SHEET["triangles"]  # its own glTF reader renumbers vertices


def meshlab_files() -> Iterator[Read]:
    import pymeshlab

    opaque = np.column_stack([SHEET["colours"] / 255, np.ones(16)])
    for suffix in ("off", "dae", "e57"):
        path, meshes = FOLDER / f"meshlab.{suffix}", pymeshlab.MeshSet()
        faces = {} if suffix == "e57" else {"face_matrix": SHEET["triangles"]}
        more = {"v_normals_matrix": SHEET["normals"], "v_color_matrix": opaque}
        meshes.add_mesh(pymeshlab.Mesh(SHEET["points"], **faces, **more))
        meshes.save_current_mesh(str(path), **({"save_vertex_normal": True} if faces else {}))
        meshes.load_new_mesh(str(path))
        yield path.name, meshes.current_mesh().vertex_matrix(), meshes.current_mesh().face_matrix()


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    expected = {key: SHEET[key] for key in ("points", "normals", "colours")}
    for file, vertices, triangles in [*vtk_files(), *open3d_files(), *meshlab_files()]:
        expected[f"{file} vertices"] = np.array(vertices, np.float64)
        expected[f"{file} faces"] = np.array(triangles, np.int64).reshape(-1, 3)
    np.savez_compressed(FOLDER / "expected.npz", **expected)

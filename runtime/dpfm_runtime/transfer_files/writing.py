"""Writing per-vertex labels, values, colours and UVs."""

from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RAS_NOTE, RawMesh
from dpfm_core.formats.moved import whole_mesh
from dpfm_core.formats.parsing.rows import write_rows
from dpfm_core.formats.shapes import write_mesh
from dpfm_core.formats.space import is_ras
from dpfm_core.formats.tables.sheets import column_cells, write_lines
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_runtime.transfer_files.reading import VertexData

_TAKEN_NAMES = ("x", "y", "z", "uv", "colours")


def write_vertex_data(path: PathLike, data: VertexData, shape: Shape, inside: np.ndarray) -> None:
    """`data` has a row for each vertex of `shape`; `inside` (n,) says which are in the overlap."""
    suffix = Path(path).suffix.lower()
    if suffix == ".obj" and data.kind == "uv":
        _write_textured(path, data, shape)
    elif suffix not in (".csv", ".txt"):
        _write_painted(path, data, shape, inside)
    elif suffix == ".txt":
        columns = [column_cells(column, data.kind, False) for column in data.values.T]
        write_lines(path, zip(*columns, strict=True), " ")
    else:
        arrays = [np.arange(len(inside)), *data.values.T, inside.astype(int)]
        names = ["vertex", *data.columns, "in_overlap"]
        columns = [
            [name, *column_cells(array, data.kind, True)]
            for name, array in zip(names, arrays, strict=True)
        ]
        write_lines(path, zip(*columns, strict=True), ",")


def _write_painted(path: PathLike, data: VertexData, shape: Shape, inside: np.ndarray) -> None:
    from dpfm_runtime.pictures.colours import GREY, label_colours, value_colours

    values, missing = np.ma.getdata(data.values), np.ma.getmaskarray(data.values)
    properties: dict[str, np.ndarray] = {}
    if data.kind == "colours":
        colours = values.copy()
    elif data.kind == "labels":
        codes = values[:, 0]
        if codes.dtype == object:
            codes = np.unique(codes, return_inverse=True)[1]
        colours, properties = label_colours(codes), {"label": np.where(missing[:, 0], -1, codes)}
    elif data.kind == "uv":
        colours = np.full((len(values), 3), 255, np.uint8)
        properties = {"uv": np.where(missing, 0, values)}
    else:
        numbers = np.where(missing, np.nan, values).T
        names = [f"value_{name}" if name in _TAKEN_NAMES else name for name in data.columns]
        colours, properties = value_colours(numbers[0]), dict(zip(names, numbers, strict=True))
    colours[missing[:, 0]] = GREY
    polygons, note = whole_mesh(shape), RAS_NOTE if is_ras(shape) else ""
    attributes = {**properties, "colours": colours, "in_overlap": inside}
    write_mesh(
        path, RawMesh(shape.vertices, polygons.corners, polygons.sizes, attributes, note=note)
    )


def _write_textured(path: PathLike, data: VertexData, shape: Shape) -> None:
    """OBJ has no per-vertex flag, so faces that reach outside the overlap form their own group."""
    if shape.is_cloud:
        raise DpfmError(f"{path}: OBJ ties uv to faces, and {shape.name} has none; write a .ply")
    outside = np.ma.getmaskarray(data.values)[shape.faces].reshape(-1, 6).any(axis=1)
    uv, uv_faces = np.nan_to_num(np.ma.getdata(data.values)), shape.faces.copy()
    if data.corner_uv is not None:  # corners at a seam follow the vertices' own
        corner_uv = np.nan_to_num(data.corner_uv)
        differs = (corner_uv != uv[shape.faces]).any(axis=2)
        uv_faces[differs] = len(uv) + np.arange(differs.sum())
        uv = np.vstack([uv, corner_uv[differs]])
    corners = np.stack([shape.faces, uv_faces], axis=2).reshape(-1, 6) + 1
    with atomic_file(path) as stream:
        write_rows(stream, "v %r %r %r\n", shape.vertices)
        write_rows(stream, "vt %r %r\n", uv)
        for group, rows in [("overlap", corners[~outside]), ("outside", corners[outside])]:
            stream.write(f"g {group}\n".encode())
            write_rows(stream, "f %d/%d %d/%d %d/%d\n", rows)

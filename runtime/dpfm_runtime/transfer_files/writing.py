"""Writing per-vertex labels, values, colours and UVs."""

from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats import write_ply
from dpfm_core.formats.rows import write_rows
from dpfm_core.formats.sheets import column_cells, write_lines
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_runtime.transfer_files.reading import VertexData


def write_vertex_data(path: PathLike, data: VertexData, shape: Shape, inside: np.ndarray) -> None:
    """`data` has a row for each vertex of `shape`; `inside` (n,) says which are in the overlap."""
    suffix = Path(path).suffix.lower()
    if suffix == ".ply":
        _write_painted(path, data, shape, inside)
    elif suffix == ".obj":
        _write_textured(path, data.values, shape)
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
        properties = dict(zip("st", np.where(missing, 0, values).astype(np.float32).T, strict=True))
    else:
        numbers = np.where(missing, np.nan, values).T
        names = [f"value_{name}" if name in ("x", "y", "z") else name for name in data.columns]
        colours, properties = value_colours(numbers[0]), dict(zip(names, numbers, strict=True))
    colours[missing[:, 0]] = GREY
    write_ply(path, shape, colours, {**properties, "in_overlap": inside})


def _write_textured(path: PathLike, uv: np.ndarray, shape: Shape) -> None:
    """OBJ has no per-vertex flag, so faces that reach outside the overlap form their own group."""
    if shape.is_cloud:
        raise DpfmError(f"{path}: OBJ ties uv to faces, and {shape.name} has none; write a .ply")
    outside = np.ma.getmaskarray(uv)[shape.faces].reshape(-1, 6).any(axis=1)
    with atomic_file(path) as stream:
        write_rows(stream, "v %r %r %r\n", shape.vertices)
        write_rows(stream, "vt %r %r\n", np.nan_to_num(np.ma.getdata(uv)))
        for group, faces in [("overlap", shape.faces[~outside]), ("outside", shape.faces[outside])]:
            stream.write(f"g {group}\n".encode())
            write_rows(stream, "f %d/%d %d/%d %d/%d\n", np.repeat(faces + 1, 2, axis=1))

"""Writing per-vertex labels, values, colours and UVs."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.contents import RIG, never_kept, warn_of_left_out
from dpfm_core.formats.mesh import RawMesh
from dpfm_core.formats.moved import whole_mesh
from dpfm_core.formats.parsing.rows import write_rows
from dpfm_core.formats.parsing.text import quoted
from dpfm_core.formats.shapes import write_mesh
from dpfm_core.formats.space import space_note
from dpfm_core.formats.tables.sheets import column_cells, write_lines
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike, atomic_file
from dpfm_runtime.transfer_files.reading import VertexData, distinct

_TAKEN_NAMES = ("x", "y", "z", "uv", "colours")
_LABELS_NAMED = 30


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
        names = [*map(_heading, ["vertex", *data.columns, "in_overlap"])]
        columns = [
            [name, *column_cells(array, data.kind, True)]
            for name, array in zip(names, arrays, strict=True)
        ]
        write_lines(path, zip(*columns, strict=True), ",")


def _heading(name: str) -> str:
    is_plain = re.fullmatch(r"[a-zA-Z][\w.:]*", name)
    return name if is_plain else column_cells(np.array([name], object), "labels", True)[0]


def _write_painted(path: PathLike, data: VertexData, shape: Shape, inside: np.ndarray) -> None:
    from dpfm_runtime.pictures.colours import GREY, label_colours, value_colours

    values, missing = np.ma.getdata(data.values), np.ma.getmaskarray(data.values)
    properties: dict[str, np.ndarray] = {}
    if data.kind == "colours":
        colours = values.copy()
    elif data.kind == "labels":
        codes = values[:, 0]
        if codes.dtype == object:
            codes = _numbered(codes, missing[:, 0], path)
        colours, properties = label_colours(codes), {"label": np.where(missing[:, 0], -1, codes)}
    elif data.kind == "uv":
        colours = np.full((len(values), 3), 255, np.uint8)
        properties = {"uv": np.where(missing, 0, values)}
    else:
        numbers = np.where(missing, np.nan, values).T
        words = [re.sub(r"\W", "_", name, flags=re.ASCII) for name in data.columns]
        names = distinct([f"value_{w}" if w in _TAKEN_NAMES else w for w in words], set())
        colours, properties = value_colours(numbers[0]), dict(zip(names, numbers, strict=True))
    colours[missing[:, 0]] = GREY
    whole = whole_mesh(shape)
    if data.corner_uv is None:
        mesh = RawMesh(shape.vertices, whole.corners, whole.sizes, properties)
    else:
        mesh = RawMesh.of_triangles(shape.vertices, shape.faces)
        mesh.attributes, mesh.corner_uv = properties, np.nan_to_num(data.corner_uv).reshape(-1, 2)
    marks, mesh.rig = {"colours": colours, "in_overlap": inside}, whole.rig
    write_mesh(path, replace(mesh, attributes=properties | marks, note=space_note(shape)))
    warn_of_left_out(replace(mesh, extras=never_kept(whole) | whole.extras & RIG), shape.name, path)


def _numbered(labels: np.ndarray, missing: np.ndarray, path: PathLike) -> np.ndarray:
    """A mesh file holds only numbers, so the user is told which stands for which label."""
    names, codes = np.unique(labels, return_inverse=True)
    used = np.unique(codes[~missing])
    legend = ", ".join(f"{code} is {quoted(names[code])}" for code in used[:_LABELS_NAMED])
    logging.getLogger("dpfm").warning(
        "%s: leaves out the labels' names, which a .csv would keep; %s%s",
        *(path, legend, ", and so on" * (len(used) > _LABELS_NAMED)),
    )
    return codes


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
        stream.write(f"# {space_note(shape)}\n".encode())
        write_rows(stream, "v %r %r %r\n", shape.vertices)
        write_rows(stream, "vt %r %r\n", uv)
        for group, rows in [("overlap", corners[~outside]), ("outside", corners[outside])]:
            stream.write(f"g {group}\n".encode())
            write_rows(stream, "f %d/%d %d/%d %d/%d\n", rows)

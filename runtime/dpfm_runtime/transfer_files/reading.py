"""Reading per-vertex labels, values, colours and UVs."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays.npy import parse_npy
from dpfm_core.formats.contents import MATERIALS, TEXTURES
from dpfm_core.formats.mesh import RawMesh, as_colours
from dpfm_core.formats.parsing.limits import MAX_COORDINATE
from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.formats.shapes import is_shape_name, read_mesh
from dpfm_core.formats.tables.numbers import table_rows
from dpfm_core.formats.tables.sheets import as_typed, read_label_sheet, whole_number
from dpfm_core.storage.files import PathLike

_FIXED_COLUMNS = {"labels": ["label"], "colours": ["red", "green", "blue"], "uv": ["u", "v"]}


@dataclass(frozen=True, eq=False)
class VertexData:
    kind: str
    columns: list[str]
    values: np.ndarray  # (n, len(columns)); text labels are objects; masked where there is none
    corner_uv: np.ndarray | None = None  # (f, 3, 2) where the faces around a vertex may differ


def _in_vertex_order(values: np.ndarray, numbers: np.ndarray, path: PathLike) -> np.ndarray:
    order = np.argsort(numbers)
    if not any((numbers[order] == np.arange(len(order)) + base).all() for base in (0, 1)):
        raise DpfmError(f"{path}: the vertex column must list every vertex once")
    return values[order]


def _read_labels(path: PathLike) -> np.ndarray:
    sheet = read_label_sheet(path)
    if sheet.columns:
        cells = sheet.column("label")
    else:
        for number, row in enumerate(sheet.rows):
            if any(row[1:]):
                cause = "has several columns; add a heading that calls one of them `label`"
                raise sheet.refusal(number, cause)
        cells = [row[0] for row in sheet.rows]
    codes_of = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    if len(codes_of) == len(cells) > 2 and all(re.match(r"\d+ +\S", cell) for cell in cells):
        cause = "looks like a vertex and a label; part them with a comma, under `vertex,label`"
        raise sheet.refusal(0, cause)
    integers = [whole_number(cell) if cell else -1 for cell in codes_of]
    known = np.array([*map(as_typed, codes_of)], object) if None in integers else np.array(integers)
    codes = np.array([codes_of[cell] for cell in cells])
    labels = np.ma.array(known[codes], mask=codes == codes_of.get(""))
    if "vertex" not in sheet.columns:
        return labels
    numbers = [whole_number(cell) for cell in sheet.column("vertex")]
    if None in numbers:
        raise sheet.refusal(numbers.index(None), "the vertex is not a whole number")
    return _in_vertex_order(labels, np.array(numbers), path)


def _read_numbers(path: PathLike) -> tuple[list[str], np.ndarray]:
    names, rows = table_rows(read_bytes(path), path)
    table = rows.table()
    if len(names) != table.shape[1]:
        return [], table
    if "vertex" in names:
        table = _in_vertex_order(table, table[:, names.index("vertex")], path)
    # A column with an empty heading holds a data frame's row numbers.
    kept = [at for at, name in enumerate(names) if name not in ("vertex", "in_overlap", "")]
    return [names[at] for at in kept], table[:, kept]


def _read_array(path: PathLike, kind: str) -> np.ndarray:
    array = parse_npy(read_bytes(path), str(path))
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" + "U" * (kind == "labels"):
        raise DpfmError(f"{path}: {array.dtype} of shape {array.shape} cannot be {kind}")
    return array.astype(object) if array.dtype.kind == "U" else array


def shows_more_than_vertex_colours(mesh: RawMesh) -> bool:
    """Vertex colours are carried as they are, where a file has them."""
    has_looks = bool(mesh.extras & {TEXTURES, MATERIALS}) or mesh.face_colours is not None
    return has_looks and len(mesh.sizes) > 0 and "colours" not in mesh.attributes


def _skin_weights(mesh: RawMesh) -> dict[str, np.ndarray]:
    from dpfm_core.rigging.rig import as_one_skin

    assert mesh.rig
    rig = as_one_skin(mesh.rig())
    names = distinct([rig.skeleton.names[joint] for joint in rig.joints], set(mesh.attributes))
    return dict(zip(names, rig.weights[:, rig.joints].toarray().T, strict=True))


def distinct(names: list[str], taken: set[str]) -> list[str]:
    """With `_` added to each that is taken, in any letter case."""
    found, taken = [], {*taken, "vertex", "in_overlap"}
    for name in names:
        while name.lower() in taken:
            name += "_"
        found.append(name)
        taken.add(name.lower())
    return found


def _read_attributes(path: PathLike, kind: str) -> tuple[list[str], np.ndarray]:
    found = dict((mesh := read_mesh(path)).attributes)
    if kind == "colours" and shows_more_than_vertex_colours(mesh):
        from dpfm_core.formats.meshes.paint import Paint

        return [], Paint(mesh, str(path)).at_vertices()
    if kind == "values" and mesh.rig is not None:
        found |= _skin_weights(mesh)
    scalars = [name for name, values in found.items() if values.ndim == 1 and name != "in_overlap"]
    names = {"labels": ["label"], "values": scalars}.get(kind, [kind])
    if not names or names[0] not in found:
        wanted = "property named label" if kind == "labels" else kind
        raise DpfmError(f"{path}: has no per-vertex {wanted}; it has: {', '.join(found) or 'none'}")
    values = np.ma.array(np.column_stack([found[name] for name in names]))
    if "in_overlap" in found:
        values[found["in_overlap"] == 0] = np.ma.masked
    return names, values


def _is_shape_file(path: PathLike, kind: str) -> bool:
    """A table of numbers is the data itself, unless it has points before its colours."""
    suffix = Path(path).suffix.lower()
    if suffix in (".asc", ".pts"):
        return kind == "colours" and table_rows(read_bytes(path), path)[1].widths[-1] >= 6
    return is_shape_name(path) or suffix in (".zip", ".npz", ".mat")


def _axis_order(columns: list[str]) -> list[int]:
    """Each three as x, y and z, if their headings say which is which."""
    order = []
    for first in range(0, len(columns), 3):
        letters = [re.findall("[xyz]", name)[-1:] for name in columns[first : first + 3]]
        is_named = sorted(letters) == [["x"], ["y"], ["z"]]
        order += [first + (letters.index([c]) if is_named else at) for at, c in enumerate("xyz")]
    return order


def read_vertex_data(path: PathLike, kind: str) -> VertexData:
    """Labels, values, colours, uv or vectors from a table, a .npy array or a shape file."""
    suffix = Path(path).suffix.lower()
    names: list[str] = []
    if kind == "vectors" and is_shape_name(path):
        values = read_mesh(path).vertices
    elif _is_shape_file(path, kind):
        names, values = _read_attributes(path, kind)
    elif suffix == ".npy":
        values = _read_array(path, kind)
    elif kind == "labels":
        values = _read_labels(path)
    else:
        names, values = _read_numbers(path)
    table = np.ma.array(values[:, None] if values.ndim == 1 else values)
    if kind == "colours" and table.shape[1] == 4:
        table = table[:, :3]
    width = table.shape[1]
    if not all(name and name.isprintable() for name in names):
        names = []
    numbered = [f"value_{at}" for at in range(width)] if width > 1 else ["value"]
    columns = _FIXED_COLUMNS.get(kind, names or numbered)
    if width != len(columns):
        raise DpfmError(f"{path}: has {width} columns, but {kind} need {len(columns)}")
    if kind == "vectors" and (width % 3 or not width):
        raise DpfmError(f"{path}: has {width} columns, but each vector needs 3")
    if kind == "vectors" and (huge := np.abs(table.data) > MAX_COORDINATE).any():
        raise DpfmError(f"{path}: the vector of vertex {huge.argmax() // width} is too long")
    if kind == "vectors":
        order = _axis_order(columns)
        columns, table = [columns[at] for at in order], table[:, order]

    data, missing = table.data, np.ma.getmaskarray(table)
    if data.dtype.kind == "f":
        missing = missing | np.isnan(data)
    if kind == "colours":
        if ((data < 0) | (data > 255)).any():
            raise DpfmError(f"{path}: colours must run from 0 to 255, or from 0 to 1")
        data = as_colours(data)
    elif kind == "labels" and data.dtype != object:
        data = np.where(missing, -1, data)
        if not (np.abs(data) < 2**53).all() or (data % 1).any():
            raise DpfmError(f"{path}: labels must be whole numbers or text; use --values")
        data = data.astype(np.int64)
    elif data.dtype.kind in "biu":
        data = data.astype(np.float64)
    return VertexData(kind, columns, np.ma.array(data, mask=missing))

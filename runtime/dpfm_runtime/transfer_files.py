"""The files of `dpfm transfer`: per-vertex data and landmarks, read and written."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.files import PathLike, atomic_file, check_writable
from dpfm_core.formats import SHAPE_SUFFIXES, read_text, read_vertex_attributes, write_ply
from dpfm_core.formats.mesh import as_colours
from dpfm_core.formats.tables import table_rows
from dpfm_core.formats.text import quoted, read_bytes
from dpfm_core.formats.writers import write_rows
from dpfm_core.shape import Shape

# The first of each is the default.
SUFFIXES = {
    "labels": (".csv", ".txt", ".ply"),
    "values": (".csv", ".txt", ".ply"),
    "colours": (".ply", ".csv", ".txt"),
    "uv": (".obj", ".ply", ".csv", ".txt"),
    "landmarks": (".csv", ".txt"),
}
_FIXED_COLUMNS = {"labels": ["label"], "colours": ["red", "green", "blue"], "uv": ["u", "v"]}
_COLUMN_NAMES = {
    **dict.fromkeys(["label", "labels"], "label"),
    **dict.fromkeys(["vertex", "vertex id", "vertex index", "index"], "vertex"),
    **dict.fromkeys(["name", "landmark"], "name"),
    **{axis: axis for axis in "xyz"},
}
_HEADING_LINES = 20
_FARTHEST_LANDMARK = 0.1  # from any vertex, as a share of the shape's diagonal
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
# Also as scripts write whole numbers, but not "007" or "1.000", which may mean something else.
_INTEGER = re.compile(r"[-+]?((0|[1-9]\d{0,14})(\.(?!000$)0+)?|\d(\.\d+)?[eE]\+(0?\d|1[0-4]))")
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(r"['\s]*([-=+@].*|[.(]?\d[-+\d.,:/%)eE ]*|true|false)", re.I | re.DOTALL)


@dataclass(frozen=True, eq=False)
class VertexData:
    kind: str
    columns: list[str]
    values: np.ndarray  # (n, len(columns)); text labels are objects; masked where there is none


@dataclass(frozen=True, eq=False)
class Landmarks:
    names: list[str]
    vertices: np.ma.MaskedArray  # (m,) 0-based


def check_transfer_output(path: PathLike, kind: str, inputs: Iterable[PathLike]) -> None:
    if Path(path).suffix.lower() not in SUFFIXES[kind]:
        raise DpfmError(f"{path}: {kind} can be written as {', '.join(SUFFIXES[kind])}")
    check_writable(path, inputs)


@dataclass(frozen=True)
class _Sheet:
    """A table with text in it."""

    path: PathLike
    columns: dict[str, int]  # positions of the known headings; empty if there is no heading
    lines: list[int]
    rows: list[list[str]]
    delimiter: str | None

    def column(self, name: str) -> list[str]:
        at = self.columns[name]
        return [row[at] if at < len(row) else "" for row in self.rows]

    def refusal(self, row: int, cause: str) -> DpfmError:
        return DpfmError(f"{self.path}: line {self.lines[row]}: {cause}")


def _column_name(cell: str) -> str:
    return _COLUMN_NAMES.get(re.sub(r'[-_"\s]+', " ", cell.lower()).strip(), "")


def _delimiter(start: str, headings: set[str]) -> str | None:
    """Judged by the heading if there is one, since the rows' text may hold any character."""
    for line in start.split("\n")[:_HEADING_LINES]:
        if headings & set(map(_column_name, re.split("[\t;,]", line))):
            start = line
            break
    lines = [line.strip() for line in re.sub(r'"[^"]*"', "q", start).split("\n")]
    return next((each for each in "\t;," if any(each in line for line in lines)), None)


def _read_sheet(path: PathLike, headings: set[str]) -> _Sheet:
    """A heading is an early line that names one of `headings`; lines above it are a title."""
    text = re.sub(r"(?m)\Asep=.$|^[ \t]*#( .*)?$", "", read_text(path))
    delimiter = _delimiter(text[:65536], headings)
    reader = csv.reader(
        io.StringIO(re.sub(r"(?m)(?<![ \t])[ \t]++$", "", text)),
        delimiter=delimiter or ",",
        skipinitialspace=True,
    )
    lines, rows = [], []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) or len(cells) == 1:  # a lone "" stands for no label
                lines.append(reader.line_num)
                rows.append(cells)
    except csv.Error as error:
        raise DpfmError(f"{path}: line {reader.line_num}: {first_line(error)}") from error
    columns: dict[str, int] = {}
    for number, row in enumerate(rows[:_HEADING_LINES]):
        names = [*map(_column_name, row)]
        if headings & set(names):
            columns = {name: names.index(name) for name in names if name}
            lines, rows = lines[number + 1 :], rows[number + 1 :]
            for line, cells in zip(lines, rows, strict=True):
                if any(cells[len(row) :]):
                    raise DpfmError(f"{path}: line {line}: has more cells than the heading")
            break
    if not rows:
        raise DpfmError(f"{path}: is empty: it has no rows")
    return _Sheet(path, columns, lines, rows, delimiter)


def _integer(cell: str) -> int | None:
    return int(float(cell)) if _INTEGER.fullmatch(cell) and float(cell).is_integer() else None


def _as_typed(cell: str) -> str:
    """Undoes `_spreadsheet_text`."""
    return cell[1:] if cell.startswith("'") and _NOT_TEXT.fullmatch(cell) else cell


def _in_vertex_order(values: np.ndarray, numbers: np.ndarray, path: PathLike) -> np.ndarray:
    order = np.argsort(numbers)
    if not any((numbers[order] == np.arange(len(order)) + base).all() for base in (0, 1)):
        raise DpfmError(f"{path}: the vertex column must list every vertex once")
    return values[order]


def _read_labels(path: PathLike) -> np.ndarray:
    sheet = _read_sheet(path, {"label"})
    if sheet.columns:
        cells = sheet.column("label")
    else:
        for number, row in enumerate(sheet.rows):
            if any(row[1:]):
                cause = "has several columns; add a heading that calls one of them `label`"
                raise sheet.refusal(number, cause)
        cells = [row[0] for row in sheet.rows]
    distinct = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    if len(distinct) == len(cells) > 2 and all(re.match(r"\d+ +\S", cell) for cell in cells):
        cause = "looks like a vertex and a label; part them with a comma, under `vertex,label`"
        raise sheet.refusal(0, cause)
    integers = [_integer(cell) if cell else -1 for cell in distinct]
    known = (
        np.array([*map(_as_typed, distinct)], object) if None in integers else np.array(integers)
    )
    codes = np.array([distinct[cell] for cell in cells])
    labels = np.ma.array(known[codes], mask=codes == distinct.get(""))
    if "vertex" not in sheet.columns:
        return labels
    numbers = [_integer(cell) for cell in sheet.column("vertex")]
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
    kept = [at for at, name in enumerate(names) if name not in ("vertex", "in_overlap")]
    return [names[at] for at in kept], table[:, kept]


def _read_array(path: PathLike, kind: str) -> np.ndarray:
    try:
        array = np.lib.format.read_array(io.BytesIO(read_bytes(path)), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise DpfmError(f"{path}: not a plain NumPy array: {first_line(error)}") from error
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" + "U" * (kind == "labels"):
        raise DpfmError(f"{path}: {array.dtype} of shape {array.shape} cannot be {kind}")
    return array.astype(object) if array.dtype.kind == "U" else array


def _read_attributes(path: PathLike, kind: str) -> tuple[list[str], np.ndarray]:
    found = read_vertex_attributes(path)
    scalars = [
        name
        for name, values in found.items()
        if values.ndim == 1 and name not in ("nx", "ny", "nz", "in_overlap")
    ]
    names = {"labels": ["label"], "values": scalars}.get(kind, [kind])
    if not names or names[0] not in found:
        wanted = "property named label" if kind == "labels" else kind
        raise DpfmError(f"{path}: has no per-vertex {wanted}; it has: {', '.join(found) or 'none'}")
    values = np.ma.array(np.column_stack([found[name] for name in names]))
    if "in_overlap" in found:
        values[found["in_overlap"] == 0] = np.ma.masked
    return names, values


def read_vertex_data(path: PathLike, kind: str) -> VertexData:
    """Labels, values, colours or uv from a table, a .npy array or a shape file."""
    suffix = Path(path).suffix.lower()
    names: list[str] = []
    if suffix in SHAPE_SUFFIXES:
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
    if not all(re.fullmatch(r"[a-zA-Z]\w*", name, re.ASCII) for name in names):
        names = []
    numbered = [f"value_{at}" for at in range(width)] if width > 1 else ["value"]
    columns = _FIXED_COLUMNS.get(kind, names or numbered)
    if width != len(columns):
        raise DpfmError(f"{path}: has {width} columns, but {kind} need {len(columns)}")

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


def _landmark_cells(sheet: _Sheet) -> tuple[list[str], list[list[str]]]:
    """Each landmark's name, and its vertex or its three coordinates."""
    if sheet.columns:
        place = ["x", "y", "z"] if {"x", "y", "z"} <= set(sheet.columns) else ["vertex"]
        if place[0] not in sheet.columns:
            raise DpfmError(f"{sheet.path}: the heading needs a column `vertex`, or `x`, `y`, `z`")
        for number, row in enumerate(sheet.rows):
            if len(row) <= sheet.columns[place[0]]:
                raise sheet.refusal(number, "has fewer cells than the heading")
        named = [name for name in ("name", "label") if name in sheet.columns]
        names = sheet.column(named[0]) if named else [""] * len(sheet.rows)
        return names, [list(cells) for cells in zip(*map(sheet.column, place), strict=True)]
    names, places = [], []
    for number, row in enumerate(sheet.rows):
        cells = [cell for cell in row if cell] if sheet.delimiter else row[0].split()
        names.append(" ".join(cell for cell in cells if not _NUMBER.fullmatch(cell)))
        places.append([cell for cell in cells if _NUMBER.fullmatch(cell)])
        if len(places[-1]) not in (1, 3) or len(places[-1]) != len(places[0]):
            cause = "expected a vertex number on every line or x, y, z on every line"
            raise sheet.refusal(number, f"{cause}, with or without a name")
    return names, places


def _landmark_vertices(sheet: _Sheet, cells: list[str], shape: Shape, base: int) -> list[int]:
    vertices, last = [], len(shape.vertices) - 1 + base
    for number, cell in enumerate(cells):
        vertex = _integer(cell) if cell else -1
        if vertex is None or not (vertex == -1 or base <= vertex <= last):
            cause = f"{quoted(cell)} is not a vertex of {shape.name}, which has {base} to {last}"
            raise sheet.refusal(number, cause + "; see --base" * (vertex in (0, last + 1)))
        vertices.append(vertex if vertex == -1 else vertex - base)
    return vertices


def _nearest_vertices(sheet: _Sheet, places: list[list[str]], shape: Shape) -> list[int]:
    from scipy.spatial import KDTree

    tree = KDTree(shape.vertices, balanced_tree=False, compact_nodes=False)
    reach = _FARTHEST_LANDMARK * np.linalg.norm(np.ptp(shape.vertices, axis=0))
    vertices = []
    for number, place in enumerate(places):
        if not any(place):
            vertices.append(-1)
            continue
        point = [float(c.replace(",", ".")) if _NUMBER.fullmatch(c) else np.nan for c in place]
        if not np.isfinite(point).all():
            raise sheet.refusal(number, f"{quoted(' '.join(place))} is not three numbers")
        distance, vertex = tree.query(point)
        if distance > reach:
            cause = f"the point is {distance:.3g} away from {shape.name}; check --to and the units"
            raise sheet.refusal(number, cause)
        vertices.append(int(vertex))
    return vertices


def read_landmarks(path: PathLike, shape: Shape, base: int = 0) -> Landmarks:
    """Vertex numbers that start at `base`, or points, which go to the nearest vertex."""
    sheet = _read_sheet(path, {"vertex", "x"})
    names, places = _landmark_cells(sheet)
    if len(places[0]) == 3:
        vertices = _nearest_vertices(sheet, places, shape)
    else:
        vertices = _landmark_vertices(sheet, [cell for (cell,) in places], shape, base)
    return Landmarks([*map(_as_typed, names)], np.ma.masked_less(vertices, 0))


def _in_quotes(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _spreadsheet_text(text: str) -> str:
    return _in_quotes("'" + text if _NOT_TEXT.fullmatch(text) else text)


def _line_text(text: str) -> str:
    return _in_quotes(text) if re.search(r'^#|[",;\t\n]', text) else text


def _write_lines(path: PathLike, rows: Iterable[Sequence[str]], separator: str) -> None:
    text = "".join(separator.join(row) + "\n" for row in rows)
    with atomic_file(path) as stream:
        if separator == "," and not text.isascii():
            stream.write(codecs.BOM_UTF8)  # without it Excel assumes a code page
        stream.write(text.encode())


def _cells(column: np.ndarray, kind: str, is_csv: bool) -> list[str]:
    data, none = np.ma.getdata(column), "nan"
    if data.dtype == object:
        spell = _spreadsheet_text if is_csv else _line_text
        spelt = {text: spell(text) for text in set(data)}
        cells, none = np.array([*map(spelt.get, data)], object), "" if is_csv else '""'
    else:
        cells = data.astype(str).astype(object)
        if kind in ("labels", "landmarks"):
            none = "" if is_csv else "-1"
    cells[np.ma.getmaskarray(column)] = none
    return cells.tolist()


def write_vertex_data(path: PathLike, data: VertexData, shape: Shape, inside: np.ndarray) -> None:
    """`data` has a row for each vertex of `shape`; `inside` (n,) says which are in the overlap."""
    suffix = Path(path).suffix.lower()
    if suffix == ".ply":
        _write_painted(path, data, shape, inside)
    elif suffix == ".obj":
        _write_textured(path, data.values, shape)
    elif suffix == ".txt":
        columns = [_cells(column, data.kind, False) for column in data.values.T]
        _write_lines(path, zip(*columns, strict=True), " ")
    else:
        arrays = [np.arange(len(inside)), *data.values.T, inside.astype(int)]
        names = ["vertex", *data.columns, "in_overlap"]
        columns = [
            [name, *_cells(array, data.kind, True)]
            for name, array in zip(names, arrays, strict=True)
        ]
        _write_lines(path, zip(*columns, strict=True), ",")


def _write_painted(path: PathLike, data: VertexData, shape: Shape, inside: np.ndarray) -> None:
    from dpfm_core.pictures.colours import GREY, label_colours, value_colours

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


def write_landmarks(path: PathLike, landmarks: Landmarks, shape: Shape, base: int = 0) -> None:
    missing = np.ma.getmaskarray(landmarks.vertices)
    if Path(path).suffix.lower() == ".txt":
        _write_lines(path, zip(_cells(landmarks.vertices + base, "landmarks", False)), " ")
        return
    points = shape.vertices[landmarks.vertices.filled(0)]
    columns = {
        "name": np.array(landmarks.names, object),
        "vertex": landmarks.vertices + base,
        **{axis: np.ma.array(points[:, at], mask=missing) for at, axis in enumerate("xyz")},
        "in_overlap": (~missing).astype(int),
    }
    cells = [[name, *_cells(column, "landmarks", True)] for name, column in columns.items()]
    _write_lines(path, zip(*cells, strict=True), ",")

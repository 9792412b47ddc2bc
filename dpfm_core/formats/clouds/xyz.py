"""Point clouds as tables with a point a row: XYZ, ASC, PTS and CSV."""

import re
from collections.abc import Sequence

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RawMesh, as_colours, scalar_name, take_columns
from dpfm_core.formats.parsing.rows import Rows
from dpfm_core.formats.parsing.text import numeric_text, quoted
from dpfm_core.formats.tables.numbers import table_rows
from dpfm_core.formats.tables.sheets import axis_heading, parse_sheet, without_total

_POSITIONS = (("x", "y", "z"), ("points:0", "points:1", "points:2"), ("easting", "northing", "z"))
_NORMALS = (
    ("nx", "ny", "nz"),
    ("normal_x", "normal_y", "normal_z"),
    ("normals:0", "normals:1", "normals:2"),
)
_COLOURS = (("r", "g", "b"), ("red", "green", "blue"))
_KNOWN = {key for keys in (*_POSITIONS, *_NORMALS, *_COLOURS) for key in keys}
_UNIT_TOLERANCE = 0.02  # normals may be written with two decimals
_FEWEST_TO_COUNT = 10  # fewer rows could have x = 0, 1, 2, ... by chance


def _column_name(cell: str) -> str:
    word = re.sub(r"^(points|normals)_(?=\d$)", r"\1:", cell.strip('/#" ').lower())  # ParaView's
    axis = (axis_heading(word) or ("",))[0]
    return "z" if word == "elevation" else axis if axis in ("x", "y", "z") else word


def _known_columns(cells: Sequence[str]) -> dict[str, int]:
    names = [*map(_column_name, cells)]
    placed = any(set(keys) <= set(names) for keys in _POSITIONS)
    return {name: names.index(name) for name in names if name in _KNOWN} if placed else {}


def _rows_beside_text(data: bytes, name: str) -> tuple[list[str], Rows] | None:
    """The known columns of a table whose other columns hold text, or nothing."""
    text = numeric_text(data, name).decode(errors="replace")
    try:
        sheet = without_total(parse_sheet(text, name, _known_columns))
    except DpfmError:
        return None
    if not sheet.columns or len(sheet.columns) == len(sheet.heading):
        return None
    lines = [""] * sheet.lines[-1]
    for number, *cells in zip(sheet.lines, *map(sheet.column, sheet.columns), strict=True):
        for cell in cells:
            if len(cell.replace(";", " ").split()) != 1:
                cause = f"{quoted(cell)} is not a number" if cell else "has an empty cell"
                raise DpfmError(f"{name}: line {number}: {cause}")
        lines[number - 1] = ";".join(cells)
    return list(sheet.columns), table_rows("\n".join(lines).encode(), name)[1]


def _without_counts(rows: Rows) -> Rows:
    """Some programs put the number of points before each scan."""
    if len(rows) < 2 or rows.widths[0] != 1:
        return rows
    is_count = rows.widths == 1
    stated = rows.values[rows.starts[is_count]]
    found = np.diff(np.flatnonzero(is_count), append=len(rows)) - 1
    wrong = (stated != found).argmax()
    rows[is_count].refuse(stated != found, f"claims {stated[wrong]:g} points, not {found[wrong]}")
    return rows[~is_count]


def _counts_rows(column: np.ndarray) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _are_normals(columns: np.ndarray) -> bool:
    lengths = np.linalg.norm(columns, axis=1)
    given = lengths > 0  # neither nan nor zero, as where a normal could not be estimated
    is_unit = given.any() and (np.abs(lengths[given] - 1) < _UNIT_TOLERANCE).all()
    return bool(is_unit and not np.isin(columns[given], (0, 1)).all())  # those are pure colours


def unnamed_columns(table: np.ndarray) -> RawMesh:
    """x, y and z; then normals and colours, where their values leave no doubt."""
    if table.shape[1] > 3 and len(table) >= _FEWEST_TO_COUNT and _counts_rows(table[:, 0]):
        table = table[:, 1:]
    mesh, extra = RawMesh(table[:, :3]), table[:, 3:]
    if extra.shape[1] >= 3 and _are_normals(extra[:, :3]):
        mesh.normals, extra = extra[:, :3], extra[:, 3:]
    elif extra.shape[1] > 3 and _are_normals(extra[:, -3:]):
        mesh.normals, extra = extra[:, -3:], extra[:, :-3]
    # PTS has an intensity before the colour, and others an opacity or an intensity after it.
    fits = ((extra == extra.astype("u1")).all(axis=0)).tolist()
    if extra.shape[1] == 4:
        is_opaque = (extra[:, 3] == 255).all() and fits[0] and extra[:, 0].any()
        extra = extra[:, 1:] if all(fits[1:]) and not is_opaque else extra[:, :3]
    if extra.shape[1] == 3:
        are_bytes = (extra == extra.astype("u1")).all()
        if are_bytes or (extra.min() >= 0 and extra.max() <= 1):
            mesh.attributes["colours"] = as_colours(extra)
    return mesh


def named_columns(columns: dict[str, np.ndarray]) -> RawMesh | None:
    if (points := take_columns(columns, *_POSITIONS)) is None:
        return None
    mesh = RawMesh(points, normals=take_columns(columns, *_NORMALS))
    colours = take_columns(columns, *_COLOURS)
    mesh.attributes = {scalar_name(key): values for key, values in columns.items() if key}
    if colours is not None:
        mesh.attributes["colours"] = as_colours(colours)
    return mesh


def read_xyz(data: bytes, name: str, attributes: bool) -> RawMesh:
    try:
        heading, rows = table_rows(data, name)
    except DpfmError:
        if (found := _rows_beside_text(data, name)) is None:
            raise
        heading, rows = found
    rows = _without_counts(rows)
    rows.refuse(rows.widths < 3, "a point needs 3 coordinates, not {width}")
    if len(rows) == 0:
        return RawMesh(np.empty((0, 3)))
    table, names = rows.table(), [*map(_column_name, heading)]
    if len(names) == table.shape[1] - 1 and len(table) > 2 and _counts_rows(table[:, 0]):
        names = ["", *names]  # R gives its row numbers no heading
    if len(names) == table.shape[1]:
        if mesh := named_columns(dict(zip(names[::-1], table.T[::-1], strict=True))):
            return mesh
    elif set("xyz") <= set(names) and names[:3] != list("xyz"):
        # A title such as "Points x y z" does no harm, unless the first column may be an id.
        in_order = [each for each in names if each in _KNOWN][:3] == list("xyz")
        if not in_order or (table[:, 0] == np.rint(table[:, 0])).all():
            cause = f"its heading has {len(names)} names for {table.shape[1]} columns of numbers"
            raise DpfmError(f"{name}: {cause}")
    return unnamed_columns(table)

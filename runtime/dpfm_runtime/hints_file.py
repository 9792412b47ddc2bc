"""A file of hints: on each line a source and a target vertex, or a source and a target point."""

import re
from collections.abc import Sequence

import numpy as np

from dpfm_core.formats.landmarks import NamedPoints
from dpfm_core.formats.landmarks.placing import at_listed_points
from dpfm_core.formats.landmarks.points import as_points, parse_point
from dpfm_core.formats.parsing.text import read_text
from dpfm_core.formats.tables.sheets import parse_sheet, whole_number
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike

_VERTEX_COLUMNS = ("source", "target")
_POINT_COLUMNS = tuple(f"{side} {axis}" for side in _VERTEX_COLUMNS for axis in "xyz")
_MOST_BYTES = 1 << 24


def _columns(cells: Sequence[str]) -> dict[str, int]:
    names = [re.sub(r'[-_"\s]+', " ", cell.lower()).strip() for cell in cells]
    names = [re.sub(r" (vertex|index|id)$", "", name) for name in names]
    for wanted in _VERTEX_COLUMNS, _POINT_COLUMNS:
        if set(wanted) <= set(names):
            return {name: names.index(name) for name in wanted}
    return {}


def read_hints(path: PathLike, source: Shape, target: Shape) -> np.ndarray:
    """(h, 2) vertices. A point stands for its nearest vertex."""
    sheet = parse_sheet(read_text(path, _MOST_BYTES), path, _columns, spaced=True)
    rows = [" ".join(row).split() for row in sheet.rows]
    if sheet.columns:
        rows = [list(row) for row in zip(*map(sheet.column, sheet.columns), strict=True)]
    for number, row in enumerate(rows):
        is_pair = len(row) == 2 and all(whole_number(cell) is not None for cell in row)
        if len(row) != len(rows[0]) or not (is_pair or len(row) == 6):
            cause = "expected a source and a target vertex, or on every line x, y, z of each"
            raise sheet.refusal(number, cause)
    if len(rows[0]) == 2:
        return np.array([[whole_number(cell) for cell in row] for row in rows])
    sides = []
    for cells, shape in (slice(3), source), (slice(3, 6), target):
        places = [f"{path}: line {line}" for line in sheet.lines]
        points = as_points(
            [parse_point(row[cells], at) for row, at in zip(rows, places, strict=True)]
        )
        listed = NamedPoints([""] * len(rows), points, layout={"lines": sheet.lines})
        if listed.missing.any():
            raise sheet.refusal(int(listed.missing.argmax()), "a point is missing")
        sides.append(np.asarray(at_listed_points(listed, shape, str(path)).vertices))
    return np.column_stack(sides)

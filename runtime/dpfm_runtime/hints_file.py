"""A file of hints: on each line a source and a target vertex, or a source and a target point."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.landmarks import NamedPoints
from dpfm_core.formats.landmarks.placing import at_listed_points
from dpfm_core.formats.landmarks.points import as_points, parse_point
from dpfm_core.formats.parsing.text import read_text
from dpfm_core.formats.tables.sheets import parse_sheet, whole_number
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike
from dpfm_runtime.hints import shape_stamp

_VERTEX_COLUMNS = ("source", "target")
_POINT_COLUMNS = tuple(f"{side} {axis}" for side in _VERTEX_COLUMNS for axis in "xyz")
_MOST_BYTES = 1 << 24
_STAMP = r"(.*) \[(\d+) vertices ([0-9a-f]{8})\]"  # name, count, checksum


def _columns(cells: Sequence[str]) -> dict[str, int]:
    names = [re.sub(r'[-_"\s]+', " ", cell.lower()).strip() for cell in cells]
    names = [re.sub(r" (vertex|index|id)$", "", name) for name in names]
    for wanted in _VERTEX_COLUMNS, _POINT_COLUMNS:
        if set(wanted) <= set(names):
            return {name: names.index(name) for name in wanted}
    return {}


def _check_shapes(text: str, path: PathLike, source: Shape, target: Shape) -> None:
    """Against the comments in which a page names the shapes that the hints were picked on."""
    lines = [re.findall(rf"(?m)^# {side}: {_STAMP}", text) for side in _VERTEX_COLUMNS]
    if not all(lines):
        return
    stated = [each[0] for each in lines]
    given = [re.findall(_STAMP, shape_stamp(shape))[0] for shape in (source, target)]
    for part in 2, 1, 0:  # a file that was saved again may keep only its count, or its name
        said, found = ([each[part] for each in side] for side in (stated, given))
        if said == found and part == 2:
            return
        if any(said[at] == found[1 - at] != found[at] != said[at] != said[1 - at] for at in (0, 1)):
            raise DpfmError(
                f"{path}: the shapes are swapped: it was picked from {stated[0][0]} to "
                f"{stated[1][0]}; give them in that order"
            )
    for (name, count, checksum), own, shape in zip(stated, given, (source, target), strict=True):
        if count != own[1]:
            raise DpfmError(
                f"{path}: was picked on {name}, which has {int(count):,} vertices, but "
                f"{shape.name} has {len(shape.vertices):,}"
            )
        if checksum != own[2]:
            logging.getLogger("dpfm").warning(
                "%s: was picked on a %s with other coordinates than %s", path, name, shape.name
            )


def read_hints(path: PathLike, source: Shape, target: Shape) -> np.ndarray:
    """(h, 2) vertices. A point stands for its nearest vertex."""
    _check_shapes(text := read_text(path, _MOST_BYTES), path, source, target)
    sheet = parse_sheet(text, path, _columns, spaced=True)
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

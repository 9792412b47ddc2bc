"""Landmark files: vertex numbers or points, with or without names."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.text import quoted
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike
from dpfm_runtime.transfer_files.sheets import (
    Sheet,
    as_typed,
    column_cells,
    read_sheet,
    whole_number,
    write_lines,
)

_FARTHEST_LANDMARK = 0.1  # from any vertex, as a share of the shape's diagonal
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True, eq=False)
class Landmarks:
    names: list[str]
    vertices: np.ma.MaskedArray  # (m,) 0-based


def _landmark_cells(sheet: Sheet) -> tuple[list[str], list[list[str]]]:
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


def _landmark_vertices(sheet: Sheet, cells: list[str], shape: Shape, base: int) -> list[int]:
    vertices, last = [], len(shape.vertices) - 1 + base
    for number, cell in enumerate(cells):
        vertex = whole_number(cell) if cell else -1
        if vertex is None or not (vertex == -1 or base <= vertex <= last):
            cause = f"{quoted(cell)} is not a vertex of {shape.name}, which has {base} to {last}"
            raise sheet.refusal(number, cause + "; see --base" * (vertex in (0, last + 1)))
        vertices.append(vertex if vertex == -1 else vertex - base)
    return vertices


def _nearest_vertices(sheet: Sheet, places: list[list[str]], shape: Shape) -> list[int]:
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
    sheet = read_sheet(path, {"vertex", "x"})
    names, places = _landmark_cells(sheet)
    if len(places[0]) == 3:
        vertices = _nearest_vertices(sheet, places, shape)
    else:
        vertices = _landmark_vertices(sheet, [cell for (cell,) in places], shape, base)
    return Landmarks([*map(as_typed, names)], np.ma.masked_less(vertices, 0))


def write_landmarks(path: PathLike, landmarks: Landmarks, shape: Shape, base: int = 0) -> None:
    missing = np.ma.getmaskarray(landmarks.vertices)
    if Path(path).suffix.lower() == ".txt":
        write_lines(path, zip(column_cells(landmarks.vertices + base, "landmarks", False)), " ")
        return
    points = shape.vertices[landmarks.vertices.filled(0)]
    columns = {
        "name": np.array(landmarks.names, object),
        "vertex": landmarks.vertices + base,
        **{axis: np.ma.array(points[:, at], mask=missing) for at, axis in enumerate("xyz")},
        "in_overlap": (~missing).astype(int),
    }
    cells = [[name, *column_cells(column, "landmarks", True)] for name, column in columns.items()]
    write_lines(path, zip(*cells, strict=True), ",")

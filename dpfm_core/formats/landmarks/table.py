"""Landmarks in tables: plain ones, 3D Slicer's exported one, and ShapeWorks' `.particles`."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.landmarks.points import (
    MISSING_WORDS,
    NOWHERE,
    NUMBER,
    NamedPoints,
    as_points,
    is_set,
    parse_point,
    spelt,
)
from dpfm_core.formats.parsing.text import quoted
from dpfm_core.formats.space import RAS_TO_LPS
from dpfm_core.formats.tables.sheets import (
    Sheet,
    as_typed,
    axis_heading,
    heading_words,
    key_cell,
    parse_sheet,
    whole_number,
    without_total,
)

_AXES = ("xyz", "lps", "ras")
_COLUMNS = {
    **dict.fromkeys(["vertex", "vertex id", "vertex index", "vertex number"], "vertex"),
    **dict.fromkeys(["name", "landmark", "landmark name", "point name"], "name"),
    **dict.fromkeys(["label", "labels"], "label"),
    **dict.fromkeys(["id", "landmark id", "point id", "lm", "point"], "id"),
    **dict.fromkeys(["number", "landmark number", "no", "no.", "nr", "n", "#"], "id"),
    **dict.fromkeys(["description", "desc"], "description"),
    **dict.fromkeys(["specimen", "specimen id"], "specimen"),
    **{word: word for word in ("index", "defined", *"xyzlpsra")},
}


def _columns(cells: Sequence[str]) -> dict[str, int]:
    """The known columns of a heading; none if `cells` is not one."""
    words = [*map(heading_words, cells)]
    names = [axis[0] if (axis := axis_heading(w)) else _COLUMNS.get(w, "") for w in words]
    columns = {name: names.index(name) for name in names if name}
    if words[:1] == [""]:  # R's row names and pandas' index
        columns.setdefault("id", 0)
    placed = any(set(axes) <= set(columns) for axes in _AXES)
    if "index" in columns:
        columns.setdefault("id" if placed or "vertex" in columns else "vertex", columns["index"])
    is_heading = placed or "vertex" in columns or {"x", "y"} <= set(columns)
    return columns if is_heading else {}


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.replace("\u2212", "-")))


def _name_and_values(cells: list[str], width: int) -> tuple[str, list[str]]:
    """`Na` is the nasion, and not a missing value, in a row that has `width` values without it."""
    places = [at for at, cell in enumerate(cells) if _is_number(cell)]
    words = [at for at, cell in enumerate(cells) if cell and cell.lower() in MISSING_WORDS]
    if len(words) == 1 and len(cells) > width > len(places) + 1 and "" in cells:
        words = []
    elif len(places) + len(words) == width + 1 and (words[0] == 0 or cells[words[0]] == "Na"):
        words = words[1:]
    values = sorted(places + words)
    name = " ".join(cell for at, cell in enumerate(cells) if cell and at not in values)
    return name, [cells[at] for at in values]


def _with_columns(sheet: Sheet) -> Sheet:
    """A table without a heading, rearranged as name, id, then a vertex or a point."""
    table = [row if sheet.delimiter else row[0].replace('"', "").split() for row in sheet.rows]
    most_numbers = max(sum(map(_is_number, cells)) for cells in table)
    names, values = zip(*(_name_and_values(cells, most_numbers) for cells in table), strict=True)
    width = max(map(len, values))
    numbered, rows = width in (2, 4), []
    for number, (label, cells) in enumerate(zip(names, values, strict=True)):
        row = sheet.rows[number]
        if len(cells) == numbered and len(row) >= width and "" in row:
            cells += [""] * (width - len(cells))
        if len(cells) != width or not 1 <= width <= 4:
            cause = "expected a vertex number on every line or x, y, z on every line"
            raise sheet.refusal(number, f"{cause}, with or without a name; or add a heading")
        rows.append([label, *([] if numbered else [""]), *cells])
    if width == 3 and _lacks_z(sheet, [row[2:] for row in rows]):
        raise sheet.refusal(0, "looks like a number, x and y with no z; add a heading")
    if names[0] and not any(rows[0][1:]):
        logging.getLogger("dpfm").warning(
            "%s: line %d: took %s for a missing landmark; if it is a title, delete it",
            *(sheet.path, sheet.lines[0], quoted(names[0])),
        )
    if numbered:
        _require_numbering(sheet, [row[1] for row in rows], [row[-1] for row in rows], width)
        if not sheet.delimiter or len(set(names)) < len(names):  # as in "LM 1", "LM 2"
            rows = [[f"{row[0]} {row[1]}".strip(), "", *row[2:]] for row in rows]
    keys = ["name", "id", *(["vertex"] if width < 3 else "xyz")]
    return replace(sheet, rows=rows, columns={key: at for at, key in enumerate(keys)})


def _lacks_z(sheet: Sheet, points: list[list[str]]) -> bool:
    lacks_last = sheet.delimiter and not any(row[-1] for row in sheet.rows)
    only_first_is_whole = all(x.isdecimal() and "." in y and "." in z for x, y, z in points)
    counts = len(points) > 2 and _counts([x for x, _, _ in points])
    return counts and bool(lacks_last or only_first_is_whole)


def _counts(cells: list[str]) -> bool:
    numbers = [*map(whole_number, cells)]
    return any(numbers == list(range(base, base + len(cells))) for base in (0, 1))


def _require_numbering(sheet: Sheet, first: list[str], last: list[str], width: int) -> None:
    """Only a column that can be nothing else is taken for the landmarks' numbers."""
    distinct = all(map(str.isdecimal, first)) and len(set(first)) == len(first)
    if not (_counts(first) or (width == 4 and distinct and not all(map(str.isdecimal, last)))):
        raise sheet.refusal(0, f"has {width} numbers; add a heading, such as id,x,y,z or id,vertex")


def _points(sheet: Sheet, axes: str) -> np.ndarray:
    if sheet.heading:
        headings = [axis_heading(sheet.heading[sheet.columns[axis]]) for axis in axes]
        if len({each[1] for each in headings if each} - {""}) > 1:
            raise DpfmError(f"{sheet.path}: the three coordinates are in different units")
    defined = sheet.column("defined") if "defined" in sheet.columns else [""] * len(sheet.rows)
    places = zip(sheet.lines, defined, *map(sheet.column, axes), strict=True)
    points = [
        parse_point(at, where) if is_set(flag, where := f"{sheet.path}: line {line}") else NOWHERE
        for line, flag, *at in places
    ]
    return as_points(points) * (RAS_TO_LPS if axes == "ras" else 1)


def _vertices(sheet: Sheet) -> np.ndarray:
    vertices = []
    for number, cell in enumerate(sheet.column("vertex")):
        vertex = -1 if cell.lower() in MISSING_WORDS else whole_number(cell)
        if vertex is None:
            raise sheet.refusal(number, f"{quoted(cell)} is not a vertex number")
        vertices.append(vertex)
    return np.array(vertices)


def _landmarks(sheet: Sheet, specimen: str) -> NamedPoints:
    def text(*keys: str) -> list[str]:
        columns = ([*map(as_typed, sheet.column(key))] for key in keys if key in sheet.columns)
        return next(filter(any, columns), [])

    axes = next((axes for axes in _AXES if set(axes) <= set(sheet.columns)), None)
    if axes is None and "vertex" not in sheet.columns:
        raise DpfmError(f"{sheet.path}: the heading needs a column `vertex`, or `x`, `y`, `z`")
    for number, row in enumerate(sheet.rows):
        if len(row) <= sheet.columns[axes[0] if axes else "vertex"]:
            raise sheet.refusal(number, "has fewer cells than the heading")
    names = text("name", "label", "id")
    if not names and sheet.empty_lines:
        cause = "is empty; write NA in each cell for a missing landmark, or delete the row"
        raise DpfmError(f"{sheet.path}: line {sheet.empty_lines[0]}: {cause}")
    return NamedPoints(
        names or [""] * len(sheet.rows),
        _points(sheet, axes) if axes else np.full((len(sheet.rows), 3), np.nan),
        None if axes else _vertices(sheet),
        text("id") if text("name", "label") else (),
        text("description"),
        specimen,
        "LPS" if axes in ("lps", "ras") else "",
        {"lines": sheet.lines, "slicer_table": "s" in sheet.columns and axes is not None},
    )


def read_landmark_table(text: str, name: str) -> list[NamedPoints]:
    """Vertex numbers come back as written, without points."""
    sheet = without_total(parse_sheet(text, name, _columns, spaced=True, row_names=True))
    if not sheet.columns:
        sheet = _with_columns(sheet)
    if "specimen" not in sheet.columns:
        return [_landmarks(sheet, "")]
    members: dict[str, list[int]] = {}
    for number, specimen in enumerate(sheet.column("specimen")):
        members.setdefault(as_typed(specimen), []).append(number)
    return [_landmarks(sheet.subset(rows), specimen) for specimen, rows in members.items()]


def _text(columns: dict[str, list[str]], separator: str = ",") -> str:
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "".join(separator.join(row) + "\n" for row in rows)


def _coordinates(landmarks: NamedPoints, axes: str, missing: str) -> dict[str, list[str]]:
    cells = [spelt(point, missing) for *_, point in landmarks.rows()]
    return {axis: [row[at] for row in cells] for at, axis in enumerate(axes)}


def _flags(landmarks: NamedPoints) -> list[str]:
    return [str(int(not missing)) for missing in landmarks.missing]


def _confidences(landmarks: NamedPoints) -> list[str]:
    known = np.nan if landmarks.confidence is None else landmarks.confidence
    return ["" if np.isnan(x) else f"{x:.2f}" for x in np.where(landmarks.missing, np.nan, known)]


def _slicer_columns(in_lps: NamedPoints) -> dict[str, list[str]]:
    return {
        "label": [*map(key_cell, in_lps.names)],
        **_coordinates(in_lps, "lps", "0"),
        "defined": _flags(in_lps),
        "description": [key_cell(description) for _, _, description, _ in in_lps.rows()],
    }


def write_slicer_table(in_lps: NamedPoints) -> str:
    return _text(_slicer_columns(in_lps), "\t")


def write_table(landmarks: NamedPoints, in_lps: NamedPoints, vertices: list[str]) -> str:
    columns = {
        "name": [*map(key_cell, landmarks.names)],
        "vertex": vertices,
        **_coordinates(landmarks, "xyz", ""),
        "in_overlap": _flags(landmarks),
    }
    for key, cells in [("id", landmarks.ids), ("description", landmarks.descriptions)]:
        if any(cells):
            columns[key] = [*map(key_cell, cells)]
    if landmarks.confidence is not None:
        columns["confidence"] = _confidences(landmarks)
    if landmarks.layout.get("slicer_table"):  # so that it goes back where it came from
        columns |= _slicer_columns(in_lps)
    return _text(columns)


def write_specimen_table(specimens: Sequence[NamedPoints], doubtful: Collection[str]) -> str:
    rows = [["specimen", "name", "x", "y", "z", "doubtful", "confidence"]]
    for each in specimens:
        sure = _confidences(each)
        for number, (label, _, _, point) in enumerate(each.rows(), 1):
            cells = [each.specimen, label or str(number)]
            flag = str(int(each.specimen in doubtful))
            rows.append([*map(key_cell, cells), *spelt(point, ""), flag, sure[number - 1]])
    return "".join(",".join(row) + "\n" for row in rows)


def write_particles(landmarks: NamedPoints) -> str:
    return "".join(" ".join(spelt(point, "nan")) + "\n" for *_, point in landmarks.rows())

"""3D Slicer's markups: `.mrk.json`, and the older `.fcsv`. Both are written in LPS."""

import csv
import io
import json
import re
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.formats.landmarks.points import (
    NOWHERE,
    NamedPoints,
    as_points,
    is_set,
    json_objects,
    json_point,
    json_text,
    parse_point,
    spelt,
)
from dpfm_core.formats.parsing.text import quoted
from dpfm_core.formats.space import RAS_TO_LPS
from dpfm_core.formats.tables.sheets import as_typed, formula_safe

# Slicer tells a markups file by this address; it is never fetched.
_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/"
    "Resources/Schema/markups-schema-v1.0.3.json#"
)
# The kinds that their control points define in full. Planes and boxes become point lists.
_KINDS = ("Fiducial", "Line", "Angle", "Curve", "ClosedCurve")
_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_SLICER_3_COLUMNS = "label,x,y,z,sel,vis"
_STATUS_COLUMN = 14  # after the named ones, since Slicer 5
_UNDEFINED, _PREVIEW, _DEFINED, _SKIPPED = "0", "1", "2", "3"
_NO_POSITION = (None, None, None)
_UNTURNED = [-1.0, 0.0, 0.0, 0.0, -1.0, 0.0, 0.0, 0.0, 1.0]  # Slicer's own axes, in LPS


def _to_lps(system: str, name: str) -> np.ndarray:
    if system.upper() in ("LPS", "1"):
        return np.ones(3)
    if system.upper() in ("RAS", "0"):
        return RAS_TO_LPS
    raise DpfmError(f"{name}: the coordinate system {quoted(system)} is neither LPS nor RAS")


def read_markups(root: dict[str, Any], name: str) -> NamedPoints:
    """The control points of all the file's markups, one after another."""
    controls, points, groups = [], [], []
    for markup in json_objects(root.get("markups"), "markups, as 3D Slicer writes", name):
        signs = _to_lps(json_text(markup, "coordinateSystem") or "LPS", name)
        listed = json_objects(markup.get("controlPoints", []), "control points", name)
        for control in listed:
            controls.append(control)
            where = f"{name}: control point {len(controls)}"
            placed = is_set(json_text(control, "positionStatus"), where)
            points.append(signs * json_point(control.get("position") if placed else None, where))
        kinds = [each for each in _KINDS if each.lower() == json_text(markup, "type").lower()]
        groups.append(([*kinds, *_KINDS][0], len(listed)))
    names, ids, descriptions = (
        [json_text(control, key) for control in controls] for key in ("label", "id", "description")
    )
    layout = {"markups": groups}
    return NamedPoints(
        names, as_points(points), None, ids, descriptions, space="LPS", layout=layout
    )


def write_markups(landmarks: NamedPoints) -> str:
    """Every point has all its arrays, since R's readers take them as the rows of one matrix."""
    controls = [
        {"id": identifier or str(number), "label": label, "description": description}
        | {"position": point or _NO_POSITION, "orientation": _UNTURNED}
        | {"positionStatus": "defined" if point else "missing"}
        for number, (label, identifier, description, point) in enumerate(landmarks.rows(), 1)
    ]
    markups = []
    for kind, count in landmarks.layout.get("markups", [(_KINDS[0], len(controls))]):
        markups.append({"type": kind, "coordinateSystem": "LPS", "controlPoints": controls[:count]})
        controls = controls[count:]
    return json.dumps({"@schema": _SCHEMA, "markups": markups}, indent=2, ensure_ascii=False) + "\n"


def _setting(text: str, key: str) -> str:
    found = re.search(rf'(?im)^[ \t"]*#[ \t]*{key}[ \t]*=(.*)', text)
    return found[1].strip(' \t",;') if found else ""


def read_fcsv(text: str, name: str) -> list[NamedPoints]:
    # Files from before the header named a system are in RAS.
    signs = _to_lps(_setting(text, "CoordinateSystem") or "RAS", name)
    body = re.sub(r'(?m)\Asep=.$|^[ \t"]*#.*', "", text)
    first = body.strip().partition("\n")[0]
    delimiter = next((each for each in "\t;" if first.count(each) >= 3), ",")
    versioned = _setting(text, "Markups fiducial file version") or first.count(delimiter) > 5
    heading = _setting(text, "columns") or (_COLUMNS if versioned else _SLICER_3_COLUMNS)
    columns = [cell.strip(' "').lower() for cell in re.split("[,;\t]", heading)]
    if not {"x", "y", "z"} <= set(columns):
        raise DpfmError(f"{name}: its `# columns` line does not name x, y and z")
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    records, points = [], []
    try:
        for row in reader:
            if not any(cells := [cell.strip() for cell in row]):
                continue
            records.append(record := dict(zip(columns, cells, strict=False)))
            where = f"{name}: line {reader.line_num}"
            point = parse_point([record[axis] for axis in "xyz" if axis in record], where)
            status = cells[_STATUS_COLUMN] if len(cells) == _STATUS_COLUMN + 2 else _DEFINED
            points.append(NOWHERE if status in (_UNDEFINED, _PREVIEW, _SKIPPED) else signs * point)
    except csv.Error as error:
        raise DpfmError(f"{name}: line {reader.line_num}: {first_line(error)}") from error
    names, ids, descriptions = (
        [as_typed(record.get(key, "")) for record in records] for key in ("label", "id", "desc")
    )
    return [NamedPoints(names, as_points(points), None, ids, descriptions, space="LPS")]


def write_fcsv(landmarks: NamedPoints) -> str:
    text = io.StringIO()
    text.write("# Markups fiducial file version = 5.6\n# CoordinateSystem = LPS\n")
    text.write(f"# columns = {_COLUMNS}\n")
    writer = csv.writer(text, lineterminator="\n")
    for number, (*words, point) in enumerate(landmarks.rows(), 1):
        # Slicer reads a line at a time, whatever the quotes say.
        label, identifier, description = (formula_safe(re.sub("[\r\n]", " ", w)) for w in words)
        # Morpho drops empty cells and parts even quoted ones at commas, which shifts the rest.
        identifier = identifier.lstrip("#").replace(",", " ")
        place = [identifier or number, *spelt(point, "nan"), 0, 0, 0, 1]
        status = _DEFINED if point else _SKIPPED
        writer.writerow([*place, 1, 1, 0, label, description, "", status, 0])
    return text.getvalue()

"""Scalismo's landmarks: a JSON list of ids with coordinates."""

import json

from dpfm_core.errors import DpfmError
from dpfm_core.formats.landmarks.points import (
    NamedPoints,
    as_points,
    json_objects,
    json_point,
    json_text,
)


def read_scalismo(root: object, name: str) -> NamedPoints:
    items = json_objects(root, "landmarks, as Scalismo writes, or 3D Slicer's markups", name)
    points = []
    for number, item in enumerate(items, 1):
        if "coordinates" not in item:
            raise DpfmError(f"{name}: landmark {number} has no `coordinates`")
        points.append(json_point(item["coordinates"], f"{name}: landmark {number}"))
    names, descriptions = (
        [json_text(each, key) for each in items] for key in ("id", "description")
    )
    return NamedPoints(names, as_points(points), descriptions=descriptions)


def write_scalismo(landmarks: NamedPoints) -> str:
    """Scalismo pairs landmarks by id and cannot mark one as missing, so those are left out."""
    items = [
        {"id": label or str(number), "coordinates": point}
        | ({"description": description} if description else {})
        for number, (label, _, description, point) in enumerate(landmarks.rows(), 1)
        if point
    ]
    return json.dumps(items, indent=2, ensure_ascii=False) + "\n"

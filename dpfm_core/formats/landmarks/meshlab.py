"""MeshLab's picked points, `.pp`. An inactive point is a missing one."""

import re
from xml.sax.saxutils import quoteattr

from dpfm_core.errors import DpfmError
from dpfm_core.formats.landmarks.points import (
    NOWHERE,
    NamedPoints,
    as_points,
    is_set,
    parse_point,
    spelt,
)
from dpfm_core.formats.parsing.xml_file import parse_xml

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def read_pp(text: str, name: str) -> list[NamedPoints]:
    root = parse_xml(text, name)
    if root.tag != "PickedPoints":
        raise DpfmError(f"{name}: is not a MeshLab file of PickedPoints")
    picked = root.findall("point")
    points = [
        parse_point([each.attrib[axis] for axis in "xyz" if axis in each.attrib], where)
        if is_set(each.get("active", ""), where := f"{name}: point {number}")
        else NOWHERE
        for number, each in enumerate(picked, 1)
    ]
    return [NamedPoints([each.get("name", "") for each in picked], as_points(points))]


def write_pp(landmarks: NamedPoints) -> str:
    lines = ["<!DOCTYPE PickedPoints>", "<PickedPoints>"]
    for number, (label, _, _, point) in enumerate(landmarks.rows()):
        x, y, z = spelt(point, "0")
        shown = quoteattr(_NOT_IN_XML.sub(" ", label) or str(number))
        lines.append(f' <point x="{x}" y="{y}" z="{z}" active="{int(bool(point))}" name={shown}/>')
    return "\n".join([*lines, "</PickedPoints>\n"])

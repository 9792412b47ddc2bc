"""Landmark Editor's `.pts`: a version, a count, then a name and a point on each line."""

import re

from dpfm_core.errors import DpfmError
from dpfm_core.formats.landmarks.points import (
    NamedPoints,
    as_points,
    content_lines,
    parse_point,
    spelt,
)
from dpfm_core.formats.landmarks.table import read_landmark_table

_VERSION = re.compile(r"version\b.*|[{}]", re.IGNORECASE)
_COUNT = re.compile(r"(?:n_points:\s*)?([0-9]{1,9})")


def read_pts(text: str, name: str) -> list[NamedPoints]:
    if not _VERSION.fullmatch("".join(line for _, line in content_lines(text)[:1])):
        return read_landmark_table(text, name)  # other programs use the extension for tables
    lines = [(number, line) for number, line in content_lines(text) if not _VERSION.fullmatch(line)]
    if lines and (count := _COUNT.fullmatch(lines[0][1])):
        lines = lines[1:]
        if int(count[1]) != len(lines):
            raise DpfmError(f"{name}: claims {count[1]} landmarks, but has {len(lines)}")
    names, points = [], []
    for number, line in lines:
        words = line.split()
        names.append(" ".join(words[:-3]))
        points.append(parse_point(words[-3:], f"{name}: line {number}"))
    return [NamedPoints(names, as_points(points))]


def write_pts(landmarks: NamedPoints) -> str:
    lines = ["Version 1.0", str(len(landmarks))]
    for number, (label, _, _, point) in enumerate(landmarks.rows()):
        word = re.sub(r"[\s#]+", "_", label) or f"S{number:03}"  # readers split at spaces
        lines.append(" ".join([word, *spelt(point, "9999")]))
    return "\n".join(lines) + "\n"

"""Rohlf's `.tps`, as geomorph reads it: any number of specimens, with unnamed points."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.landmarks.points import (
    NOWHERE,
    NUMBER,
    NamedPoints,
    as_points,
    content_lines,
    parse_point,
    spelt,
)
from dpfm_core.formats.parsing.text import quoted

_SETTING = re.compile(r"([A-Za-z]+3?)\s*=(.*)")
_TPSDIG_MISSING = [-1.0] * 3


@dataclass
class _Specimen:
    line: int
    claimed: int = 0  # landmarks, and then the points of curves
    points: list[list[float]] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=dict)


def _specimens(text: str, name: str) -> list[_Specimen]:
    specimens: list[_Specimen] = []
    for number, line in content_lines(text):
        where, setting = f"{name}: line {number}", _SETTING.fullmatch(line)
        key, value = (setting[1].upper(), setting[2].strip()) if setting else ("", "")
        if key in ("LM", "LM3"):
            specimens.append(_Specimen(number))
        if not specimens:
            raise DpfmError(f"{where}: a TPS file starts with LM3= and the number of landmarks")
        specimen = specimens[-1]
        if key in ("LM", "LM3", "POINTS"):
            if not re.fullmatch(r"[0-9]{1,9}", value):
                raise DpfmError(f"{where}: {quoted(value)} is not a number of points")
            specimen.claimed += int(value)
        elif key:
            specimen.settings[key] = value
        elif len(line.split()) == 2:
            raise DpfmError(f"{where}: has 2 coordinates; only 3D landmarks (LM3=) are read")
        else:
            point = parse_point(line.split(), where)
            specimen.points.append(NOWHERE if point == _TPSDIG_MISSING else point)
    return specimens


def _scale(specimen: _Specimen, name: str) -> float:
    word = specimen.settings["SCALE"]
    if not NUMBER.fullmatch(word) or not 0 < (scale := float(word.replace(",", "."))) < np.inf:
        raise DpfmError(f"{name}: SCALE={quoted(word)} is not a positive number")
    return scale


def read_tps(text: str, name: str) -> list[NamedPoints]:
    specimens, found = _specimens(text, name), []
    scaled = [bool(each.settings.get("SCALE")) for each in specimens]
    if any(scaled) and not all(scaled):
        logging.getLogger("dpfm").warning(
            "%s: not every specimen has a SCALE, so none is scaled, as in geomorph", name
        )
    for each in specimens:
        if len(each.points) != each.claimed:
            cause = f"claims {each.claimed} points, but has {len(each.points)}"
            raise DpfmError(f"{name}: line {each.line}: {cause}")
        points = as_points(each.points) * (_scale(each, name) if all(scaled) else 1)
        image = each.settings.get("IMAGE", "")
        specimen = each.settings.get("ID", image)
        found.append(
            NamedPoints([""] * len(points), points, specimen=specimen, layout={"of": image})
        )
    return found


def write_tps(specimens: Sequence[NamedPoints]) -> str:
    lines = []
    for each in specimens:
        lines.append(f"LM3={len(each)}")
        lines += [" ".join(spelt(point, "NA")) for *_, point in each.rows()]
        lines += [f"ID={' '.join(each.specimen.split())}", "SCALE=1.0"]
    return "\n".join(lines) + "\n"

"""Named points, and the small pieces that their file formats share."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.formats.parsing.limits import MAX_COORDINATE
from dpfm_core.formats.parsing.text import quoted

NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
MISSING_WORDS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?"}
# Morphometric programs mark a missing point by giving all three coordinates one of these.
_MISSING_CODES = (9999, -9999, -999)
NOWHERE = [np.nan] * 3
_YES = {"1", "true", "t", "yes", "y", "defined"}
_NO = {"0", "false", "f", "no", "n", "undefined", "missing", "preview"}


@dataclass(frozen=True, eq=False)
class NamedPoints:
    """Points in their file's order. A missing one keeps its row."""

    names: Sequence[str]  # "" where there is none
    points: np.ndarray  # (m, 3) float64; nan where missing
    vertices: np.ndarray | None = None  # (m,) 0-based, at or nearest to each point; -1 if missing
    ids: Sequence[str] = ()  # one each, or none
    descriptions: Sequence[str] = ()  # one each, or none
    specimen: str = ""
    space: str = ""  # "LPS" in a file that states anatomical axes; "" in a shape's own axes
    layout: Mapping[str, Any] = field(default_factory=dict)  # for writing the same format again
    confidence: np.ndarray | None = None  # (m,) of each that a match has carried

    def __len__(self) -> int:
        return len(self.names)

    @property
    def missing(self) -> np.ndarray:
        return ~np.isfinite(self.points).all(axis=1)

    def moved(self, points: np.ndarray, vertices: np.ndarray | None = None) -> "NamedPoints":
        """The same landmarks on another shape. Masked or nan `points` are missing."""
        places = np.ma.filled(np.ma.asarray(points, np.float64), np.nan)
        if places.shape != (len(self), 3):
            raise DpfmError(f"{len(self)} landmarks cannot move to points of shape {places.shape}")
        indices = None if vertices is None else np.ma.filled(vertices, -1)
        return replace(self, points=places, vertices=indices, specimen="", confidence=None)

    def rows(self) -> list[tuple[str, str, str, list[float] | None]]:
        """Each landmark's name, id, description and point; the point is None if it is missing."""
        blank = [""] * len(self)
        points = [
            None if missing else point
            for missing, point in zip(self.missing, (self.points + 0.0).tolist(), strict=True)
        ]
        return list(
            zip(self.names, self.ids or blank, self.descriptions or blank, points, strict=True)
        )


def parse_point(cells: Sequence[object], where: str) -> list[float]:
    """Three numbers, or three nans for the usual ways to say that a point is missing."""
    words = [str(cell).strip().replace("\u2212", "-") for cell in cells]
    if len(words) == 3 and all(word.lower() in MISSING_WORDS for word in words):
        return NOWHERE
    if len(words) == 3 and all(map(NUMBER.fullmatch, words)):
        point = [float(word.replace(",", ".")) for word in words]
        if max(map(abs, point)) <= MAX_COORDINATE:
            return NOWHERE if len(set(point)) == 1 and point[0] in _MISSING_CODES else point
    raise DpfmError(f"{where}: {quoted(' '.join(words))} is not three numbers")


def is_set(flag: str, where: str) -> bool:
    """A flag such as `defined` or `active`. One that says nothing leaves the point as it is."""
    word = re.sub(r"[.,]0*$", "", flag.strip().lower())
    if word in _NO:
        return False
    if word in _YES or word in MISSING_WORDS:
        return True
    raise DpfmError(f"{where}: {quoted(flag)} does not say whether the point is defined or missing")


def as_points(points: Sequence[Sequence[float]]) -> np.ndarray:
    return np.array(points, np.float64).reshape(-1, 3)


def spelt(point: list[float] | None, missing: str) -> list[str]:
    return [missing] * 3 if point is None else [*map(repr, point)]


def content_lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines, without blank ones and comments."""
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def parse_json(text: str, name: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise DpfmError(f"{name}: is not JSON: {first_line(error)}") from error


def json_objects(value: object, what: str, name: str) -> list[dict[str, Any]]:
    if not isinstance(value, list) or not all(isinstance(each, dict) for each in value):
        raise DpfmError(f"{name}: expected a list of {what}")
    return value


def json_text(item: Mapping[str, Any], key: str) -> str:
    text = "" if item.get(key) is None else str(item[key])
    return text.encode(errors="replace").decode()  # JSON can spell half a character


def json_point(value: object, where: str) -> list[float]:
    if value in (None, "", []):
        return NOWHERE
    return parse_point(value if isinstance(value, list) else [value], where)

"""Tying the landmarks of a file to a shape: its specimen, its axes and its vertices."""

import logging
from dataclasses import replace
from pathlib import PureWindowsPath

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.landmarks.points import NamedPoints
from dpfm_core.formats.parsing.text import quoted
from dpfm_core.formats.shapes import unpacked_name
from dpfm_core.formats.space import RAS_TO_LPS, is_ras
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.names import comparable, readable

_FARTHEST = 0.1  # from any vertex, as a share of the shape's diagonal
# Points that fit this many times closer with x and y negated were probably saved in other axes.
_SUSPICIOUSLY_CLOSER = 5
_SPECIMENS_NAMED = 5


def specimen_name(shape: Shape) -> str:
    return readable(unpacked_name(shape.name).stem)


def specimen_of(specimens: list[NamedPoints], shape: Shape, name: str) -> NamedPoints:
    """The only specimen, or the one that is named as the shape's file is."""
    if len(specimens) == 1:
        return specimens[0]
    wanted = specimen_name(shape)

    def is_wanted(label: str) -> bool:
        return comparable(wanted) in map(comparable, (label, PureWindowsPath(label).stem))

    found = [s for s in specimens if is_wanted(s.specimen) or is_wanted(s.layout.get("of", ""))]
    if len(found) != 1:
        listed = ", ".join(quoted(each.specimen) for each in specimens[:_SPECIMENS_NAMED])
        raise DpfmError(
            f"{name}: holds {len(specimens)} specimens ({listed}), of which {len(found)} are "
            f"called {quoted(wanted)}; name exactly one as the shape's file is named"
        )
    return found[0]


def nearest_vertices(points: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Distances and vertices, each (m,); 0 and -1 for a missing point."""
    from scipy.spatial import KDTree

    finite = np.flatnonzero(np.isfinite(shape.vertices).all(axis=1))
    tree = KDTree(shape.vertices[finite], balanced_tree=False, compact_nodes=False)
    distances, vertices = np.zeros(len(points)), np.full(len(points), -1)
    present = np.isfinite(points).all(axis=1)
    distances[present], nearest = tree.query(points[present])
    vertices[present] = finite[np.minimum(nearest, len(finite) - 1)]  # past the end if too far
    return distances, vertices


def _where(landmarks: NamedPoints, row: int, name: str) -> str:
    lines = landmarks.layout.get("lines")
    return f"{name}: line {lines[row]}" if lines else f"{name}: landmark {row + 1}"


def at_listed_vertices(listed: NamedPoints, shape: Shape, base: int, name: str) -> NamedPoints:
    numbers, last = np.asarray(listed.vertices), len(shape.vertices) - 1 + base
    missing = numbers == -1
    if (bad := ~missing & ((numbers < base) | (numbers > last))).any():
        number = numbers[bad.argmax()]
        raise DpfmError(
            f"{_where(listed, bad.argmax(), name)}: '{number}' is not a vertex of {shape.name}, "
            f"which has {base} to {last}" + "; see --base" * (number in (0, last + 1))
        )
    vertices = np.where(missing, -1, numbers - base)
    points = np.where(missing[:, None], np.nan, shape.vertices[vertices])
    return replace(listed, points=points, vertices=vertices)


def at_listed_points(listed: NamedPoints, shape: Shape, name: str) -> NamedPoints:
    points = listed.points * (RAS_TO_LPS if listed.space and is_ras(shape) else 1)
    # One search serves both readings of the axes.
    both, vertices = nearest_vertices(np.vstack([points, points * RAS_TO_LPS]), shape)
    distances, if_turned = np.split(both, 2)
    axes_hint = ""
    if listed.space and _SUSPICIOUSLY_CLOSER * if_turned.sum() < distances.sum():
        axes_hint = (
            f"the points fit {shape.name} far better with x and y negated; a shape file is taken "
            "to be in LPS unless its header says SPACE=RAS, so check the stated coordinate system"
        )
    finite = shape.vertices[np.isfinite(shape.vertices).all(axis=1)]
    if (far := distances > _FARTHEST * np.linalg.norm(np.ptp(finite, axis=0))).any():
        raise DpfmError(
            f"{_where(listed, far.argmax(), name)}: the point is {distances[far.argmax()]:.3g} "
            f"away from {shape.name}; {axes_hint or 'check --to and the units'}"
        )
    if axes_hint:
        logging.getLogger("dpfm").warning("%s: %s", name, axes_hint)
    return replace(listed, points=points, vertices=vertices[: len(points)], space="")

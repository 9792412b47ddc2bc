"""A match as the data that the viewer draws. `unpack` in drawing.js reads its arrays."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.transfer import invert_map, weld
from dpfm_runtime.hints import shape_stamp
from dpfm_runtime.pictures.colours import TARGET, residual_colours
from dpfm_runtime.pictures.discs import fit_discs
from dpfm_runtime.pictures.fitted import full_scale, in_view
from dpfm_runtime.pictures.landmarks import ShownLandmarks, labels_of
from dpfm_runtime.pictures.scene import Figure, Marks, stage
from dpfm_runtime.pictures.view import some
from dpfm_runtime.results.registration import Registration

_VERTEX_LIMIT = 100_000  # for each shape; keeps the file small and the hover quick
_FACES_AT_ONCE = 200_000
_STEPS = 32767  # of a coordinate, out to the farthest one


def packed_view(
    source: Shape,
    target: Shape,
    point_map: np.ndarray,
    source_overlap: np.ndarray,
    target_overlap: np.ndarray,
    marks: Marks | None = None,
    confidence: float = 1.0,
    warning: str | None = None,
    hints: np.ndarray | None = None,
    registration: Registration | None = None,
    landmarks: ShownLandmarks | None = None,
    vertex_limit: int | None = None,
) -> dict[str, Any]:
    limit, shapes = vertex_limit or _VERTEX_LIMIT, (source, target)
    figures = left, right = stage(source, target, point_map, source_overlap, target_overlap, marks)
    if registration is None:
        inverse = invert_map(source, target, point_map, source_overlap)
    else:
        inverse = registration.on_source.nearest_vertices(source)
    sides = _arrays(left, right, point_map, limit), _arrays(right, left, inverse, limit)
    hints = np.empty((0, 2), np.int64) if hints is None else hints
    view: dict[str, Any] = {
        "key": zlib.crc32(np.append(point_map, hints).tobytes()),  # of the picks that a page keeps
        "confidence": float(confidence),
        "warning": warning,
        "mirrored": bool(left.mirrored),
        "sides": [
            {
                "name": figure.name,
                "summary": figure.summary,
                "stamp": shape_stamp(shape),
                "frame": _frame(shape, figure),
                "arrays": encoded(arrays),
            }
            for shape, figure, arrays in zip(shapes, figures, sides, strict=True)
        ],
        "hints": [
            [
                {"vertex": vertex, "point": _point(figure.points[vertex])}
                for vertex, figure in zip(pair, figures, strict=True)
            ]
            for pair in hints.tolist()
        ],
        "plain": TARGET,
        "fit": None,
        "landmarks": [],
    }
    if landmarks is not None:
        marked = map(in_view, (landmarks.on_source, landmarks.on_target), shapes, figures)
        rows = zip(labels_of(landmarks.names), landmarks.states, *marked, strict=True)
        view["landmarks"] = [
            {"name": name, "state": state, "points": [*map(_point, points)]}
            for name, state, *points in rows
        ]
    if registration is not None:
        view["fit"] = _fit(registration, right, sides[0], inverse[sides[1]["vertices"]])
    return view


def _fit(
    registration: Registration, target: Figure, source: Mapping[str, np.ndarray], back: np.ndarray
) -> dict[str, Any]:
    """The source's rows in the target's view. `back` has a source vertex for each target row."""
    points = np.nan_to_num(in_view(registration.vertices, registration.target, target))
    kept, distances, scale = source["vertices"], registration.distances, full_scale(registration)
    reach = np.abs(points[kept]).max(initial=1)  # a vertex that is not drawn may be anywhere
    arrays = {
        "points": points[kept],
        "colours": residual_colours(distances[kept] / scale),
        "distances": distances[kept],
        "targetPartnerPoints": points[back].clip(-reach, reach),
        "targetDistances": distances[back],
    }
    if not len(source["faces"]):
        arrays |= _discs(points[kept])
    fit = {
        "arrays": encoded(arrays),
        "scale": scale,
        "bar": residual_colours(np.linspace(0, 1, 11)).tolist(),
        "mean": None,
        "largest": None,
    }
    if registration.has_counterpart.any():
        at = int(np.nanargmax(distances))
        largest = {"vertex": at, "distance": float(distances[at]), "point": _point(points[at])}
        fit |= {"mean": registration.residual, "largest": largest}
    return fit


def _frame(shape: Shape, figure: Figure) -> list[list[float] | None]:
    """Where a point of the shape, and a step along each of its axes, are in the view."""
    finite = shape.vertices[np.isfinite(shape.vertices).all(axis=1)]
    finite = finite[some(len(finite), 1000)]
    centre = np.median(finite, axis=0)
    step = np.median(np.linalg.norm(finite - centre, axis=1))
    origin, *ends = in_view(centre + step * np.eye(4, 3, -1), shape, figure)
    return [_point(origin), *(_point(end - origin) for end in ends)]


def _point(point: np.ndarray) -> list[float] | None:
    return point.astype(float).round(6).tolist() if np.isfinite(point).all() else None


def _arrays(
    figure: Figure, other: Figure, partners: np.ndarray, limit: int
) -> dict[str, np.ndarray]:
    kept, faces = thinned(figure, limit)
    points, partners = figure.points[kept], partners[kept]
    faint = figure.points[figure.faint]
    arrays = {
        "faintPoints": faint[some(len(faint), limit // 5)],
        "points": points,
        "faces": faces,
        "colours": figure.colours[kept],
        "vertices": kept,
        "partners": np.where(figure.inside[kept], partners, -1),
        "partnerPoints": other.points[partners],
    }
    if figure.bright is not None:
        arrays["bright"] = figure.bright[kept]
    return arrays if len(faces) else arrays | _discs(points)


def _discs(points: np.ndarray) -> dict[str, np.ndarray]:
    frames, radii = fit_discs(points)
    return {"normals": frames[:, :, 0], "radii": radii}


def encoded(arrays: Mapping[str, np.ndarray]) -> dict[str, object]:
    """Each as its type, the factor to multiply it by, and base64."""
    packed: dict[str, object] = {}
    for name, array in arrays.items():
        factor, kind = None, "u1" if array.dtype == np.uint8 else "f4"
        if name.lower().endswith("points"):
            factor = (float(np.abs(array).max(initial=0)) or 1.0) / _STEPS
            array, kind = np.rint(array / factor), "i2"
        elif array.dtype.kind == "i":
            kind = "i2" if array.max(initial=0) < 2**15 else "i4"
        packed[name] = kind, factor, base64.b64encode(array.astype(f"<{kind}").tobytes()).decode()
    return packed


def thinned(figure: Figure, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `limit` of the user's vertices, and faces over them.

    Each cell of a grid keeps one, or one for each side of a thin wall, which would else show holes.
    """
    shown = np.flatnonzero(figure.shown)
    distinct, cluster = weld(figure.points[shown])
    row_of = np.zeros(len(figure.points), np.int32)
    row_of[shown] = cluster
    count, cells_across = len(distinct), 2 * np.sqrt(limit)
    cell_of, faces, off_centre = np.arange(count), row_of[figure.faces], np.zeros(count)
    if count > limit:
        normals = np.zeros((count, 3), np.float32)
        for some_faces in np.split(faces, range(_FACES_AT_ONCE, len(faces), _FACES_AT_ONCE)):
            a, b, c = distinct[some_faces.T]
            normals[some_faces] = np.cross(b - a, c - a)[:, None]  # any of a vertex's faces will do
        while count > limit:
            cells = ((distinct + 1) * (cells_across / 2)).astype(np.int64) @ [1 << 40, 1 << 20, 1]
            _, first, cell_of = np.unique(cells, return_index=True, return_inverse=True)
            is_back = (normals * normals[first[cell_of]]).sum(axis=1) < 0
            occupied, cell_of = np.unique(2 * cell_of + is_back, return_inverse=True)
            count = len(occupied)
            cells_across *= 0.95 * np.sqrt(limit / count)
        sums = np.column_stack([np.bincount(cell_of, axis) for axis in distinct.T])
        centres = sums / np.bincount(cell_of)[:, None]
        off_centre = np.linalg.norm(distinct - centres[cell_of], axis=1)
    faces = cell_of[faces]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    order = np.argsort(off_centre[cluster], kind="stable")
    return shown[order[np.unique(cell_of[cluster][order], return_index=True)[1]]], faces

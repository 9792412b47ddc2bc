"""Carrying a file's landmarks across a match. Their formats are `dpfm_core.formats.landmarks`."""

from dataclasses import replace

import numpy as np

from dpfm_core.formats.landmarks import NamedPoints
from dpfm_core.formats.landmarks.placing import nearest_vertices
from dpfm_core.matching.transfer import off_surface
from dpfm_runtime.results.match import Match, Side


def carry_landmarks(match: Match, landmarks: NamedPoints, to: Side) -> NamedPoints:
    """The landmarks on the shape `to`; those outside the overlap become missing."""
    carried = _carried(match, landmarks, to)
    on_source = (landmarks if to == "target" else carried).points
    return replace(carried, confidence=confidence_at(match, on_source))


def confidence_at(match: Match, points: np.ndarray) -> np.ndarray:
    """(m,) that of the source's vertex nearest to each point; nan for a point that is."""
    if match.vertex_confidence is None:
        return np.full(len(points), np.nan)
    vertices = nearest_vertices(points, match.source)[1]
    return np.where(np.isfinite(points).all(axis=1), match.vertex_confidence[vertices], np.nan)


def _carried(match: Match, landmarks: NamedPoints, to: Side) -> NamedPoints:
    giver = match.source if to == "target" else match.target
    if match.registration is None and off_surface(landmarks.points, giver).any():
        match = match.precise()  # no vertex can stand for such a point
    if match.registration is not None:
        return landmarks.moved(match.transfer_points(landmarks.points, to=to))
    listed = np.ma.masked_less(np.asarray(landmarks.vertices), 0)
    vertices = match.transfer_landmarks(listed, to=to).filled(-1)
    receiver = match.target if to == "target" else match.source
    points = np.where(vertices[:, None] < 0, np.nan, receiver.vertices[vertices])
    return landmarks.moved(points, vertices)

"""Carrying a file's landmarks across a match. Their formats are `dpfm_core.formats.landmarks`."""

from dataclasses import replace

import numpy as np

from dpfm_core.formats.landmarks import NamedPoints
from dpfm_core.formats.landmarks.placing import nearest_vertices
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.matching.transfer import off_surface, without_gaps
from dpfm_runtime.results.match import Match, Side, places_of


def carry_landmarks(match: Match, landmarks: NamedPoints, to: Side) -> NamedPoints:
    """The landmarks on the shape `to`; those outside the overlap become missing."""
    carried = _carried(match, landmarks, to)
    on_source = (landmarks if to == "target" else carried).points
    return replace(carried, confidence=confidence_at(match, on_source))


def placed_points(match: Match, points: np.ndarray, to: Side) -> np.ma.MaskedArray:
    """As `Match.transfer_points`, with each then pinned by the relief around it."""
    from dpfm_core.fitting.pinning import pinned

    places, registration = match.transfer_points(points, to=to), match.registration
    forward = to == "target"
    giver, receiver = (match.source, match.target)[:: 1 if forward else -1]
    assert registration is not None
    # A stiffer fit says that the target's detail is not to be trusted.
    if registration.stiffness not in ("medium", "loose") or giver.is_cloud or receiver.is_cloud:
        return places
    rows = ~np.ma.getmaskarray(places)[:, 0] & ~off_surface(points, giver)
    found = registration.has_counterpart if forward else registration.covered
    if rows.any() and found.any():
        images = places_of(match, "source" if forward else "target").blend(receiver.vertices)
        images[~found] = np.nan
        own, other = (Mesh(s.vertices, s.faces) for s in map(without_gaps, (giver, receiver)))
        places[rows] = pinned(points[rows], own, images, other, places.data[rows], match.mirrored)
    return places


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
        return landmarks.moved(placed_points(match, landmarks.points, to))
    listed = np.ma.masked_less(np.asarray(landmarks.vertices), 0)
    vertices = match.transfer_landmarks(listed, to=to).filled(-1)
    receiver = match.target if to == "target" else match.source
    points = np.where(vertices[:, None] < 0, np.nan, receiver.vertices[vertices])
    return landmarks.moved(points, vertices)

"""A registration's fitted mesh as a figure, coloured by its distance from the target."""

from dataclasses import replace

import numpy as np

from dpfm_core.geometry.shape import Shape
from dpfm_runtime.pictures.colours import residual_colours
from dpfm_runtime.pictures.scene import Figure
from dpfm_runtime.pictures.view import some
from dpfm_runtime.results.registration import Registration

_FULL_SCALE = (
    0.02  # of the target's radius, about 1 cm on a person; fixed, so that pictures compare
)


def in_view(points: np.ndarray, shape: Shape, figure: Figure) -> np.ndarray:
    """Points in `shape`'s coordinates, moved as its vertices were to make `figure`."""
    rows = np.flatnonzero(figure.shown)
    rows = rows[some(len(rows), 1000)]
    centre, view_centre = shape.vertices[rows].mean(axis=0), figure.points[rows].mean(axis=0)
    turn = np.linalg.lstsq(shape.vertices[rows] - centre, figure.points[rows] - view_centre)[0]
    return (points - centre) @ turn + view_centre


def full_scale(registration: Registration) -> float:
    """The distance that is drawn in full red."""
    points = registration.target.vertices
    radius = np.nanmedian(np.linalg.norm(points - np.nanmedian(points, axis=0), axis=1))
    return float(f"{_FULL_SCALE * radius:.1g}") or 1.0


def fitted_figure(registration: Registration, source: Figure, target: Figure) -> Figure:
    """The source's figure where the target's is, or smaller if it would leave the view."""
    points = in_view(registration.vertices, registration.target, target)
    visible = points[source.shown]
    if np.abs(visible).max() > 1.1:
        points -= (visible.min(axis=0) + visible.max(axis=0)) / 2
        points /= max(np.ptp(visible, axis=0).max() / 2, 1)
    points[~source.shown] = 0
    colours = residual_colours(registration.distances / full_scale(registration))
    return replace(source, points=points, colours=colours, faint=np.zeros(len(points), bool))

"""Both shapes of a match, turned alike, brought to a common size and coloured."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.matching.transfer import in_overlap, without_gaps
from dpfm_runtime.pictures.colours import FAINT, GREY, TARGET, darkened, position_colours
from dpfm_runtime.pictures.upright import upright_view
from dpfm_runtime.pictures.view import (
    fitted_turn,
    natural_view,
    overlap_is_behind,
    some,
    surface_samples,
)

_SMALLEST_SIZE = 0.6  # a small part is enlarged to this share of the other shape's size


@dataclass(frozen=True, eq=False)
class Marks:
    """What a match may know beside its map and its overlaps."""

    confidence: np.ndarray | None = None  # (n_source,)
    source_aside: np.ndarray | None = None  # (n_source,) bool: no part of the subject
    target_aside: np.ndarray | None = None
    mirrored: bool = False  # the source is then drawn so, to be seen as the target is


@dataclass(frozen=True, eq=False)
class Figure:
    """One shape ready to draw. Its rows are still the user's vertices."""

    name: str
    points: np.ndarray  # (n, 3) in the view, centred, within [-1, 1]; hidden ones at the origin
    shown: np.ndarray  # (n,) bool: neither unreferenced, set aside nor far from the rest
    faces: np.ndarray  # (f, 3) over shown points; none for a cloud
    inside: np.ndarray  # (n,) bool: in the overlap
    colours: np.ndarray  # (n, 3) uint8
    faint: np.ndarray  # (n,) bool: set aside, but within the view
    doubtful: float = 0.0  # share of the overlap
    bright: np.ndarray | None = None  # (n, 3) the colours with no doubt shown, if they differ
    mirrored: bool = False

    @property
    def summary(self) -> str:
        noun = "vertices" if len(self.faces) else "points"
        doubt = f", {self.doubtful:.0%} of that doubtful (dark)" if self.doubtful >= 0.01 else ""
        counts = f"{len(self.points):,} {noun}, {self.inside.mean():.0%} in the overlap"
        return "mirrored; " * self.mirrored + counts + doubt


@dataclass(frozen=True, eq=False)
class _Framed:
    shape: Shape
    points: np.ndarray
    shown: np.ndarray
    aside: np.ndarray
    faces: np.ndarray
    samples: np.ndarray


def _framed(given: Shape, aside: np.ndarray | None) -> _Framed:
    """The subject near the origin at about unit size, without what would spoil the framing."""
    finite, shape = np.isfinite(given.vertices).all(axis=1), without_gaps(given)
    aside = finite & (False if aside is None else aside)
    subject = finite & ~aside
    if aside.any():
        shape = replace(shape, faces=shape.faces[subject[shape.faces].all(axis=1)])
    samples = surface_samples(Shape(shape.vertices[subject]) if shape.is_cloud else shape)
    centre = np.median(samples, axis=0)
    distances = np.linalg.norm(samples - centre, axis=1)
    radius = np.quantile(distances, 0.95)
    if radius == 0 and not shape.is_cloud:  # faces without area: only their corners can be seen
        return _framed(Shape(shape.vertices), aside)
    radius = radius or 1.0
    points = (shape.vertices - centre) / radius
    near = np.abs(points).max(axis=1) < 4
    shown, aside = subject & near, aside & near
    faces = shape.faces[shown[shape.faces].all(axis=1)]
    if len(faces):
        shown = np.zeros(len(points), bool)
        shown[faces] = True
    points[~(shown | aside)] = 0
    samples = (samples[distances <= 4 * radius] - centre) / radius
    return _Framed(given, points, shown, aside, faces, samples)


def _view(framed: _Framed) -> np.ndarray:
    upright = upright_view(framed.shape)
    return natural_view(framed.samples) if upright is None else upright


def _view_of_overlap(framed: _Framed, inside: np.ndarray) -> np.ndarray:
    view = _view(framed)
    if overlap_is_behind(framed.points[framed.shown] @ view, inside[framed.shown]):
        return view * [-1, 1, -1]
    return view


def _centred(framed: _Framed, rotation: np.ndarray) -> tuple[np.ndarray, float]:
    """The turned points filling [-1, 1], and the factor they were divided by."""
    points = framed.points @ rotation
    visible = points[framed.shown] if framed.shown.any() else points
    size = float(np.ptp(visible, axis=0).max() / 2) or 1.0
    points -= (visible.min(axis=0) + visible.max(axis=0)) / 2
    return points / size, size


def _figure(framed: _Framed, points: np.ndarray, inside: np.ndarray, colours: np.ndarray) -> Figure:
    faint = framed.aside & (np.abs(points).max(axis=1) <= 1)
    points[~(framed.shown | faint)] = 0
    colours[~inside], colours[framed.aside] = GREY, FAINT
    return Figure(
        _caption(framed.shape), points, framed.shown, framed.faces, inside, colours, faint
    )


def stage(
    source: Shape,
    target: Shape,
    point_map: np.ndarray,
    source_overlap: np.ndarray,
    target_overlap: np.ndarray,
    marks: Marks | None = None,
) -> tuple[Figure, Figure]:
    """The two figures. A source vertex that `point_map` sends to -1 is outside the overlap."""
    marks = marks or Marks()
    if marks.mirrored:
        source = Shape(source.vertices * [-1, 1, 1], source.faces[:, ::-1], source.name)
    a, b = _framed(source, marks.source_aside), _framed(target, marks.target_aside)
    inside_a, inside_b = in_overlap(source_overlap) & (point_map >= 0), in_overlap(target_overlap)

    pairs = np.flatnonzero(inside_a & a.shown & b.shown[point_map])
    pairs = pairs[some(len(pairs), 5000)]
    if len(pairs) < 3:
        view_a, view_b, scale = _view(a), _view(b), 1.0
    else:
        turn, scale = fitted_turn(a.points[pairs], b.points[point_map[pairs]])
        # The more complete shape, which has more outside the overlap, decides the view.
        if inside_a[a.shown].mean() < inside_b[b.shown].mean() - 0.1:
            view_a = _view_of_overlap(a, inside_a)
            view_b = turn.T @ view_a
        else:
            view_b = _view_of_overlap(b, inside_b)
            view_a = turn @ view_b

    (points_a, size_a), (points_b, size_b) = _centred(a, view_a), _centred(b, view_b)
    ratio = scale * size_a / size_b
    points_a *= np.clip(ratio, _SMALLEST_SIZE, 1)
    points_b *= np.clip(1 / ratio, _SMALLEST_SIZE, 1)

    coloured = inside_b & b.shown
    coloured[point_map[pairs]] = True
    colours_b = position_colours(points_b, points_b[coloured] if coloured.any() else points_b)
    colours_a, doubtful = colours_b[point_map], 0.0
    if marks.confidence is not None and inside_a.any():
        colours_a = darkened(colours_a, marks.confidence / WARNING_LEVEL)
        doubtful = float((marks.confidence[inside_a] < WARNING_LEVEL).mean())
    left = replace(
        _figure(a, points_a, inside_a, colours_a), doubtful=doubtful, mirrored=marks.mirrored
    )
    if (colours_a != colours_b[point_map])[inside_a].any():
        left = replace(left, bright=np.where(inside_a[:, None], colours_b[point_map], left.colours))
    return left, _figure(b, points_b, inside_b, colours_b)


def alone(shape: Shape) -> Figure:
    """One shape in one colour."""
    framed, count = _framed(shape, None), len(shape.vertices)
    colours = np.full((count, 3), TARGET, np.uint8)
    return _figure(framed, _centred(framed, _view(framed))[0], np.ones(count, bool), colours)


def _caption(shape: Shape) -> str:
    """Pictures get passed around, so they carry the file's name and not its folders."""
    return "".join(c if c.isprintable() else "?" for c in Path(shape.name).name)


def coloured_pair(
    source: Shape,
    target: Shape,
    point_map: np.ndarray,
    source_overlap: np.ndarray,
    target_overlap: np.ndarray,
    marks: Marks | None = None,
) -> tuple[Shape, np.ndarray]:
    """Both shapes side by side as one, the source's vertices first, and (n, 3) uint8 colours."""
    left, right = stage(source, target, point_map, source_overlap, target_overlap, marks)
    points = [
        left.points - [left.points[:, 0].max() + 0.1, 0, 0],
        right.points - [right.points[:, 0].min() - 0.1, 0, 0],
    ]
    faces = np.vstack([left.faces, right.faces + len(left.points)])
    return Shape(np.vstack(points), faces), np.vstack([left.colours, right.colours])

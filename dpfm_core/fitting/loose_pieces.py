"""A second round, for pieces that a fit left over on both shapes: kneecaps, inner walls, teeth.

The source's have ridden to about their place. Each is paired with a like piece of the target
there and laid on it, which gives the map for a fit of their own.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.fitting import schedules
from dpfm_core.fitting.body import Body
from dpfm_core.fitting.counterparts import TOUCHING, Counterparts, Fit
from dpfm_core.fitting.icp import Placements, icp
from dpfm_core.fitting.pairing import Guide
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.search.neighbours import nearest
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.similarity import Similarity, fit_similarity
from dpfm_core.preparation.clean import clean

_MOST = 64  # pieces of a shape, the largest
_ALIKE = 1.5  # ratio of two pieces' sizes, up to which they may be the same thing
_NEAR = 0.7  # between their centres, in roots of a piece's area: 2.5 radii of a ball
_NODES = 300


@dataclass(frozen=True, eq=False)
class _Part:
    """Some of a user's vertices and the faces among them, as a shape."""

    rows: np.ndarray
    face_rows: np.ndarray
    shape: Shape

    @classmethod
    def of(cls, whole: Shape, rows: np.ndarray) -> "_Part":
        number = np.full(len(whole.vertices), -1)
        number[rows] = np.arange(len(rows))
        faces = number[whole.faces]
        face_rows = np.flatnonzero((faces >= 0).all(axis=1))
        return cls(rows, face_rows, Shape(whole.vertices[rows], faces[face_rows], whole.name))


@dataclass(frozen=True, eq=False)
class LoosePieces:
    source: Body
    target: Body
    guide: Guide
    parts: tuple[_Part, _Part]

    @classmethod
    def of(cls, source: Body, target: Body, guide: Guide, fit: Fit) -> "LoosePieces | None":
        """None if no piece has a partner."""
        left = ~source.on_mesh if guide.ignored is None else ~source.on_mesh & ~guide.ignored
        if not left.any() or (target.on_mesh.all() and not target.mesh.pieces.any()):
            return None
        moved = Shape(fit.vertices, source.shape.faces[:, :: -1 if fit.mirrored else 1])
        own = _largest(moved, source, left)
        theirs = _largest(target.shape, target, ~target.on_mesh | _bare(target, fit))
        if not (pairs := _paired(own, theirs)):
            return None
        try:
            rest = source.shape.vertices * [-1 if fit.mirrored else 1, 1, 1]
            laid = [_best_laid(a.shape, rest[a.rows], b.shape) for a, b in pairs]
            rows, other_rows = (np.concatenate([p[k].rows for p in pairs]) for k in (0, 1))
            parts = _Part.of(moved, rows), _Part.of(target.shape, other_rows)
            shapes = replace(parts[0].shape, vertices=np.vstack(laid)), parts[1].shape
            bodies = [Body(shape, clean(shape, find_subject=False)) for shape in shapes]
        except DpfmError:  # they are no surface
            return None
        firsts = np.cumsum([0, *(len(b.rows) for _, b in pairs)])
        found = [
            first + nearest(points, b.shape.vertices)
            for points, (_, b), first in zip(laid, pairs, firsts, strict=False)
        ]
        between = Guide(np.concatenate(found), np.ones(len(rows)), np.ones(len(other_rows)))
        return cls(bodies[0], bodies[1], between, parts)

    def joined(self, whole: Fit, own: Fit) -> Fit:
        """`whole`, with the pieces as their `own` fit has them."""
        source, target = self.parts
        vertices, forward, backward = whole.vertices.copy(), own.forward, own.backward
        vertices[source.rows] = own.vertices
        if whole.mirrored:  # the pieces' faces were turned
            on = backward.places
            turned = SurfacePoints(on.triangles, on.corners[:, ::-1], on.weights[:, ::-1])
            backward = replace(backward, places=turned)
        return replace(
            whole,
            vertices=vertices,
            forward=_joined(whole.forward, forward, source, target),
            backward=_joined(whole.backward, backward, target, source),
        )


def _bare(target: Body, fit: Fit) -> np.ndarray:
    """(u,) the target's pieces that the source does not lie on."""
    piece = target.mesh.pieces[target.cleaned.from_user]
    touched = np.bincount(piece, fit.backward.gaps < TOUCHING / 4) / np.bincount(piece)
    return (touched < 0.5)[piece]


def _largest(shape: Shape, body: Body, among: np.ndarray) -> list[_Part]:
    pieces = sorted(body.pieces_among(among), key=len, reverse=True)[:_MOST]
    return [part for rows in pieces if len((part := _Part.of(shape, rows)).face_rows)]


def _extent(shape: Shape) -> np.ndarray:
    """(4,) its centre, and the root of its area."""
    mesh = Mesh(shape.vertices, shape.faces)
    return np.append(mesh.mass @ mesh.vertices / (mesh.mass.sum() or 1), np.sqrt(mesh.area))


def _paired(own: list[_Part], theirs: list[_Part]) -> list[tuple[_Part, _Part]]:
    """The nearest and most alike first."""
    if not own or not theirs:
        return []
    a, b = (np.array([_extent(part.shape) for part in side]) for side in (own, theirs))
    with np.errstate(divide="ignore", invalid="ignore"):
        unlike = np.abs(np.log(a[:, 3:] / b[:, 3])) / np.log(_ALIKE)
        apart = length(a[:, None, :3] - b[:, :3]) / (_NEAR * a[:, 3:])
    costs, pairs = np.where((unlike < 1) & (apart < 1), unlike / 4 + apart, np.inf), []
    while np.isfinite(costs).any():
        first, second = np.unravel_index(costs.argmin(), costs.shape)
        pairs.append((own[first], theirs[second]))
        costs[first], costs[:, second] = np.inf, np.inf
    return pairs


def _best_laid(ridden: Shape, rest: np.ndarray, target: Shape) -> np.ndarray:
    """An inner wall should keep the bends of its ride; a kneecap is only sheared by them."""
    unbent = fit_similarity(rest, ridden.vertices, np.ones(len(rest)))(rest)
    tried = (_laid_on(each, target) for each in (ridden, replace(ridden, vertices=unbent)))
    others = target.vertices
    return min(tried, key=lambda points: length(points - others[nearest(points, others)]).mean())


def _laid_on(source: Shape, target: Shape) -> np.ndarray:
    """The source's vertices, centre on centre and size for size, and then by ICP."""
    own, other = (clean(shape, find_subject=False) for shape in (source, target))
    nodes, targets = (Nodes.of(each.mesh).coarsened(_NODES) for each in (own, other))
    start = Placements.of([Similarity.unturned(1.0)])
    motion = icp(nodes, targets, start, schedules.PLACE_PIECE, target_trust=1.0).placements[0]
    return (motion(source.vertices / own.scale - own.offset) + other.offset) * other.scale


def _joined(whole: Counterparts, own: Counterparts, side: _Part, other: _Part) -> Counterparts:
    def with_rows(values: np.ndarray, new: np.ndarray) -> np.ndarray:
        values = values.copy()
        values[side.rows] = new
        return values

    before, after = whole.places, own.places
    triangles = np.where(after.triangles < 0, -1, other.face_rows[after.triangles])
    places = SurfacePoints(
        with_rows(before.triangles, triangles),
        with_rows(before.corners, other.rows[after.corners]),
        with_rows(before.weights, after.weights),
    )
    return Counterparts(places, with_rows(whole.found, own.found), with_rows(whole.gaps, own.gaps))

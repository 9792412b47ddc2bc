"""The parts of a source that do not drive a fit but ride in it: teeth, eyeballs, loose props."""

import numpy as np

from dpfm_core.fitting.body import COARSE, FINE, MIDDLE, Body
from dpfm_core.fitting.pairing import Guide
from dpfm_core.fitting.warp import Warp
from dpfm_core.geometry.arrays import components, dot, length, sum_by, unit
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.mesh.orientation import facing_sides
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbours import PointTree
from dpfm_core.geometry.similarity import fit_similarity

_RAYS = 16
_LIFT, _FAR = 1e-3, 10.0  # where a ray starts and ends
_HOLLOW = 0.25  # of the source's hidden share: a target with as much has an inside of its own
_LEAST_POCKET = 0.001  # of the area; less is a crease
_APART, _PLACED = 0.02, 0.15  # a place of its own: so far from all others, for such a share
_MINOR = 0.05  # of the main piece's overlap; a larger piece drives even if most of it is missing
_FIN = 0.005  # of the area; a hand has 0.025
_BAGGY = 2.0  # area over that of its opening
# A riding piece keeps its shape if its radius is small and the warp changes it little for that.
_SMALL, _SOLID = 0.1, 0.15
_TOUCH = 0.005  # pieces with vertices in one cube of this size are one assembly


def driving(source: Body, target: Body, guide: Guide) -> Body:
    """`source` without its riders: the pieces that are hidden, ignored or not on the target, and
    any hidden pocket, such as a mouth, if the target is only a skin."""
    mesh, own = source.mesh, source.cleaned.to_user
    inside = 0.0 if mesh.face_weights is not None else kept(source, _hidden_share, MIDDLE)
    onto_skin = inside > _LEAST_POCKET and kept(target, _hidden_share, COARSE) < _HOLLOW * inside
    if not onto_skin and not mesh.pieces.any():
        return source
    hidden = kept(source, _hidden) if onto_skin else np.zeros(len(own), bool)
    present = ~hidden * guide.source_overlap[own]
    if guide.ignored is not None:
        present = present * ~guide.ignored[own]
    shares = np.bincount(mesh.pieces, present * mesh.mass) / np.bincount(mesh.pieces, mesh.mass)
    amounts = np.bincount(mesh.pieces, (present > 0.5) * mesh.mass)
    riding = ((shares < 0.5) & (amounts < _MINOR * amounts.max()))[mesh.pieces]
    pockets, pocket = _pockets(mesh, hidden & ~riding)
    if pockets.any() and not (hidden | riding).all():
        # The belly of a curled cat is hidden too, but the map has a place for it alone.
        goals = target.user_points[guide.map[own]]
        gaps = PointTree(goals[~hidden & ~riding]).nearest(goals[pockets])[0]
        masses, pocket = mesh.mass[pockets], pocket[pockets]
        placed = np.bincount(pocket, masses * (gaps > _APART))
        riding[pockets] = (placed < _PLACED * np.bincount(pocket, masses))[pocket]
    faces = ~riding[mesh.faces].any(axis=1)
    if onto_skin:
        faces &= ~_fins(mesh)
    return source if faces.all() or not faces.any() else source.only(faces)


def _hidden_nodes(body: Body, level: int) -> np.ndarray:
    """(n,) where no line leads from the outer side of the surface to the open."""
    nodes = body.levels[level]
    rows, starts = np.arange(len(nodes.points)), nodes.points + _LIFT * nodes.normals
    for direction in [None, *unit(np.random.default_rng(0).normal(size=(_RAYS, 3)))]:
        rays = nodes.normals[rows]
        if direction is not None:
            rays = np.where(dot(rays, direction)[:, None] < 0, -direction, direction)
        rows = rows[body.skin.closest.blocked(starts[rows], starts[rows] + _FAR * rays)]
    return np.bincount(rows, minlength=len(starts)) > 0


def _hidden_share(body: Body, level: int) -> float:
    return float(_hidden_nodes(body, level) @ body.levels[level].mass)


def _hidden(body: Body) -> np.ndarray:
    """(v,) of the mesh, without specks."""
    nodes = body.levels[FINE]
    hidden = nodes.arap.smoothed(_hidden_nodes(body, FINE) * 1.0) > 0.5
    return hidden[nodes.cells][: len(body.mesh.vertices)]


def _pockets(mesh: Mesh, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(v,) each: hidden surface that is a bag behind an opening, and not just where two limbs
    touch; and which bag."""
    inside = hidden[mesh.edges]
    a, b = mesh.edges[inside.all(axis=1)].T
    part = components(a, b, len(hidden))
    lips = mesh.edges[inside[:, 0] != inside[:, 1]].ravel()
    lips = np.union1d(lips[hidden[lips]], np.flatnonzero(hidden & (mesh.boundary > 0)))
    places, count = mesh.vertices[lips], part.max() + 1
    sums = sum_by(part[lips], np.column_stack([places, dot(places, places)]), count)
    means = sums / np.bincount(part[lips], minlength=count).clip(1)[:, None]
    openings = np.pi * (means[:, 3] - dot(means[:, :3], means[:, :3]))
    areas = np.bincount(part, mesh.mass * hidden)
    return hidden & (areas > np.maximum(_BAGGY * openings, _LEAST_POCKET))[part], part


def _fins(mesh: Mesh) -> np.ndarray:
    """(f,) small sheets that only stand on the surface, as eyelashes do."""
    first, second, _ = facing_sides(mesh)
    sheet = components(first // 3, second // 3, len(mesh.faces))
    return (np.bincount(sheet, mesh.face_areas) < _FIN)[sheet]


def ridden(body: Body, moved: np.ndarray, points: np.ndarray, mirrored: bool) -> np.ndarray:
    """The user's `points` (u, 3), with those that are not on the mesh taken along by its move."""
    rows = np.flatnonzero(~body.on_mesh)
    if not len(rows):
        return points
    points = points.copy()
    points[rows] = Warp(body.mesh, moved, mirrored)(body.user_points[rows])
    flip, size = np.array([-1 if mirrored else 1, 1, 1]), np.sqrt(body.mesh.moved(moved).area)
    faces = body.shape.faces
    joined = np.zeros(len(points), bool)
    joined[faces[body.on_mesh[faces].any(axis=1)]] = True
    loose = [each for each in body.pieces_among(~body.on_mesh) if not joined[each].any()]
    for piece in _assemblies(body.user_points, loose):
        rest = body.user_points[piece] * flip
        whole = fit_similarity(rest, points[piece], np.ones(len(piece)))(rest)
        radius = length(whole - whole.mean(axis=0)).mean()
        if radius < _SMALL * size and length(whole - points[piece]).mean() < _SOLID * radius:
            points[piece] = whole
    return points


def _assemblies(points: np.ndarray, pieces: list[np.ndarray]) -> list[np.ndarray]:
    """Touching pieces as one, such as an eye's shells, which would cross if each went its way."""
    if not pieces:
        return []
    rows, piece = np.concatenate(pieces), np.repeat(np.arange(len(pieces)), [*map(len, pieces)])
    cubes = np.floor(points[rows] / _TOUCH)
    order = np.lexsort(cubes.T)
    rows, piece, same = rows[order], piece[order], ~np.diff(cubes[order], axis=0).any(axis=1)
    assembly = components(piece[:-1][same], piece[1:][same], len(pieces))[piece]
    order = np.argsort(assembly, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(assembly[order])) + 1)

"""Where each vertex of two fitted shapes lies on the other, and whether it has a counterpart."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpfm_core.fitting.body import FINE, Body, Skin
from dpfm_core.fitting.contacts import LAST_TURN
from dpfm_core.geometry.cores import in_blocks
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.search.neighbours import PointTree

TOUCHING = 0.01  # a gap under this is a counterpart, whatever the network said
_PAST_RIM = 0.003  # the same at a rim, where a gap means that the surface has ended
_BLOCK = 50_000  # vertices at once
_CANDIDATES = 64  # fine nodes searched for a place with the right address


@dataclass(frozen=True, eq=False)
class Counterparts:
    """For each vertex of one shape, its place on the other."""

    places: SurfacePoints
    found: np.ndarray  # (n,) bool; where False, the place is only the nearest there is
    gaps: np.ndarray  # (n,) on a larger shape of unit area


@dataclass(frozen=True, eq=False)
class Fit:
    vertices: np.ndarray  # (n_source, 3) in the target's coordinates
    forward: Counterparts  # of the source's vertices, on the target
    backward: Counterparts
    plausibility: float  # from 0 to 1: falls as the overlap is strained or left off the target
    mirrored: bool


@dataclass(frozen=True, eq=False)
class Side:
    """A shape where the registration has left it."""

    body: Body
    skin: Skin
    nodes: Nodes  # the full level
    user_points: np.ndarray
    believed: np.ndarray  # (u,) bool: in the overlap, by the match
    spare: np.ndarray | bool = False  # (u,) needs a place that is its own


def counterparts(
    side: Side, other: Side, allow: Callable[[np.ndarray, np.ndarray], np.ndarray], factor: float
) -> Counterparts:
    """Of `side`'s vertices on `other`."""
    own, skin, turn = side.body.cleaned.from_user, other.skin, LAST_TURN / factor
    order = np.argsort(own)  # the body's own order is far quicker to search in
    faces, weights, gaps = np.empty(len(own), np.int64), np.empty((len(own), 3)), np.empty(len(own))
    on_rim, allowed = np.empty((2, len(own)), bool)

    def place(rows: np.ndarray, points: np.ndarray, normals: np.ndarray) -> None:
        faces[rows], weights[rows] = found = skin.closest(points, normals, turn)
        gaps[rows] = skin.gaps(side.user_points[rows], *found) * factor
        on_rim[rows], allowed[rows] = skin.on_rim(*found), allow(own[rows], skin.corner(*found))

    def place_block(block: slice) -> None:
        rows = order[block]
        place(rows, side.user_points[rows], side.nodes.normals[own[rows]])

    in_blocks(place_block, len(order), _BLOCK)
    # Where the closest surface is another part that merely touches, look a little further.
    if len(astray := np.flatnonzero(~allowed & (side.believed | (gaps < TOUCHING)))):
        fine = other.body.levels[FINE].vertices
        tree = PointTree(other.nodes.points[fine])
        for rows in np.array_split(astray, 1 + len(astray) // len(fine)):
            near = fine[tree.within(side.user_points[rows], np.inf, min(_CANDIDATES, len(fine)))[1]]
            right = allow(own[rows, None], near)
            some = right.any(axis=1)
            nodes = near[some, right.argmax(axis=1)[some]]
            place(rows[some], other.nodes.points[nodes], other.nodes.normals[nodes])
    touching = gaps < np.where(on_rim, _PAST_RIM, TOUCHING)
    believed = side.believed & (~on_rim | (gaps < TOUCHING))
    found = np.where(side.spare, touching & allowed, touching | believed) & ~side.body.cleaned.aside
    return Counterparts(other.body.on_user_faces(faces, weights), found, gaps)

"""Taking out the places where a fit has made a surface pass through itself.

Parts that lay side by side in the source, such as fingers that were all drawn onto one mitten,
give up the target's detail: they move as one smooth warp, over a wider reach each round. Parts
that have only now met, such as an arm and the trunk, yield to each other.
"""

import numpy as np

from dpfm_core.fitting.warp import best_maps, moments
from dpfm_core.geometry.arrays import dot, interpolate, length, sum_by, unit
from dpfm_core.geometry.mesh.flaws import crossings
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbours import PointTree
from dpfm_core.geometry.sparse import Sparse

_REACHES = np.geomspace(0.015, 0.15, 13).clip(max=0.08)  # of each round's warps
_STRANGERS = 0.05  # apart in the source
_BESIDE = 0.02
_YIELD = 0.06  # of the reach, in one round
_STRETCHES = 0.75, 1.6  # fingers that were squeezed together get their room back
_CENTRES = 8  # whose warps a vertex blends
_LIKE_A_SIMILARITY = 0.3


def untangled(rest: Mesh, points: np.ndarray, target: Mesh, inside_out: bool) -> np.ndarray:
    """`points` (v, 3), where `rest` has gone at about its own size, with fewer crossings.

    Crossings stay where the source had them, and where the `target` has them too.
    """
    own, other = _crossing_vertices(rest.moved(points))
    if not len(own):
        return points
    excused, crossed = _near_crossings(rest), _crossed_near(target, points[np.unique(own)])
    points, sign = points.copy(), -1 if inside_out else 1
    for reach in _REACHES:
        new = ~(excused[own] & excused[other]) & ~_within(points[own], crossed, _BESIDE)
        if not new.any():
            break
        own, other = own[new], other[new]
        normals = sign * rest.moved(points).normals
        strangers = length(rest.vertices[own] - rest.vertices[other]) > _STRANGERS
        pushes = _YIELD * reach * strangers[:, None] * unit(normals[other] - normals[own])
        near = _ease(rest, points, own, np.column_stack([pushes, ~strangers]), reach)
        own, other = _crossing_vertices(Mesh(points, rest.faces[near[rest.faces].any(axis=1)]))
    return points


def _crossing_vertices(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """(c,) each: vertices at a crossing, and for each a vertex of the surface that it crosses."""
    corners = mesh.faces[crossings(mesh)]
    return corners.ravel(), corners[:, ::-1].ravel()


def _near_crossings(mesh: Mesh) -> np.ndarray:
    """(v,) bool."""
    near = np.zeros(len(mesh.vertices), bool)
    near[mesh.faces[crossings(mesh)]] = True
    near[mesh.faces[near[mesh.faces].any(axis=1)]] = True
    return near


def _crossed_near(target: Mesh, points: np.ndarray) -> np.ndarray:
    """(c, 3) where the target passes through itself, near these points."""
    near = _within(target.vertices, points, 1.5 * _BESIDE)
    faces = target.faces[near[target.faces].any(axis=1) & (target.face_weights is None)]
    return target.vertices[np.unique(faces[crossings(Mesh(target.vertices, faces))])]


def _within(points: np.ndarray, others: np.ndarray, reach: float) -> np.ndarray:
    if not len(others):
        return np.zeros(len(points), bool)
    return PointTree(others).within(points, reach, 1)[1][:, 0] >= 0


def _ease(
    rest: Mesh, points: np.ndarray, marked: np.ndarray, cures: np.ndarray, reach: float
) -> np.ndarray:
    """Moves the `points` around the marked ones, and returns (v,) those that could now cross.

    Each mark's cure is a push, and a 1 if its surroundings are to be smoothed.
    """
    # Near means near both before and after: a hand that has left the thigh does not drag it along.
    both = np.hstack([rest.vertices, points]) / np.sqrt(2)
    cells = np.floor(both[marked] / (reach / 2)).astype(np.int64) @ (1009 ** np.arange(6))
    _, firsts, cell = np.unique(cells, return_index=True, return_inverse=True)
    centres, cures = marked[firsts], sum_by(cell, cures, len(firsts)) / np.bincount(cell)[:, None]
    near = _within(points, points[centres], 1.5 * reach)
    rows = np.flatnonzero(near)
    gaps, around = PointTree(both[centres]).within(both[rows], reach, _CENTRES + 1)
    rows, gaps, around = (each[around[:, 0] >= 0] for each in (rows, gaps, around))
    gaps, around = gaps.clip(max=reach), around[:, :-1].clip(0)
    weights = (1 - (gaps[:, :-1] / (gaps[:, -1:] + 1e-12)) ** 2) ** 2 + 1e-12 * (
        gaps[:, :-1] < reach
    )

    before, after = rest.vertices[rows], points[rows]
    shares = weights * rest.mass[rows, None]
    sums = _gathered(around, shares, len(centres)) @ moments(before, after)
    linear, shifts = best_maps(sums, _LIKE_A_SIMILARITY, _STRETCHES)
    weights /= weights.sum(axis=1, keepdims=True)
    linear, shifts, cures = (interpolate(each, around, weights) for each in (linear, shifts, cures))
    smooth = np.einsum("nij,nj->ni", linear, before) + shifts
    fade = np.clip(1.5 * (1 - gaps[:, :1] / reach), 0, 1)
    steps = cures[:, 3:] * (smooth - after) + cures[:, :3]
    points[rows] += fade**2 * (3 - 2 * fade) * steps
    return near


def _gathered(columns: np.ndarray, values: np.ndarray, count: int) -> Sparse:
    """The transpose of the (n, count) matrix that has these (n, k) values in these columns."""
    order = np.argsort(columns, axis=None, kind="stable")
    starts = np.append(0, np.bincount(columns.ravel(), minlength=count).cumsum())
    return Sparse(starts, order // columns.shape[1], values.ravel()[order])

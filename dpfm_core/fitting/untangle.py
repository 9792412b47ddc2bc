"""Taking out the places where a fit has made a surface pass through itself.

Around a crossing, as where fingers were all drawn onto one mitten, the surface gives up the
target's detail. It moves as one smooth warp, over a wider reach each round, and its two sides
yield to each other.
"""

import numpy as np

from dpfm_core.fitting.warp import best_maps, moments
from dpfm_core.geometry.arrays import interpolate, length, sum_by, unit
from dpfm_core.geometry.mesh.flaws import crossings
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbours import PointTree
from dpfm_core.geometry.sparse import Sparse

_REACHES = np.geomspace(0.015, 0.15, 13).clip(max=0.08)  # of each round's warps
_STRANGERS = 0.15  # apart in the source: an arm and the trunk, and not the two sides of a crease
_CREASE = 0.04  # the reach that opens a crease which is crossed on the target too
_BESIDE = 0.035  # a crossing this near to one of the target's is the target's
_YIELD = 0.06  # of the reach, in one round
_STRETCHES = 0.75, 1.6  # fingers that were squeezed together get their room back
_LARGE, _FEW = 25_000, 0.003  # vertices: on such a mesh, such a share is not worth another round
_CENTRES = 8  # whose warps a vertex blends
_LIKE_A_SIMILARITY = 0.3


def untangled(
    rest: Mesh, points: np.ndarray, target: Mesh, inside_out: bool, held: np.ndarray
) -> np.ndarray:
    """`points` (v, 3), where `rest` has gone at about its own size, with fewer crossings.

    Crossings stay where the source had them, and where the `target` has deep ones too.
    The (h, 3) `held` places, which are hints, do not move.
    """
    own, other = _crossing_vertices(rest.moved(points))
    if not len(own):
        return points
    points, sign = points.copy(), -1 if inside_out else 1
    tolerated = _FEW * len(points) * (len(points) > _LARGE)
    for reach in _REACHES:
        excused = _near_crossings(rest, own)
        new = ~(excused[own] & excused[other])
        limbs = length(rest.vertices[own] - rest.vertices[other]) > _STRANGERS
        deep = new & (limbs | (reach > _CREASE))
        new[deep] = ~crossed_near(target, points[own[deep]])
        if len(np.unique(own[new])) <= tolerated:
            break
        own, other = own[new], other[new]
        normals = sign * Mesh(points, _faces_at(rest, np.append(own, other))).normals
        pushes = _YIELD * reach * unit(normals[other] - normals[own])
        near = _ease(rest, points, own, pushes, reach, held)
        own, other = _crossing_vertices(Mesh(points, _faces_at(rest, near)))
    return points


def _crossing_vertices(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """(c,) each: vertices at a crossing, and for each a vertex of the surface that it crosses."""
    corners = mesh.faces[crossings(mesh)]
    return corners.ravel(), corners[:, ::-1].ravel()


def _near_crossings(mesh: Mesh, marked: np.ndarray) -> np.ndarray:
    """(v,) bool: at or beside a crossing. The search is only around the marked vertices."""
    around = Mesh(mesh.vertices, _faces_at(mesh, _faces_at(mesh, marked)))
    near = np.zeros(len(mesh.vertices), bool)
    near[_faces_at(around, _crossing_vertices(around)[0])] = True
    return near


def _faces_at(mesh: Mesh, vertices: np.ndarray) -> np.ndarray:
    """(k, 3) those that have any of these vertices, given as numbers or as a mask."""
    marked = np.zeros(len(mesh.vertices), bool)
    marked[vertices] = True
    first, second, third = marked[mesh.faces].T
    return mesh.faces[first | second | third]


def crossed_near(target: Mesh, points: np.ndarray) -> np.ndarray:
    """(c,) whether the target, of about unit area, passes through itself near each point."""
    if not len(points) or target.face_weights is not None:  # a cloud's triangles overlap anyway
        return np.zeros(len(points), bool)
    faces = _faces_at(target, _within(target.vertices, points, 1.5 * _BESIDE))
    crossed = np.unique(_crossing_vertices(Mesh(target.vertices, faces))[0])
    return _within(points, target.vertices[crossed], _BESIDE)


def _within(points: np.ndarray, others: np.ndarray, reach: float) -> np.ndarray:
    if not len(others):
        return np.zeros(len(points), bool)
    return PointTree(others).within(points, reach, 1)[1][:, 0] >= 0


def _ease(
    rest: Mesh,
    points: np.ndarray,
    marked: np.ndarray,
    pushes: np.ndarray,
    reach: float,
    held: np.ndarray,
) -> np.ndarray:
    """Smooths and pushes the `points` around the marked ones. Returns (v,) those that may cross."""
    # Near means near both before and after: a hand that has left the thigh does not drag it along.
    both = np.hstack([rest.vertices, points]) / np.sqrt(2)
    cells = np.floor(both[marked] / (reach / 2)).astype(np.int64) @ (1009 ** np.arange(6))
    _, firsts, cell = np.unique(cells, return_index=True, return_inverse=True)
    centres, pushes = marked[firsts], sum_by(cell, pushes, len(firsts)) / np.bincount(cell)[:, None]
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
    linear, shifts = (interpolate(each, around, weights) for each in (linear, shifts + pushes))
    smooth = np.einsum("nij,nj->ni", linear, before) + shifts
    fade = np.clip(1.5 * (1 - gaps[:, :1] / reach), 0, 1)
    if len(held):
        fade *= (PointTree(held).nearest(after)[0][:, None] / reach).clip(max=1)
    points[rows] += fade**2 * (3 - 2 * fade) * (smooth - after)
    return near


def _gathered(columns: np.ndarray, values: np.ndarray, count: int) -> Sparse:
    """The transpose of the (n, count) matrix that has these (n, k) values in these columns."""
    order = np.argsort(columns, axis=None, kind="stable")
    starts = np.append(0, np.bincount(columns.ravel(), minlength=count).cumsum())
    return Sparse(starts, order // columns.shape[1], values.ravel()[order])

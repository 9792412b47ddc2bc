"""Which side of a cloud is outside: from its file, its viewpoint, or its own curvature."""

import numpy as np

from dpfm_core.capture.viewpoint import view_axis
from dpfm_core.geometry.arrays import dot, length, unique_pairs, unit
from dpfm_core.geometry.mesh.orientation import agreeing_flips
from dpfm_core.geometry.search.neighbourhoods import Neighbourhoods
from dpfm_core.geometry.sparse import spanning_tree

_LINKS = 10  # neighbours that a side is passed to
_EDGE_ON = 0.35  # cosine below which noise can put a normal on the wrong side of its guide
_VOTES = 3  # rounds in which such normals follow their neighbours
_LEAST_GUIDED = 0.5  # share of the points that a file's normals must decide
_MORE_CONFLICTS = 0.003  # share of links; normals that were never oriented have a seam at least
_CLOSED = 0.2  # length of the mean normal; 0.5 for half a ball


def outward_normals(
    cloud: Neighbourhoods, normals: np.ndarray, given: np.ndarray | None, raw: bool
) -> np.ndarray:
    """`normals`, turned. A file's own only choose the side, and only if they are consistent."""
    own = _along_a_tree(cloud.points, normals, cloud.near)
    if given is not None and (told := _as_given(cloud, own, given)) is not None:
        return told
    if raw and (axis := view_axis(cloud)) is not None:
        seen = _towards(cloud, own, own @ axis)
        spreading = dot(seen[cloud.near] - seen[:, None], unit(cloud.offsets)).sum()
        return seen if spreading > 0 else -seen  # they spread apart on a convex surface
    return own


def _as_given(cloud: Neighbourhoods, own: np.ndarray, given: np.ndarray) -> np.ndarray | None:
    with np.errstate(all="ignore"):
        cosines = np.nan_to_num(dot(own, unit(given.astype(np.float64))), posinf=0, neginf=0)
    if np.mean(np.abs(cosines) > _EDGE_ON) < _LEAST_GUIDED:
        return None
    told = _towards(cloud, own, cosines)
    if _conflicts(cloud, told) > _conflicts(cloud, own) + _MORE_CONFLICTS:
        return None
    areas = cloud.spacing**2 / np.sum(cloud.spacing**2)
    volume = areas @ dot(told, cloud.points - areas @ cloud.points)
    return -told if volume < 0 and length(areas @ told) < _CLOSED else told


def _towards(cloud: Neighbourhoods, normals: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """Turned to the side of guides, with which they make these cosines."""
    normals = normals * np.where(cosines < 0, -1, 1)[:, None]
    unsure = np.flatnonzero(np.abs(cosines) <= _EDGE_ON)
    near = cloud.near[unsure]
    for _ in range(_VOTES):
        around = (normals[near] * np.abs(cosines)[near, None]).sum(axis=1)
        normals[unsure[dot(normals[unsure], around) < 0]] *= -1
    return normals


def _conflicts(cloud: Neighbourhoods, normals: np.ndarray) -> float:
    """The share of neighbours that lie side by side and yet face opposite ways."""
    beside = np.abs(dot(unit(cloud.offsets[:, :_LINKS]), normals[:, None])) < _EDGE_ON
    return float(np.mean(beside & (dot(normals[cloud.near[:, :_LINKS]], normals[:, None]) < 0)))


def _along_a_tree(cloud: np.ndarray, normals: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Carry one choice of side along the surest edges, then turn each piece outward."""
    count = len(cloud)
    near = near[:, :_LINKS]
    a, b = unique_pairs(np.repeat(np.arange(count), near.shape[1]), near.ravel(), count)[0].T
    along = unit(cloud[b] - cloud[a])
    rise_a, rise_b = dot(normals[a], along), dot(normals[b], along)
    # Along a circular arc, a normal is its neighbour's mirror image (Xie et al. 2003).
    agreement = dot(normals[a], normals[b]) - 2 * rise_a * rise_b
    doubt = 1.001 - np.abs(agreement) + rise_a**2 + rise_b**2
    tree = spanning_tree(a, b, doubt, count)
    chosen = np.searchsorted(a * count + b, tree.row.astype(np.int64) * count + tree.col)
    flips, piece = agreeing_flips(a[chosen], b[chosen], agreement[chosen] < 0, count)
    signs = np.where(flips, -1.0, 1.0)
    convexity = (signs[b] * rise_b - signs[a] * rise_a) * length(cloud[b] - cloud[a])
    inward = np.bincount(piece[a], convexity, piece.max() + 1) < 0
    return normals * np.where(inward[piece], -signs, signs)[:, None]

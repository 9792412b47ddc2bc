"""A surface for a point cloud: oriented normals and the union of local Delaunay triangulations.

The cotangent Laplacian of these triangles, each weighted by the share of its corners that chose
it, is the point-cloud Laplacian of Sharp and Crane (2020) without the intrinsic edge flips.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree

from dpfm_core.errors import DpfmError
from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import dot, length, smallest_by, sum_by, unique_pairs, unit
from dpfm_core.geometry.gradient import tangent_frames
from dpfm_core.geometry.mesh import Mesh
from dpfm_core.geometry.orientation import agreeing_flips

_NEIGHBOURS = 24
_MOST_POINTS = 30_000  # denser clouds are thinned, which also keeps noise below the spacing


def triangulate(points: np.ndarray, members: np.ndarray, name: str) -> Mesh:
    """A mesh on `points` that uses only `members`, wound outward."""
    if len(members) < 10:
        raise DpfmError(f"{name}: a point cloud needs at least 10 distinct points")
    members = members[_thinned(points[members])]
    cloud = points[members]
    distances, near = KDTree(cloud).query(cloud, min(_NEIGHBOURS + 1, len(cloud)))
    distances, near = distances[:, 1:], near[:, 1:]
    offsets = cloud[near] - cloud[:, None]  # (n, k, 3)
    normals = _oriented(cloud, _plane_normals(offsets, distances), near)

    # Neighbours that face the other way belong to the far side of a limb, or to another limb.
    same_sheet = dot(normals[near], normals[:, None]) > -0.2
    planar = offsets @ np.stack(tangent_frames(normals), axis=2)
    same_sheet &= length(planar) > 0.5 * distances
    planar = np.where(same_sheet[..., None], unit(planar) * distances[..., None], np.nan)
    following = kernels.delaunay_fans(planar, 0.8 * distances[:, -1])
    centre, slot = np.nonzero(following >= 0)
    faces = np.column_stack([centre, near[centre, slot], near[centre, following[centre, slot]]])
    if not len(faces):
        raise DpfmError(f"{name}: the points do not form a surface")

    first, second = planar[centre, slot], planar[centre, following[centre, slot]]
    angles = np.arccos(np.clip(dot(unit(first), unit(second)), -1, 1))
    open_vertices = np.zeros(len(points), bool)
    open_vertices[members] = np.bincount(centre, angles, len(cloud)) < 1.6 * np.pi
    corners = np.sort(faces, axis=1)
    keys = (corners[:, 0] * len(cloud) + corners[:, 1]) * len(cloud) + corners[:, 2]
    _, one, votes = np.unique(keys, return_index=True, return_counts=True)
    return Mesh(points, members[faces[one]], votes / 3, open_vertices)


def _thinned(cloud: np.ndarray) -> np.ndarray:
    """At most `_MOST_POINTS` positions: in each cube of a grid, the point nearest their mean."""
    kept = np.arange(len(cloud))
    if len(cloud) <= _MOST_POINTS:
        return kept
    probe = cloud[np.random.default_rng(0).choice(len(cloud), _MOST_POINTS, replace=False)]
    size = max(1.2 * float(np.median(KDTree(probe).query(probe, 4)[0][:, 3])), 1e-5)
    while True:
        x, y, z = ((cloud - cloud.min(axis=0)) / size).astype(np.int64).T
        _, cube, counts = np.unique(x << 42 | y << 21 | z, return_inverse=True, return_counts=True)
        if len(counts) <= _MOST_POINTS:
            means = sum_by(cube, cloud, len(counts)) / counts[:, None]
            return np.sort(smallest_by(cube, length(cloud - means[cube]), len(counts)))
        size *= 1.05 * np.sqrt(len(counts) / _MOST_POINTS)


def _plane_normals(offsets: np.ndarray, distances: np.ndarray) -> np.ndarray:
    scale = distances[:, min(5, distances.shape[1] - 1), None]
    weights = np.exp(-((distances / scale) ** 2))[..., None]
    mean = (weights * offsets).sum(axis=1, keepdims=True) / (1 + weights.sum(axis=1, keepdims=True))
    spread = offsets - mean
    covariance = (weights * spread).transpose(0, 2, 1) @ spread + mean.transpose(0, 2, 1) @ mean
    return np.linalg.eigh(covariance)[1][:, :, 0]


def _oriented(cloud: np.ndarray, normals: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Carry one choice of side along the surest edges, then turn each piece outward."""
    count = len(cloud)
    near = near[:, :10]
    a, b = unique_pairs(np.repeat(np.arange(count), near.shape[1]), near.ravel(), count)[0].T
    along = unit(cloud[b] - cloud[a])
    rise_a, rise_b = dot(normals[a], along), dot(normals[b], along)
    # Along a circular arc, a normal is its neighbour's mirror image (Xie et al. 2003).
    agreement = dot(normals[a], normals[b]) - 2 * rise_a * rise_b
    doubt = 1.001 - np.abs(agreement) + rise_a**2 + rise_b**2
    tree = minimum_spanning_tree(sparse.csr_array((doubt, (a, b)), shape=(count, count))).tocoo()
    chosen = np.searchsorted(a * count + b, tree.row.astype(np.int64) * count + tree.col)
    flips, piece = agreeing_flips(a[chosen], b[chosen], agreement[chosen] < 0, count)
    signs = np.where(flips, -1.0, 1.0)
    convexity = (signs[b] * rise_b - signs[a] * rise_a) * length(cloud[b] - cloud[a])
    inward = np.bincount(piece[a], convexity, piece.max() + 1) < 0
    return normals * np.where(inward[piece], -signs, signs)[:, None]

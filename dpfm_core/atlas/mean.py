"""The Procrustes mean of meshes that share their triangles, with every area counting alike."""

import numpy as np

from dpfm_core.geometry.arrays import dot
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.similarity import fit_similarity

_ROUNDS = 3


def area_shares(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n,) each vertex's share of the surface."""
    mass = Mesh(points.astype(float), faces).mass
    return mass / mass.sum()


def centroid_size(points: np.ndarray, shares: np.ndarray) -> float:
    """The surface's root mean square distance from its centroid, whatever its vertex count."""
    offsets = points - shares @ points
    return float(np.sqrt(shares @ dot(offsets, offsets)))


def superimposed(
    points: np.ndarray, mean: np.ndarray, shares: np.ndarray, size: float
) -> np.ndarray:
    """`points` (n, 3) brought to that size, and laid on `mean`."""
    return fit_similarity(points, mean, shares, size / centroid_size(points, shares))(points)


def superimpose(
    shapes: np.ndarray, start: np.ndarray, shares: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Lay `shapes` (s, n, 3) on their mean, in place and at `sizes` (s,), and return that mean.

    It stays where `start` (n, 3) is.
    """
    mean = start
    for _ in range(_ROUNDS):
        for each, size in zip(shapes, sizes, strict=True):
            each[:] = superimposed(each.astype(float), mean, shares, size)
        mean = shapes.mean(axis=0, dtype=float)
    return mean

"""Gradients at vertices, by least squares over their edges (Sharp et al. 2022, DiffusionNet)."""

import numpy as np
from scipy import sparse

from dpfm_core.geometry.arrays import dot, unit

_RIDGE = 1e-5


def tangent_frames(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes x and y, each (n, 3), with x cross y equal to the normal."""
    guide = np.where(np.abs(normals[:, :1]) < 0.9, [1.0, 0.0, 0.0], [0.0, 1.0, 0.0])
    x = unit(guide - normals * dot(guide, normals)[:, None])
    return x, np.cross(normals, x)


def gradient_operators(
    points: np.ndarray, normals: np.ndarray, edges: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Two (n, n) matrices: the derivative along each axis of `tangent_frames`."""
    count = len(points)
    tail, head = np.concatenate([edges, edges[:, ::-1]]).T
    along = (points[head] - points[tail]).astype(np.float64)
    u, v = (dot(along, axis[tail]) for axis in tangent_frames(normals))
    uu, vv = (np.bincount(tail, each * each, count) + _RIDGE for each in (u, v))
    uv = np.bincount(tail, u * v, count)
    determinant = (uu * vv - uv * uv)[tail]
    diagonal = np.arange(count)
    places = np.concatenate([tail, diagonal]), np.concatenate([head, diagonal])

    def operator(weights: np.ndarray) -> sparse.csr_array:
        entries = np.concatenate([weights, -np.bincount(tail, weights, count)])
        return sparse.csr_array((entries.astype(np.float32), places), shape=(count, count))

    return (
        operator((vv[tail] * u - uv[tail] * v) / determinant),
        operator((uu[tail] * v - uv[tail] * u) / determinant),
    )

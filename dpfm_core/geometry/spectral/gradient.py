"""Gradients at vertices, by least squares over their edges (Sharp et al. 2022, DiffusionNet)."""

import numpy as np

from dpfm_core.geometry.arrays import dot, edge_vectors, unit
from dpfm_core.geometry.sparse import Sparse

_RIDGE = 1e-5


def tangent_frames(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes x and y, each (n, 3), with x cross y equal to the normal."""
    guide = np.where(np.abs(normals[:, :1]) < 0.9, [1.0, 0.0, 0.0], [0.0, 1.0, 0.0])
    x = unit(guide - normals * dot(guide, normals)[:, None])
    return x, np.cross(normals, x)


def gradient_operators(
    points: np.ndarray, normals: np.ndarray, edges: np.ndarray
) -> tuple[Sparse, Sparse]:
    """Two (n, n) matrices: the derivative along each axis of `tangent_frames`."""
    count = len(points)
    graph = Sparse.symmetric(edges, np.ones(len(edges), bool), count)
    tail = graph.rows
    along = edge_vectors(points, tail, graph.indices).astype(np.float64)
    u, v = (dot(along, axis.take(tail, axis=0)) for axis in tangent_frames(normals))
    uu, vv = (np.bincount(tail, each * each, count)[tail] + _RIDGE for each in (u, v))
    uv = np.bincount(tail, u * v, count)[tail]
    determinant = uu * vv - uv * uv

    def operator(weights: np.ndarray) -> Sparse:
        links = graph.holding(weights.astype(np.float32))
        return links.plus_diagonal(-np.bincount(tail, weights, count))

    return operator((vv * u - uv * v) / determinant), operator((uu * v - uv * u) / determinant)

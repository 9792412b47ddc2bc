"""Small array operations that the geometry modules share."""

from typing import Any

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.sparse import Sparse


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Rows scaled to length 1; zero rows stay zero."""
    return vectors * (1 / np.maximum(length(vectors), np.finfo(vectors.dtype).tiny))[..., None]


def unit_normals(vectors: np.ndarray) -> np.ndarray:
    """Like `unit`, but a zero row gets an arbitrary direction."""
    normals = unit(vectors.astype(np.float64, copy=False))
    normals[~(length(vectors) > 1e-30)] = 0, 0, 1
    return normals


def sum_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """(n,), (n, c) -> (count, c)."""
    return kernels.sum_by(groups[:, None], values, count)


def smallest_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """(count,) the position of each group's smallest value. No group may be empty."""
    lowest = np.full(count, np.inf)
    np.minimum.at(lowest, groups, values)
    best = np.flatnonzero(values == lowest[groups])
    positions = np.zeros(count, np.int64)
    positions[groups[best]] = best
    return positions


def unique_pairs(a: np.ndarray, b: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct unordered pairs (e, 2), smaller first, and which of them each (a, b) is."""
    pairs, which = kernels.unique_pairs(a, b, count)
    return pairs, which.reshape(a.shape)


def symmetric(edges: np.ndarray, values: np.ndarray, count: int) -> Any:
    """SciPy's (count, count) `csr_array` with each edge's value on both sides of the diagonal."""
    return Sparse.symmetric(edges, values, count).tocsr()


def components(a: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    """(count,) a label for each node of the graph with edges (a, b)."""
    return kernels.components(a, b, count)


def edge_vectors(points: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    return points.take(heads, axis=0) - points.take(tails, axis=0)  # `take` beats indexing 4 to 1


def edge_graph(points: np.ndarray, edges: np.ndarray) -> Any:
    """SciPy's `csr_array` of the edges, weighted by their length."""
    return Sparse.of_edges(points, edges).tocsr()


def interpolate(values: np.ndarray, neighbours: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(m, ...), (n, j), (n, j) -> (n, ...)."""
    rows = np.arange(0, neighbours.size + 1, neighbours.shape[1], dtype=np.int32)
    return Sparse(rows, neighbours, weights) @ values

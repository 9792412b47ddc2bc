"""Small array operations that the geometry modules share."""

import numpy as np
from scipy import sparse

from dpfm_core.geometry import kernels


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Rows scaled to length 1; zero rows stay zero."""
    return vectors * (1 / np.maximum(length(vectors), np.finfo(vectors.dtype).tiny))[..., None]


def unit_normals(vectors: np.ndarray) -> np.ndarray:
    """Like `unit`, but a zero row gets an arbitrary direction."""
    return unit(np.where(length(vectors)[:, None] > 1e-30, vectors, [0.0, 0.0, 1.0]))


def sum_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """(n,), (n, c) -> (count, c)."""
    return np.column_stack([np.bincount(groups, column, count) for column in values.T])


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


def symmetric(edges: np.ndarray, values: np.ndarray, count: int) -> sparse.csr_array:
    """(count, count) with each edge's value on both sides of the diagonal."""
    indptr, indices, origins = kernels.adjacency(edges, count)
    return sparse.csr_array((values.take(origins), indices, indptr), shape=(count, count))


def components(a: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    """(count,) a label for each node of the graph with edges (a, b)."""
    return kernels.components(a, b, count)


def edge_vectors(points: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    return points.take(heads, axis=0) - points.take(tails, axis=0)  # `take` beats indexing 4 to 1


def edge_graph(points: np.ndarray, edges: np.ndarray) -> sparse.csr_array:
    """Edges weighted by their length."""
    lengths = kernels.edge_lengths(points, edges)[:, 0] + 1e-12
    return symmetric(edges, lengths.astype(np.float32), len(points))


def interpolate(values: np.ndarray, neighbours: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(m, ...), (n, j), (n, j) -> (n, ...)."""
    rows = np.arange(0, neighbours.size + 1, neighbours.shape[1])
    shape = len(neighbours), len(values)
    return sparse.csr_array((weights.ravel(), neighbours.ravel(), rows), shape=shape) @ values

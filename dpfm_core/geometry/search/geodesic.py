"""Distances along a shape's edges, on the user's own vertices."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from dpfm_core.geometry.arrays import length

_CLOUD_NEIGHBOURS = 8
_BLOCK_ENTRIES = 2_000_000  # distances held at once
_TINY = 1e-300  # a stored zero would be dropped as "no edge"


def first_at_same_place(vertices: np.ndarray) -> np.ndarray:
    """(n,) for each vertex, one vertex that stands for all those with its coordinates."""
    x, y, z = (vertices - vertices[0]).T
    key = x + np.pi * y + np.e**2 * z  # sorting one column is far quicker than sorting rows
    own = np.arange(len(vertices))
    if np.diff(np.sort(key)).all():
        return own
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return np.where((vertices[first[group]] == vertices).all(axis=1), first[group], own)


def _placed(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices, with those that are not finite put on the first that is; and which are."""
    finite = np.isfinite(vertices).all(axis=1)
    return np.where(finite[:, None], vertices, vertices[finite.argmax()]), finite


def _nearest_points(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices, (n, k + 1) each, of every point itself and its neighbours."""
    return KDTree(vertices).query(vertices, range(1, min(_CLOUD_NEIGHBOURS + 1, len(vertices)) + 1))


def vertex_areas(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n,) a third of each adjoining triangle; for a point cloud, estimated from its density."""
    if not np.isfinite(vertices).all():
        vertices, finite = _placed(vertices)
        if len(faces):
            return vertex_areas(vertices, faces * finite[faces].all(axis=1, keepdims=True))
        areas = np.zeros(len(vertices))
        areas[finite] = vertex_areas(vertices[finite], faces)
        return areas
    if len(faces) == 0:
        return np.pi * _nearest_points(vertices)[0][:, -1] ** 2 / _CLOUD_NEIGHBOURS
    a, b, c = vertices.take(faces.T, axis=0)
    thirds = length(np.cross(b - a, c - a)) / 6
    return np.bincount(faces.ravel(), np.repeat(thirds, 3), len(vertices))


def _graph(vertices: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> csr_matrix:
    ends = np.concatenate([tails, heads]), np.concatenate([heads, tails])
    graph = csr_matrix((np.ones(len(ends[0])), ends), shape=(len(vertices),) * 2)
    starts = np.repeat(vertices, np.diff(graph.indptr), axis=0)
    graph.data = length(starts - vertices.take(graph.indices, axis=0)) + _TINY
    return graph


def connected_graph(vertices: np.ndarray, faces: np.ndarray) -> csr_matrix:
    """(n, n) symmetric edge lengths. It is always connected, so every distance is finite.

    A point cloud's edges join near neighbours. Vertices at one place are joined, and so is each
    loose piece to the largest, straight across the narrowest gap. Vertices that are not finite
    hang on the first that is.
    """
    own = np.arange(len(vertices))
    vertices, finite = _placed(vertices)
    if len(faces):
        faces = faces if finite.all() else faces[finite[faces].all(axis=1)]
        tails, heads = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    else:
        near = own[finite][_nearest_points(vertices[finite])[1]]
        tails, heads = np.repeat(own[finite], near.shape[1]), near.ravel()
    twin = first_at_same_place(vertices)
    tails, heads = np.append(tails, own[twin != own]), np.append(heads, twin[twin != own])
    graph = _graph(vertices, tails, heads)
    count, piece = connected_components(graph, connection="strong")
    if count == 1:
        return graph
    in_largest = piece == np.bincount(piece).argmax()
    largest, loose = own[in_largest], own[~in_largest]
    gap, landing = KDTree(vertices[largest]).query(vertices[loose])
    order = np.argsort(gap)
    best = order[np.unique(piece[loose[order]], return_index=True)[1]]
    return _graph(vertices, np.append(tails, loose[best]), np.append(heads, largest[landing[best]]))


def nearest_seed(graph: csr_matrix, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every vertex, the distance to the nearest of `seeds` and that vertex."""
    distance, _, seed = dijkstra(graph, indices=seeds, min_only=True, return_predecessors=True)
    return distance, seed.astype(np.int64)


def fill_along(
    vertices: np.ndarray, faces: np.ndarray, indices: np.ndarray, region: np.ndarray
) -> np.ndarray:
    """(n,) `indices`, each -1 in `region` taken from the nearest vertex with one; -1 outside."""
    known = np.flatnonzero(indices >= 0)
    if len(known) and (indices[region] < 0).any():
        nearest = nearest_seed(connected_graph(vertices, faces), known)[1]
        indices = np.where(indices >= 0, indices, indices[nearest])
    return np.where(region, indices, -1)


def within_balls(graph: csr_matrix, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """(n,) bool: strictly closer to some centre than that centre's radius."""
    count = graph.shape[0]
    if len(centres) == 0:
        return np.zeros(count, bool)
    # One search from an extra vertex, whose edges give the larger balls a head start.
    reach = 2 * radii.max()
    rows = (
        np.append(graph.data, reach - radii),
        np.append(graph.indices, centres),
        np.append(graph.indptr, graph.nnz + len(centres)),
    )
    distance = dijkstra(csr_matrix(rows, shape=(count + 1,) * 2), indices=count)
    return distance[:count] < reach * (1 - 1e-9)


def distances_between(
    graph: csr_matrix, vertices: np.ndarray, a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """(p,) the shortest path from each a[i] to b[i].

    Most pairs are close, so each search stops at a limit that doubles until the pair is found.
    """
    if len(np.unique(b)) < len(np.unique(a)):
        a, b = b, a
    found = np.where(a == b, 0.0, np.inf)
    vertices = _placed(vertices)[0]
    straight = length(vertices[a] - vertices[b])
    block = max(1, _BLOCK_ENTRIES // len(vertices))
    limit = 3 * graph.data.mean()
    while len(pending := np.flatnonzero(np.isinf(found))):
        # A start waits until the limit is likely to reach the farthest of its partners.
        farthest = np.zeros(len(vertices))
        np.maximum.at(farthest, a[pending], straight[pending])
        pending = pending[1.2 * farthest[a[pending]] <= limit]
        starts, row = np.unique(a[pending], return_inverse=True)
        for first in range(0, len(starts), block):
            reached = dijkstra(graph, indices=starts[first : first + block], limit=limit)
            in_block = (row >= first) & (row < first + block)
            found[pending[in_block]] = reached[row[in_block] - first, b[pending[in_block]]]
        if not np.isfinite(limit):
            break
        limit *= 2
    return found

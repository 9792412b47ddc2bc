"""Carrying a match from working resolution to every vertex of the cleaned meshes."""

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import dot, interpolate
from dpfm_core.geometry.cores import in_blocks
from dpfm_core.geometry.heap import give_back
from dpfm_core.geometry.sparse import Sparse
from dpfm_core.geometry.surface import Surface
from dpfm_core.preparation.discretise import Discretised

_NORMAL_WEIGHT = 0.02  # in the search for a vertex, keeps apart surfaces that touch back to back
_UNITS = np.repeat([1, _NORMAL_WEIGHT], 3).astype(np.float32)
_BLOCK = 1 << 11  # vertices lifted at once, whose arrays stay in the cache


class Landing:
    """A target's vertices, ready to be searched. Made once for each target."""

    def __init__(self, target: Discretised) -> None:
        give_back(len(target.vertices))
        surface = target.surface
        self.places = np.column_stack([surface.xyz, surface.normals])
        self.rings = rings(surface)
        self.spacing = len(surface.xyz) ** -0.5
        # Cell centres lie under a curved surface. Blending vertices half-way to them lets
        # interpolated places reach fingertips and cut edges alike.
        points, normals = (
            interpolate(each, target.neighbours, target.weights)
            for each in (surface.xyz, surface.normals)
        )
        points += target.vertices
        points /= 2
        self.tree = kernels.OrientedPoints(points, normals)


def rings(surface: Surface, width: int = 9) -> np.ndarray:
    """(n, width) each point, then its neighbours; -1 where it has fewer."""
    count = len(surface.xyz)
    graph = Sparse.symmetric(surface.edges, np.ones(len(surface.edges), bool), count)
    places = graph.indptr[:-1, None] + np.arange(width - 1)
    others = np.where(places < graph.indptr[1:, None], graph.indices.take(places, mode="clip"), -1)
    return np.column_stack([np.arange(count), others])


def places_by_features(
    landing: Landing, point_map: np.ndarray, queries: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    """(n_source, 6) each match between the target's points, so that a lifted map has no blocks.

    `queries` (n_source, d) and `keys` (n_target, d) are the embeddings the map was found in.
    """
    ring = landing.rings[point_map]
    gaps = keys.take(ring, axis=0) - queries[:, None]
    costs = np.where(ring >= 0, dot(gaps, gaps), np.inf)
    costs -= costs.min(axis=1, keepdims=True)
    typical = np.where(ring >= 0, costs, 0).sum(axis=1) / (ring >= 0).sum(axis=1)
    weights = np.exp(-2 * costs / (typical[:, None] + 1e-12))
    return interpolate(landing.places, np.maximum(ring, 0), _shares(weights))


def places_at(landing: Landing, point_map: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The same, from known positions (n_source, 3)."""
    return np.column_stack([positions, landing.places[point_map, 3:]])


def lift_map(source: Discretised, landing: Landing, places: np.ndarray) -> np.ndarray:
    """(v,) a target vertex for each source vertex."""
    give_back(len(source.neighbours))
    cells, places = source.neighbours[:, 0], places * _UNITS
    # Cell by cell, so that one search follows another through the same part of the tree.
    order = np.argsort(cells.astype(np.min_scalar_type(len(places))), kind="stable")
    found = np.empty(len(order), np.int64)

    def lift(block: slice) -> None:
        rows = order[block]
        neighbours = source.neighbours.take(rows, axis=0)
        apart = places.take(neighbours, axis=0)  # (b, j, 6)
        apart -= places.take(cells[rows], axis=0)[:, None]
        # Across a tear in the map, blending would land on neither side.
        together = dot(apart, apart) < (3.5 * landing.spacing) ** 2
        shares = _shares(source.weights.take(rows, axis=0) * together)
        at = interpolate(places, neighbours, shares)
        found[rows] = landing.tree.closest(at[:, :3], at[:, 3:] / _NORMAL_WEIGHT, _NORMAL_WEIGHT)

    in_blocks(lift, len(order), _BLOCK)
    return found


def lift_values(shape: Discretised, values: np.ndarray) -> np.ndarray:
    """(n,) at working resolution -> (u,) on the user's vertices; 0 on those set aside."""
    return interpolate(values, shape.neighbours, shape.weights)[shape.from_user] * ~shape.aside


def lift_chances(shape: Discretised, chances: np.ndarray) -> np.ndarray:
    """The same for probabilities, which rounding must not take past 0 or 1."""
    return lift_values(shape, chances).clip(0, 1)


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / np.einsum("ij->i", weights)[:, None]  # `sum` is slow along short rows

"""Farthest-point samples along a graph's edges, and interpolation from them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import dot, unique_pairs
from dpfm_core.geometry.sparse import Sparse


class EdgeGraph(Protocol):
    """Edge lengths in CSR form: a `Sparse`, or SciPy's `csr_array`."""

    @property
    def indptr(self) -> np.ndarray: ...
    @property
    def indices(self) -> np.ndarray: ...
    @property
    def data(self) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Sampling:
    samples: np.ndarray  # (m,) in the order chosen, so every prefix is well spread too
    neighbours: np.ndarray  # (n, 3) positions in `samples`, nearest first
    weights: np.ndarray  # (n, 3)


def outermost(points: np.ndarray) -> int:
    """A starting point that does not depend on the order or orientation of the points."""
    offsets = points - points.mean(axis=0)
    return int(dot(offsets, offsets).argmax())


def farthest_points(graph: EdgeGraph, count: int, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples (count,) and, for each vertex, the position of the nearest one."""
    renumbered = kernels.Renumbered(graph.indptr, graph.indices, graph.data)
    del graph  # so that one made for this call is freed before the search
    return renumbered.farthest_points(count, first)


def distances_from(graph: EdgeGraph, sources: np.ndarray) -> np.ndarray:
    """(sources, n) float32 shortest paths; infinite where there is none."""
    return kernels.distances_to(graph.indptr, graph.indices, graph.data, sources).T


def interpolation(
    centres: np.ndarray, edges: np.ndarray, points: np.ndarray, cells: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Neighbours and weights, each (n, count), among a point's cell and those joined to it.

    Going by the cells' edges, not by distance in space, keeps limbs that lie close apart.
    """
    graph = Sparse.symmetric(edges, np.ones(len(edges), bool), len(centres))
    return kernels.interpolation(graph.indptr, graph.indices, centres, points, cells, count)


def cell_edges(cells: np.ndarray, edges: np.ndarray, count: int) -> np.ndarray:
    """The pairs of cells that an edge joins."""
    a, b = cells.astype(np.int32)[edges].T
    apart = a != b
    return unique_pairs(a[apart], b[apart], count)[0]


def sample(points: np.ndarray, edges: np.ndarray, count: int, first: int | None = None) -> Sampling:
    size = len(points)
    if count >= size:
        every = np.arange(size)
        weights = np.tile(np.array([1, 0, 0], np.float32), (size, 1))
        return Sampling(every, np.repeat(every[:, None], 3, axis=1), weights)
    first = outermost(points) if first is None else first
    samples, cells = farthest_points(Sparse.of_edges(points, edges), count, first)
    joined = cell_edges(cells, edges, count)
    neighbours, weights = interpolation(points[samples], joined, points, cells, 3)
    return Sampling(samples, neighbours.astype(np.int64), weights)

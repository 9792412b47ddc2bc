"""As-rigid-as-possible deformation of a graph of points (Sorkine and Alexa 2007).

The energy is the sum over edges of weight * |moved edge - transform * rest edge|^2, plus a
quadratic pull on each node. Callers alternate `rotations` and `positions`.
"""

from dataclasses import dataclass

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import edge_vectors, length, sum_by
from dpfm_core.geometry.kept import kept_property
from dpfm_core.geometry.sparse import Sparse


@dataclass(frozen=True, eq=False)
class Pulls:
    """The energy x^T quadric x - 2 x^T force of each node's position x."""

    quadrics: np.ndarray  # (n, 3, 3)
    forces: np.ndarray  # (n, 3)

    @classmethod
    def to_points(cls, goals: np.ndarray, weights: np.ndarray) -> "Pulls":
        return cls.to_planes(goals, np.zeros(np.shape(goals)), weights, grip=1)

    @classmethod
    def to_planes(
        cls, goals: np.ndarray, normals: np.ndarray, weights: np.ndarray, grip: float = 0.0
    ) -> "Pulls":
        """Sliding along a plane, away from its goal, costs `grip` times as much as leaving it."""
        return cls(*kernels.plane_pulls(goals, normals, weights, grip))

    def gathered(self, nodes: np.ndarray, count: int) -> "Pulls":
        """Row i acts on `nodes[i]`, one of `count`."""
        quadrics = sum_by(nodes, self.quadrics.reshape(-1, 9), count)
        return Pulls(quadrics.reshape(-1, 3, 3), sum_by(nodes, self.forces, count))

    def __add__(self, other: "Pulls") -> "Pulls":
        return Pulls(self.quadrics + other.quadrics, self.forces + other.forces)

    def __mul__(self, factor: float) -> "Pulls":
        return Pulls(self.quadrics * factor, self.forces * factor)


class Arap:
    def __init__(
        self, rest: np.ndarray, edges: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        self.rest = rest
        indptr, indices, origins = kernels.adjacency(edges, len(rest))
        data = np.ones(1) if weights is None else weights[origins]
        self._graph = Sparse(indptr, indices, np.broadcast_to(data, len(indices)))
        self._arrays = indptr, indices, data, rest

    @kept_property
    def _mean(self) -> Sparse:
        graph = self._graph
        degrees = graph.by_entry(np.maximum(graph @ np.ones(graph.size), np.finfo(float).tiny))
        return graph.holding(np.divide(graph.data, degrees, out=degrees))

    @kept_property
    def _spreads(self) -> np.ndarray:
        return np.maximum(np.einsum("nii->n", self._covariances(self.rest)), np.finfo(float).tiny)

    def _covariances(self, moved: np.ndarray) -> np.ndarray:
        return kernels.edge_covariances(*self._arrays, moved)

    def jacobians(self, moved: np.ndarray) -> np.ndarray:
        """(n, 3, 3) how each node's edges have moved; `rotations` takes these or their blends.

        Scaled so that its inner product with a node's best rotation is the node's stretch.
        """
        spreads, jacobians = self._spreads, self._covariances(moved)
        jacobians /= spreads[:, None, None]
        return jacobians

    def strain(self, moved: np.ndarray) -> np.ndarray:
        """(n,) how much each node's edges have changed in length, as a share of it."""
        edges, tails = self._graph, self._graph.rows
        before, after = (length(edge_vectors(p, tails, edges.indices)) for p in (self.rest, moved))
        changes = np.bincount(tails, edges.data * (after - before) ** 2, len(moved))
        return np.sqrt(changes / self._spreads)

    def smoothed(self, values: np.ndarray, rounds: int = 1) -> np.ndarray:
        """(n, ...) with each node's value replaced by the mean of its neighbours'."""
        for _ in range(rounds):
            values = self._mean @ values
        return values

    @staticmethod
    def rotations(jacobians: np.ndarray) -> np.ndarray:
        """(n, 3, 3) the nearest rotations."""
        return kernels.nearest_rotations(jacobians)

    def positions(
        self, transforms: np.ndarray, pulls: Pulls, start: np.ndarray, iterations: int
    ) -> np.ndarray:
        """(n, 3) after that many steps of conjugate gradients from `start`.

        `transforms` is (n, 3, 3), or one (3, 3) for all nodes.
        """
        return kernels.arap_positions(
            *self._arrays, transforms, pulls.quadrics, pulls.forces, start, iterations
        )

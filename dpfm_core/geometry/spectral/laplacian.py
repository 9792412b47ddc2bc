"""The Laplacian, as a weight on each edge."""

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.sparse import Sparse


def cotangent_weights(mesh: Mesh) -> np.ndarray:
    """(e,) half the sum of the cotangents opposite each edge."""
    sides = mesh.edge_lengths[mesh.face_edges]
    # Lengthening a flat triangle's sides a little keeps its angles finite (Sharp and Crane 2020).
    slack = sides.sum(axis=1) - 2 * sides.max(axis=1)
    sides = sides + np.maximum(1e-5 * mesh.edge_lengths.mean() - slack, 0)[:, None]
    half = sides.sum(axis=1, keepdims=True) / 2
    areas = np.sqrt(half * (half - sides).prod(axis=1, keepdims=True))  # Heron
    squares = sides**2
    cotangents = (squares.sum(axis=1, keepdims=True) - 2 * squares) / (4 * areas)
    return np.bincount(mesh.face_edges.ravel(), (cotangents * mesh.shares[:, None] / 2).ravel())


def laplacian(edges: np.ndarray, weights: np.ndarray, count: int) -> Sparse:
    """Positive semi-definite, with rows that sum to zero."""
    links = Sparse.symmetric(edges, -weights.astype(np.float64), count)
    return links.plus_diagonal(-links.row_sums())


class Factor:
    """The LDL^T factorisation of a sparse positive definite matrix."""

    BLOCK = 8  # right-hand sides that one pass of the kernel takes

    def __init__(self, matrix: Sparse) -> None:
        self._kernel = kernels.Factor(matrix.indptr, matrix.indices, matrix.data)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """(c, n) right-hand sides. The arithmetic is in float64, even for rows in float32."""
        single = rows.dtype == np.float32
        return self._kernel.solve_single(rows) if single else self._kernel.solve_double(rows)

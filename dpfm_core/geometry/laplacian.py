"""The Laplacian, as a weight on each edge."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import symmetric
from dpfm_core.geometry.mesh import Mesh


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


def laplacian(edges: np.ndarray, weights: np.ndarray, count: int) -> sparse.csr_array:
    """Positive semi-definite, with rows that sum to zero."""
    adjacency = symmetric(edges, weights.astype(np.float64), count)
    return sparse.diags_array(adjacency.sum(axis=1)).tocsr() - adjacency


class Factor:
    """The LDL^T factorisation of a sparse positive definite matrix."""

    BLOCK = 8  # right-hand sides that one pass of the kernel takes

    def __init__(self, matrix: sparse.sparray) -> None:
        options = {"SymmetricMode": True}  # with no pivoting, SuperLU's U is D L^T
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options=options)
        lower = lu.L
        self.place = lu.perm_c  # where each row goes in the factor's order
        self.order = np.argsort(self.place)
        solver = kernels.BlockSolver(lower.indptr, lower.indices, lower.data, lu.U.diagonal())
        self.solve_ordered = solver.solve  # (n, BLOCK), rows in the factor's order

    def solve(self, right: np.ndarray) -> np.ndarray:  # (n, c)
        size, count = right.shape
        padded = np.zeros((size, count + -count % self.BLOCK))
        padded[:, :count] = right.take(self.order, axis=0)
        blocks = np.hsplit(padded, padded.shape[1] // self.BLOCK)
        return np.hstack(list(map(self.solve_ordered, blocks))).take(self.place, axis=0)[:, :count]

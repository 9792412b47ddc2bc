"""The Laplacian eigenbasis, by shift-and-invert block Lanczos."""

import logging
from collections.abc import Callable

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import components
from dpfm_core.geometry.sparse import Sparse
from dpfm_core.geometry.spectral.laplacian import Factor

_log = logging.getLogger("dpfm")
_MOST_MAGNIFIED = (
    100  # rounding that grows by more when rows are made orthonormal is taken out again
)
_PATIENCE = 1, 4  # times the usual room for the basis; the second is for crowded spectra
_TOLERANCE = 2e-4  # residual over eigenvalue; the eigenvalues are then good to about its square


def eigenbasis(stiffness: Sparse, mass: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` smallest eigenvalues and their (n, count) mass-orthonormal eigenvectors.

    With fewer vertices than that, the missing vectors are zero.
    """
    root = np.sqrt(mass, dtype=np.float64)
    # About a twentieth of the last eigenvalue (Weyl's law): near enough to converge quickly, far
    # enough that float32 resolves the whole range.
    shift = 0.6 * count / mass.sum()
    scaled = stiffness.holding(stiffness.data / (root[stiffness.rows] * root[stiffness.indices]))
    factor = Factor(scaled.plus_diagonal(np.full(len(mass), shift)))
    if len(mass) <= 6 * count + 64:
        values, vectors = np.linalg.eigh(factor.solve(np.eye(len(mass))))
        values, vectors = values[: -count - 1 : -1], vectors[:, : -count - 1 : -1]
    else:
        for patience in _PATIENCE:
            values, vectors, converged = _largest(
                factor.solve, len(mass), count, patience * (8 * count + 256)
            )
            if converged:
                break
        # Each piece has an eigenvalue 0, and one block at a time may not reach them all.
        zeros = np.count_nonzero(values * shift > 1 - _TOLERANCE)
        missed = Factor.BLOCK <= zeros < count and zeros < _piece_count(stiffness)
        if missed or not converged:
            _log.warning(
                "a shape's eigenvectors did not converge, so its matches may be poor; it may be "
                "extremely thin, or in very many pieces"
            )
    evals = np.maximum(1 / np.maximum(values, 1e-12 / shift) - shift, 0)
    evecs = vectors / root.astype(vectors.dtype)[:, None]
    if missing := count - len(evals):
        return np.pad(evals, (0, missing), "edge"), np.pad(evecs, ((0, 0), (0, missing)))
    return evals, evecs


def _piece_count(stiffness: Sparse) -> int:
    linked = stiffness.data != 0
    return components(stiffness.rows[linked], stiffness.indices[linked], stiffness.size).max() + 1


def _largest(
    operator: Callable[[np.ndarray], np.ndarray], size: int, count: int, room: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The largest eigenpairs of a positive definite operator on (BLOCK, size) rows.

    The flag says whether they converged within `room` basis vectors.
    """
    width = Factor.BLOCK
    limit = min(size - width, room) // width * width
    rng = np.random.default_rng(0)
    basis = np.empty((limit + width, size), np.float32)  # rows; pages are touched only when used
    projected = np.zeros((limit + width, limit + width))  # lower triangle, block tridiagonal
    basis[:width] = _orthonormal(rng.standard_normal((width, size)), basis[:0], 0, rng)[0]
    check_at = 2.75 * count + 40
    for end in range(width, limit + 1, width):
        start, before = end - width, max(end - 2 * width, 0)
        image = operator(basis[start:end])
        basis[end : end + width], recent = _orthonormal(image, basis[:end], end - before, rng)
        projected[start:end, before:end] = recent.T
        if end >= min(check_at, limit):
            image -= recent.T @ basis[before:end]
            values, mixes = np.linalg.eigh(projected[:end, :end])
            values, mixes = values[: -count - 1 : -1], mixes[:, : -count - 1 : -1]
            residuals = np.linalg.norm(basis[end : end + width] @ image.T @ mixes[start:], axis=0)
            if converged := bool((residuals <= _TOLERANCE * values).all()):
                break
            check_at = end + count / 4
    return values, basis[:end].T @ mixes.astype(np.float32), converged


def _orthonormal(
    rows: np.ndarray, basis: np.ndarray, recent: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows that span `rows` without their part in `basis`, and the (recent, BLOCK)
    products with the last of the basis, in which nearly all of that part lies."""
    rows, products, magnified = kernels.orthonormal_rows(rows, basis, recent)
    while magnified > _MOST_MAGNIFIED:
        lost = ~rows.any(axis=1)
        rows[lost] = rng.standard_normal((lost.sum(), rows.shape[1])) / rows.shape[1] ** 0.5
        rows, _, magnified = kernels.orthonormal_rows(rows, basis, 0)
    return rows, products

"""Row-wise arithmetic that the built-in plugins share. It loads without torch."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Rows scaled to length 1; zero rows stay zero."""
    return vectors * (1 / np.maximum(length(vectors), np.finfo(vectors.dtype).tiny))[..., None]


def edge_vectors(points: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    return points.take(heads, axis=0) - points.take(tails, axis=0)  # `take` beats indexing 4 to 1


def unit_rows(features: Tensor) -> Tensor:
    return features * (features * features).sum(dim=1, keepdim=True).clamp(min=1e-20).rsqrt()

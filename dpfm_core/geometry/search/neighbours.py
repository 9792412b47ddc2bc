"""Nearest neighbours: by a tree in few dimensions, and by a matrix product in many."""

from contextlib import nullcontext

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.cores import in_blocks, using_cores

_BLOCK_ENTRIES = 1 << 19
_TREE_WIDTH = 6  # the most coordinates that the kernel takes


class PointTree:
    """Over (p, d) finite points, with d at most 6. Searches are exact."""

    def __init__(self, points: np.ndarray) -> None:
        self._kernel = kernels.PointTree(points)

    def nearest(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(q,) each: the distance to the nearest point, and which it is."""
        distances, points = self._kernel.nearest(queries, 1, np.inf)
        return distances[:, 0], points[:, 0]

    def within(self, queries: np.ndarray, reach: float, most: int) -> tuple[np.ndarray, np.ndarray]:
        """(q, most) each, nearest first. Places left over are infinitely far, and -1."""
        return self._kernel.nearest(queries, most, reach)


def nearest(queries: np.ndarray, points: np.ndarray, threads: int = 1) -> np.ndarray:
    """(q, d), (p, d) -> (q,) the nearest point to each query."""
    if points.shape[1] <= _TREE_WIDTH:
        return PointTree(points).nearest(queries)[1]
    # One extra coordinate folds |p|^2 / 2 into the product.
    halves = np.einsum("ij,ij->i", points, points) / 2
    right = np.column_stack([points, -halves]).astype(np.float32).T
    left = np.column_stack([queries, np.ones(len(queries), np.float32)]).astype(np.float32)
    rows = max(_BLOCK_ENTRIES // len(points), 32)
    with using_cores(threads) if threads > 1 else nullcontext():
        found = in_blocks(lambda some: (left[some] @ right).argmax(axis=1), len(left), rows)
    return np.concatenate(found)

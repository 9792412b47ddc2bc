"""Closest points on triangles, optionally among those that face the same way."""

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import interpolate
from dpfm_core.geometry.cores import in_blocks

_BLOCK = 2500  # queries that are worth a thread


class ClosestPoints:
    """A face's normal is the one that its winding gives, or with a `facing` of -1 the opposite."""

    def __init__(self, vertices: np.ndarray, faces: np.ndarray, facing: int = 1) -> None:
        self._tree = kernels.TriangleTree(vertices, faces, facing)

    def __call__(
        self, points: np.ndarray, normals: np.ndarray | None = None, turn: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The face (n,) and barycentric weights (n, 3) of each point's closest.

        The distance is the hypotenuse of the gap and `turn` times the difference of the normals.
        """
        facing = np.zeros_like(points) if normals is None else normals
        faces, weights = np.empty(len(points), np.int32), np.empty((len(points), 3))

        def search(rows: slice) -> None:
            faces[rows], weights[rows] = self._tree.closest(points[rows], facing[rows], turn)

        in_blocks(search, len(points), _BLOCK)
        return faces, weights

    def blocked(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """(n,) whether each segment passes through a face. Touching does not count."""
        return self._tree.blocked(starts, ends)

    def crossings(self) -> np.ndarray:
        """(c, 2) the pairs of faces that pass through each other."""
        return self._tree.crossings()


def blend(values: np.ndarray, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(v, ...) at the vertices -> (n, ...) at points given by (n, 3) corners and weights."""
    return interpolate(values, corners, weights)

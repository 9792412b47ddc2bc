"""Closest points on triangles or among points, optionally among those that face the same way."""

import numpy as np

from dpfm_core.geometry import kernels


class ClosestPoints:
    """`normals` has a unit row for each face. With no faces, each vertex stands for one."""

    def __init__(
        self,
        vertices: np.ndarray,
        faces: np.ndarray | None = None,
        normals: np.ndarray | None = None,
    ) -> None:
        if faces is None:
            faces = np.repeat(np.arange(len(vertices))[:, None], 3, axis=1)
        normals = np.zeros(faces.shape) if normals is None else normals
        self._tree = kernels.TriangleTree(vertices, faces, normals)

    def __call__(
        self, points: np.ndarray, normals: np.ndarray | None = None, turn: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The face (n,) and barycentric weights (n, 3) of each point's closest.

        The distance is the hypotenuse of the gap and `turn` times the difference of the normals.
        """
        return self._tree.closest(
            points, np.zeros_like(points) if normals is None else normals, turn
        )

    def blocked(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """(n,) whether each segment passes through a face. Touching does not count."""
        return self._tree.blocked(starts, ends)

    def crossings(self) -> np.ndarray:
        """(c, 2) the pairs of faces that pass through each other."""
        return self._tree.crossings()


def blend(values: np.ndarray, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(v, ...) at the vertices -> (n, ...) at points given by (n, 3) corners and weights."""
    return np.einsum("nj,nj...->n...", weights, values.take(corners, axis=0))

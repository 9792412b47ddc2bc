"""Points between a shape's vertices."""

from dataclasses import dataclass

import numpy as np

from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.search.closest import ClosestPoints, blend
from dpfm_core.geometry.shape import Shape


@dataclass(frozen=True, eq=False)
class SurfacePoints:
    triangles: np.ndarray  # (n,) rows of the shape's faces; -1 on a point cloud
    corners: np.ndarray  # (n, 3) that row's vertices; on a cloud, three neighbouring points
    weights: np.ndarray  # (n, 3) barycentric

    @classmethod
    def closest(cls, shape: Shape, points: np.ndarray) -> "SurfacePoints":
        """On a cloud, the closest point is one of its own."""
        faces = shape.faces
        if shape.is_cloud:
            faces = np.repeat(np.arange(len(shape.vertices))[:, None], 3, axis=1)
        usable = np.flatnonzero(np.isfinite(shape.vertices).all(axis=1)[faces].all(axis=1))
        found, weights = ClosestPoints(shape.vertices, faces[usable])(points)
        triangles = np.full(len(points), -1) if shape.is_cloud else usable[found]
        return cls(triangles, faces[usable[found]], weights)

    def blend(self, values: np.ndarray) -> np.ndarray:
        """(v, ...) at the shape's vertices -> (n, ...) at these points."""
        return blend(values, self.corners, self.weights)

    def nearest_vertices(self, shape: Shape) -> np.ndarray:
        """(n,) the nearest of each point's corners."""
        gaps = length(shape.vertices[self.corners] - self.blend(shape.vertices)[:, None])
        return self.corners[np.arange(len(gaps)), gaps.argmin(axis=1)]

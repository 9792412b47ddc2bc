"""Rigid global registration, from Open3D."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from dpfm_core import Shape
from dpfm_core.toolkit import Mesh
from dpfm_plugins.baselines.common import library


@dataclass
class Fpfh:
    """Open3D's tutorial: FPFH (Rusu et al. 2009), RANSAC and ICP. Rigid, and in one unit."""

    voxel: Annotated[float, Field(gt=0, lt=1)] = 0.05  # of the target's spread about its centre

    def __post_init__(self) -> None:
        self._open3d = library("open3d", "open3d")

    def __call__(self, source: Shape, target: Shape) -> np.ndarray:
        steps, voxel = self._open3d.pipelines.registration, self.voxel * _spread(target)
        clouds = [self._cloud(each, voxel) for each in (source, target)]
        coarse = [each.voxel_down_sample(voxel).normalize_normals() for each in clouds]
        features = [steps.compute_fpfh_feature(each, self._ball(5 * voxel, 100)) for each in coarse]
        self._open3d.utility.random.seed(0)
        with self._open3d.utility.VerbosityContextManager(
            self._open3d.utility.VerbosityLevel.Error
        ):
            rough = steps.registration_ransac_based_on_feature_matching(
                *coarse,
                *features,
                mutual_filter=True,
                max_correspondence_distance=1.5 * voxel,
                estimation_method=steps.TransformationEstimationPointToPoint(False),
                ransac_n=3,
                checkers=[
                    steps.CorrespondenceCheckerBasedOnEdgeLength(0.9),
                    steps.CorrespondenceCheckerBasedOnDistance(1.5 * voxel),
                ],
                criteria=steps.RANSACConvergenceCriteria(100_000, 0.999),
            )
        to_plane = steps.TransformationEstimationPointToPlane()
        motion = steps.registration_icp(*clouds, 0.4 * voxel, rough.transformation, to_plane)
        moved = np.asarray(clouds[0].transform(motion.transformation).points)
        distances, found = KDTree(target.vertices).query(moved)
        is_near = distances <= max(1.5 * voxel, distances.min())
        return np.where(is_near, found, -1)

    def _ball(self, radius: float, most: int) -> Any:
        return self._open3d.geometry.KDTreeSearchParamHybrid(radius=radius, max_nn=most)

    def _cloud(self, shape: Shape, voxel: float) -> Any:
        """A mesh's own normals all face outwards, which estimated ones do not."""
        vectors = self._open3d.utility.Vector3dVector
        cloud = self._open3d.geometry.PointCloud(vectors(shape.vertices))
        if shape.is_cloud:
            cloud.estimate_normals(self._ball(2 * voxel, 30))
        else:
            cloud.normals = vectors(Mesh(shape.vertices, shape.faces).normals)
        return cloud


def _spread(shape: Shape) -> float:
    return float(np.sqrt(shape.vertices.var(axis=0).sum()))

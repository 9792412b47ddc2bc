"""Where a level's nodes have gone, and how finer points follow them."""

from dataclasses import dataclass

import numpy as np

from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.arrays import interpolate
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.similarity import Similarity


@dataclass(frozen=True, eq=False)
class Pose:
    nodes: Nodes
    points: np.ndarray  # (n, 3)
    rotations: np.ndarray  # (n, 3, 3)
    scales: np.ndarray  # (n,)

    @classmethod
    def rigid(cls, nodes: Nodes, motion: Similarity) -> "Pose":
        count = len(nodes.points)
        rotations = np.tile(motion.rotation, (count, 1, 1))
        return cls(nodes, motion(nodes.points), rotations, np.full(count, motion.scale))

    @property
    def normals(self) -> np.ndarray:
        return _times(self.rotations, self.nodes.normals)

    @property
    def transforms(self) -> np.ndarray:
        return self.rotations * self.scales[:, None, None]

    def offsets(self, nodes: np.ndarray, rest_points: np.ndarray) -> np.ndarray:
        """From each of `nodes` to a point that moves rigidly with it."""
        turned = _times(self.rotations[nodes], rest_points - self.nodes.points[nodes])
        return turned * self.scales[nodes, None]

    def passed_to(self, finer: Nodes) -> "Pose":
        """Each finer node blends the motions of the nodes around it (Sumner et al. 2007)."""
        neighbours, weights = self.nodes.around(finer)
        weights = weights / weights.sum(axis=1, keepdims=True, dtype=float)
        transforms = self.transforms
        shifts = interpolate(
            self.points - _times(transforms, self.nodes.points), neighbours, weights
        )
        blended = interpolate(transforms.reshape(-1, 9), neighbours, weights).reshape(-1, 3, 3)
        scales = interpolate(self.scales, neighbours, weights)
        return Pose(finer, _times(blended, finer.points) + shifts, Arap.rotations(blended), scales)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)

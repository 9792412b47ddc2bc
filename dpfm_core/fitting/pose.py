"""Where a level's nodes have gone, and how finer points follow them."""

from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.arrays import interpolate
from dpfm_core.geometry.cores import by_rows
from dpfm_core.geometry.kept import kept_property
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.similarity import Similarity


@dataclass(frozen=True, eq=False)
class Pose:
    nodes: Nodes  # at rest
    points: np.ndarray  # (n, 3) in the target's frame
    rotations: np.ndarray  # (n, 3, 3)
    scales: np.ndarray  # (n,) of the surface around each node
    scale: float  # of the whole
    support: np.ndarray  # (n,) from 0 to 1: how well each node has found a counterpart

    @classmethod
    def rigid(cls, nodes: Nodes, motion: Similarity) -> "Pose":
        ones = np.ones(len(nodes.points))
        rotations = np.tile(motion.rotation, (len(ones), 1, 1))
        return cls(nodes, motion(nodes.points), rotations, motion.scale * ones, motion.scale, ones)

    @classmethod
    def through(cls, nodes: Nodes, points: np.ndarray) -> "Pose":
        """With the nodes at these `points`, and turned as their neighbours say."""
        jacobians, ones = nodes.arap.jacobians(points), np.ones(len(points))
        rotations = Arap.rotations(nodes.arap.smoothed(jacobians))
        scale = float(np.median(np.einsum("nij,nij->n", jacobians, rotations)))
        return cls(nodes, points, rotations, scale * ones, scale, ones)

    @kept_property
    def normals(self) -> np.ndarray:
        return self.normals_of(slice(None))

    def normals_of(self, rows: slice) -> np.ndarray:
        return _times(self.rotations[rows], self.nodes.normals[rows])

    @property
    def transforms(self) -> np.ndarray:
        return self.rotations * self.scales[:, None, None]

    def reframed(self, rest: Similarity, moved: Similarity) -> "Pose":
        """Between other coordinates of the source and of the target. Neither may turn."""
        nodes, ratio = replace(self.nodes, points=rest(self.nodes.points)), moved.scale / rest.scale
        scales, scale = ratio * self.scales, ratio * self.scale
        return replace(self, nodes=nodes, points=moved(self.points), scales=scales, scale=scale)

    def offsets(self, nodes: np.ndarray, rest_points: np.ndarray) -> np.ndarray:
        """From each of `nodes` to a point that moves rigidly with it."""
        turned = _times(self.rotations[nodes], rest_points - self.nodes.points[nodes])
        return turned * self.scales[nodes, None]

    def passed_to(self, finer: Nodes, around: tuple[np.ndarray, ...] | None = None) -> "Pose":
        """Each finer node blends the motions of the nodes around it (Sumner et al. 2007).

        `around` is their numbers and weights, unless these nodes were coarsened from `finer`.
        """
        neighbours, weights = around or self.nodes.around(finer)
        transforms = self.transforms
        motions = transforms, self.points - _times(transforms, self.nodes.points)

        def blend(rows: slice) -> tuple[np.ndarray, ...]:
            shares = weights[rows] / weights[rows].sum(axis=1, keepdims=True, dtype=float)
            blended, shifts, scales, support = (
                interpolate(each, neighbours[rows], shares)
                for each in (*motions, self.scales, self.support)
            )
            points = _times(blended, finer.points[rows]) + shifts
            return points, Arap.rotations(blended), scales, support

        points, rotations, scales, support = by_rows(blend, len(finer.points))
        return Pose(finer, points, rotations, scales, self.scale, support)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)

"""The rotation, scale and shift that best carry one set of points onto another (Umeyama 1991)."""

from dataclasses import dataclass

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import dot


@dataclass(frozen=True, eq=False)
class Similarity:
    rotation: np.ndarray  # (3, 3)
    scale: float
    shift: np.ndarray  # (3,)

    @classmethod
    def unturned(cls, scale: float, shift: np.ndarray | float = 0.0) -> "Similarity":
        return cls(np.eye(3), scale, shift + np.zeros(3))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.scale * points @ self.rotation.T + self.shift

    def inverse(self) -> "Similarity":
        return Similarity(self.rotation.T, 1 / self.scale, -self.shift @ self.rotation / self.scale)


def fit_similarity(
    points: np.ndarray, goals: np.ndarray, weights: np.ndarray, scale: float | None = None
) -> Similarity:
    """Weighted least squares over (n, 3) pairs. A given `scale` is kept. It never mirrors."""
    shares = weights / weights.sum()
    centre, goal_centre = shares @ points, shares @ goals
    offsets = points - centre
    covariance = ((goals - goal_centre) * shares[:, None]).T @ offsets
    rotation = kernels.nearest_rotations(covariance)[0]
    if scale is None:
        spread = shares @ dot(offsets, offsets)
        scale = float((rotation * covariance).sum() / spread) if spread > 0 else 1.0
    return Similarity(rotation, scale, goal_centre - scale * rotation @ centre)

"""The points around each point of a cloud, and the plane through them."""

import numpy as np

from dpfm_core.geometry import deferred
from dpfm_core.geometry.arrays import length, smallest_by, sum_by
from dpfm_core.geometry.kept import kept_property

FEWEST_POINTS = 10
_NEIGHBOURS = 24
_SHARP = 5  # about one ring of neighbours
_MOST_POINTS = 30_000  # denser clouds are thinned, which also keeps noise below the spacing


class Neighbourhoods:
    """For m distinct points, each with k neighbours, nearest first."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self.tree = deferred.KDTree(points)
        distances, near = self.tree.query(points, min(_NEIGHBOURS + 1, len(points)))
        self.distances, self.near = distances[:, 1:], near[:, 1:]  # (m, k)
        self.offsets = points[self.near] - points[:, None]  # (m, k, 3)

    @property
    def spacing(self) -> np.ndarray:
        """(m,) to the fourth neighbour: a grid's step, and not fooled by a close pair."""
        return self.distances[:, 3]

    @kept_property
    def normals(self) -> np.ndarray:
        """(m, 3) of either sign."""
        return self.normals_within(_SHARP)

    def normals_within(self, rank: int) -> np.ndarray:
        """Of planes fitted with weights that fall to 1/e at the neighbour of that rank."""
        scale = self.distances[:, rank, None]
        weights = np.exp(-((self.distances / scale) ** 2))[..., None]
        total = 1 + weights.sum(axis=1, keepdims=True)
        mean = (weights * self.offsets).sum(axis=1, keepdims=True) / total
        spread = self.offsets - mean
        covariance = (weights * spread).transpose(0, 2, 1) @ spread + mean.transpose(0, 2, 1) @ mean
        return np.linalg.eigh(covariance)[1][:, :, 0]


def thinned(cloud: np.ndarray, most: int = _MOST_POINTS) -> np.ndarray:
    """At most `most` positions: in each cube of a grid, the point nearest their mean."""
    if len(cloud) <= most:
        return np.arange(len(cloud))
    probe = cloud[np.random.default_rng(0).choice(len(cloud), most, replace=False)]
    size = max(1.2 * float(np.median(deferred.KDTree(probe).query(probe, 4)[0][:, 3])), 1e-5)
    while True:
        x, y, z = ((cloud - cloud.min(axis=0)) / size).astype(np.int64).T
        _, cube, counts = np.unique(x << 42 | y << 21 | z, return_inverse=True, return_counts=True)
        if len(counts) <= most:
            means = sum_by(cube, cloud, len(counts)) / counts[:, None]
            return np.sort(smallest_by(cube, length(cloud - means[cube]), len(counts)))
        size *= 1.05 * np.sqrt(len(counts) / most)

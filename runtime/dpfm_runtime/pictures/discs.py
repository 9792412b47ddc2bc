"""A point cloud drawn as small discs that lie in its surface."""

import numpy as np
from scipy.spatial import KDTree

_NEIGHBOURS = 10
_HEXAGON_FACES = np.array([[0, 1, 2], [2, 3, 4], [4, 5, 0], [0, 2, 4]])
CORNERS = 6


def fit_discs(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's frame (n, 3, 3), its columns the normal and two tangents, and radius (n,)."""
    count = min(_NEIGHBOURS, len(points))
    distances, neighbours = KDTree(points).query(points, range(1, count + 1))
    around = points[neighbours]
    around -= around.mean(axis=1, keepdims=True)
    frames = np.linalg.eigh(around.transpose(0, 2, 1) @ around)[1]
    reach = distances[:, -1]
    # Wide enough to close the gaps of an uneven sampling, but a stray point stays a dot.
    return frames, np.clip(0.7 * np.minimum(reach, 3 * np.median(reach)), 0.004, 0.06)


def disc_mesh(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vertices (CORNERS * n, 3), one point's corners after another's, and faces."""
    frames, radii = fit_discs(points)
    angles = np.arange(CORNERS) * 2 * np.pi / CORNERS
    ring = np.stack([np.cos(angles), np.sin(angles)])
    corners = points[:, :, None] + radii[:, None, None] * (frames[:, :, 1:] @ ring)
    faces = CORNERS * np.arange(len(points))[:, None, None] + _HEXAGON_FACES
    return corners.transpose(0, 2, 1).reshape(-1, 3), faces.reshape(-1, 3)

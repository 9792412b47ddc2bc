"""The surface of a set of voxels, without their steps (constrained surface nets, Gibson 1998).

Results are indexed by these vertices, so their order must never change.
"""

import numpy as np

from dpfm_core.geometry.arap import Arap

_ROUNDS = 12
_TAUBIN = 0.6, -0.63  # a step towards the neighbours' mean and one back, so that nothing shrinks
_SLACK = 0.45  # of a cell's side, from its middle: every voxel's centre stays on its own side


def surface_net(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vertices (n, 3) in voxel indices, and closed, outward triangles (f, 3).

    Each cell between eight centres that differ has a vertex, in the order of the cells' indices.
    """
    padded, quads = np.pad(mask, 1), []
    strides = np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
    for axis in range(3):
        lows = np.argwhere(np.diff(padded, axis=axis))
        u, v = strides[(axis + 1) % 3], strides[(axis + 2) % 3]
        around = (lows @ strides)[:, None] - [u + v, v, 0, u]
        quads.append(np.where(padded[*lows.T][:, None], around, around[:, ::-1]))
    cells, corners = np.unique(np.vstack(quads).ravel(), return_inverse=True)
    middles = np.column_stack(np.unravel_index(cells, padded.shape)) - 0.5
    corners = corners.reshape(-1, 4)
    sides = np.column_stack([corners.ravel(), np.roll(corners, 1, axis=1).ravel()])
    graph, points = Arap(middles, np.unique(np.sort(sides), axis=0)), middles
    for step in _TAUBIN * _ROUNDS:
        points = points + step * (graph.smoothed(points) - points)
        points = points.clip(middles - _SLACK, middles + _SLACK)
    return points, corners[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)

"""Carrying texture coordinates so that no triangle is stretched across a seam."""

import numpy as np

from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.shape import Shape

_JUMP = 1.5  # an edge this much longer in the texture than its ends' triangles allow crosses a seam


def carry_uv(
    giver: Shape, corner_uv: np.ndarray, places: SurfacePoints, faces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """UVs for the receiver's vertices (n, 2), and for the corners of its `faces` (f, 3, 2).

    `corner_uv` is (g, 3, 2) on the giver's triangles, and `places` are the receiver's vertices on
    them. A face that lies across a seam stays on one side, whose texture it continues.
    """
    around = corner_uv[places.triangles]
    uv, points = np.einsum("nj,njc->nc", places.weights, around), places.blend(giver.vertices)
    corners = giver.vertices[places.corners]
    # (n, 3, 2): a step in space -> the step in the texture, within each vertex's own triangle
    slopes = np.linalg.pinv(corners[:, 1:] - corners[:, :1], 1e-6) @ (around[:, 1:] - around[:, :1])
    steepest = np.linalg.norm(np.nan_to_num(slopes), 2, axis=(1, 2))

    following = np.roll(faces, -1, axis=1)
    allowed = np.maximum(steepest[faces], steepest[following]) * length(
        points[faces] - points[following]
    )
    jumps = length(uv[faces] - uv[following]) > _JUMP * allowed + 1e-9  # side j leaves corner j
    result, crossing = uv[faces], np.flatnonzero(jumps.any(axis=1))
    anchors = jumps[crossing].argmin(axis=1)  # the start of a whole side, if there is one
    origins = faces[crossing, anchors]
    for step, side in (1, anchors), (2, (anchors + 2) % 3):
        cut, corner = jumps[crossing, side], (anchors + step) % 3
        offsets = points[faces[crossing, corner]] - points[origins]
        continued = uv[origins] + np.einsum("ni,nic->nc", offsets, slopes[origins])
        result[crossing[cut], corner[cut]] = continued[cut]
    return uv, result

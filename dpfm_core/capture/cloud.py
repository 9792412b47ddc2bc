"""A surface for a point cloud: oriented normals and the union of local Delaunay triangulations.

The cotangent Laplacian of these triangles, each weighted by the share of its corners that chose
it, is the point-cloud Laplacian of Sharp and Crane (2020) without the intrinsic edge flips.
"""

import numpy as np

from dpfm_core.capture.cloud_normals import outward_normals
from dpfm_core.capture.noise import smoothed
from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import dot, length, unit
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbourhoods import Neighbourhoods
from dpfm_core.geometry.spectral.gradient import tangent_frames

# Levels of `roughness`:
_NOISY = 0.04  # worth smoothing, in what is known to be a raw capture
SURELY_RAW = 0.11  # more than the detail of any clean cloud gives
_ROUGH = 0.17  # a plane through one ring of neighbours is then mostly noise
_WIDE = 17  # neighbours that a plane is fitted to instead
_LONGEST_SIDE = 4.0  # times the spacing at either end; a longer one jumps to another limb


def triangulate(
    neighbourhoods: Neighbourhoods, noise: float, given: np.ndarray | None, raw: bool
) -> Mesh:
    """Wound outward. It has no faces if the points form no surface.

    `noise` is the cloud's roughness, `given` are the file's normals, and `raw` says that it is
    known to be a raw capture.
    """
    cloud, near = neighbourhoods.points, neighbourhoods.near
    distances, offsets = neighbourhoods.distances, neighbourhoods.offsets
    raw = raw or noise > SURELY_RAW
    normals = neighbourhoods.normals_within(_WIDE) if noise > _ROUGH else neighbourhoods.normals
    normals = outward_normals(neighbourhoods, normals, given, raw)

    # Neighbours that face the other way belong to the far side of a limb, or to another limb.
    same_sheet = dot(normals[near], normals[:, None]) > -0.2
    planar = offsets @ np.stack(tangent_frames(normals), axis=2)
    same_sheet &= length(planar) > 0.5 * distances
    if raw:
        spacing = neighbourhoods.spacing
        same_sheet &= distances < _LONGEST_SIDE * np.minimum(spacing[:, None], spacing[near])
    planar = np.where(same_sheet[..., None], unit(planar) * distances[..., None], np.nan)
    following = kernels.delaunay_fans(planar, 0.8 * distances[:, -1])
    centre, slot = np.nonzero(following >= 0)
    faces = np.column_stack([centre, near[centre, slot], near[centre, following[centre, slot]]])

    first, second = planar[centre, slot], planar[centre, following[centre, slot]]
    angles = np.arccos(np.clip(dot(unit(first), unit(second)), -1, 1))
    open_vertices = np.bincount(centre, angles, len(cloud)) < 1.6 * np.pi
    corners = np.sort(faces, axis=1)
    keys = (corners[:, 0] * len(cloud) + corners[:, 1]) * len(cloud) + corners[:, 2]
    _, one, votes = np.unique(keys, return_index=True, return_counts=True)
    mesh = Mesh(cloud, faces[one], votes / 3, open_vertices)
    return smoothed(mesh) if raw and noise > _NOISY and len(faces) else mesh

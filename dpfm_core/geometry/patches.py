"""Small patches of a surface, finer than the working points, as the local level sees them.

Stored models depend on every moment, so a changed set must get a new name.
"""

from typing import NamedTuple

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import unit_normals
from dpfm_core.geometry.mesh.triangles import Mesh

# A patch is 7 harmonics of the angle about its normal (1, then the cosine and sine of one, two and
# three turns) of 25 values: in each of 5 rings, the area, the height, and the normals' tilt in all,
# outwards and round.
PATCH_SHAPE = 7, 25
PATCHES = "patches"  # their name among a surface's vertex data
LOCAL, LOCAL_WIDTH = "local", 48  # their features, as an extractor asks for them
PATCH_RADIUS = 0.09  # on a shape of unit area: three times the working points' spacing
GRAINS_PER_RADIUS = 5
_MIRROR = np.outer([1, 1, -1, 1, -1, 1, -1], [1, 1, 1, 1, -1] * 5).astype(np.float32).ravel()


class Grains(NamedTuple):
    """A surface in g small pieces."""

    points: np.ndarray  # (g, 3)
    normals: np.ndarray  # (g, 3)
    areas: np.ndarray  # (g,)

    def patches(self, centres: np.ndarray, normals: np.ndarray, radius: float) -> np.ndarray:
        """(m, 175) float32 moments. Where each patch's angle starts is arbitrary."""
        return kernels.patch_moments(*self, centres, normals, radius)


def grains(mesh: Mesh, size: float) -> Grains:
    """On a grid along the principal axes of a mesh about its centroid, so that it turns with it."""
    spread = (mesh.vertices.T * mesh.mass) @ mesh.vertices
    axes = np.linalg.eigh(spread)[1].T
    axes[0] *= np.linalg.det(axes)
    sums = kernels.oriented_cells(mesh.vertices, mesh.faces, mesh.shares, axes, size)
    return Grains(sums[:, :3] @ axes / sums[:, 6:], unit_normals(sums[:, 3:6] @ axes), sums[:, 6])


def mirrored_patches(patches: np.ndarray) -> np.ndarray:
    """Those of the mirror image."""
    return patches * _MIRROR


def turned_patches(patches: np.ndarray, angle: float) -> np.ndarray:
    """As if every patch's angle had started elsewhere."""
    parts = patches.reshape(-1, *PATCH_SHAPE).copy()
    waves = (parts[:, 1::2] + 1j * parts[:, 2::2]) * np.exp(1j * angle * np.arange(1, 4))[:, None]
    parts[:, 1::2], parts[:, 2::2] = waves.real, waves.imag
    return parts.reshape(patches.shape)

"""Voxels and the tables that sparse convolutions gather with. NumPy only: the runtime needs it.

Voxels are rows of whole numbers in lexicographic order. In a table, 0 stands for an empty voxel
and i + 1 for row i. Kernel offsets are in MinkowskiEngine's order, with x running fastest.
"""

import numpy as np
from scipy.sparse import csr_array

from dpfm_core import DpfmError, Surface

LEVELS = 4
_CUBE = np.indices((3, 3, 3)).reshape(3, -1).T[:, ::-1] - 1  # (27, 3)
_OCTANTS = np.indices((2, 2, 2)).reshape(3, -1).T[:, ::-1]  # (8, 3)


class Voxels:
    """The distinct rows of `cells` (n, 3); `owner` (n,) is the voxel of each."""

    def __init__(self, cells: np.ndarray) -> None:
        self._corner = cells.min(axis=0) - 1  # a margin, so that no neighbour's key wraps round
        sides = cells.max(axis=0) - self._corner + 2
        if sides.prod(dtype=float) > 2.0**62:
            raise DpfmError("sparse_unet: the shape spans too many voxels; raise voxel_size")
        self._strides = np.array([sides[1] * sides[2], sides[2], 1])
        keys = (cells - self._corner) @ self._strides
        self._keys, first, self.owner = np.unique(keys, return_index=True, return_inverse=True)
        self.coordinates = cells[first]  # (m, 3)

    def neighbours(self) -> np.ndarray:
        """(m, 27) for a convolution of size 3."""
        wanted = (_CUBE @ self._strides)[:, None] + self._keys  # sorted rows search faster
        rows = np.searchsorted(self._keys, wanted).clip(max=len(self._keys) - 1)
        return np.ascontiguousarray(np.where(self._keys[rows] == wanted, rows + 1, 0).T)

    def coarser(self) -> tuple["Voxels", np.ndarray, np.ndarray]:
        """The m' voxels of twice the size, and the tables for size 2, stride 2 and its transpose.

        The first is (m', 8). The second, (m,), is each voxel's octant times m' plus its parent.
        """
        coarse = Voxels(self.coordinates >> 1)
        octant = (self.coordinates & 1) @ [1, 2, 4]
        children = np.zeros((len(coarse.coordinates), 8), np.int64)
        children[coarse.owner, octant] = np.arange(len(octant)) + 1
        return coarse, children, octant * len(children) + coarse.owner


def unet_inputs(surface: Surface, voxel_size: float, descriptors: bool) -> dict[str, np.ndarray]:
    position = surface.xyz.astype(np.float64) / voxel_size
    cells = np.floor(position).astype(np.int64)
    voxels = Voxels(cells)
    around = voxels.neighbours()
    offset = (position - cells - 0.5).astype(np.float32)  # from the voxel's centre
    geometry = np.hstack([4 * surface.xyz, surface.normals], dtype=np.float32)
    pooled = np.hstack([geometry, 2 * offset, *([surface.descriptors] if descriptors else [])])
    corners, weights = _interpolation(offset, voxels.owner, around)
    arrays = {
        "point_inputs": geometry,
        "voxel_inputs": _means(pooled, surface.mass, voxels.owner),
        "voxels": voxels.coordinates,
        "corners": corners,
        "corner_weights": weights,
        "neighbours_0": around,
    }
    for level in range(1, LEVELS):
        voxels, arrays[f"children_{level}"], arrays[f"parents_{level}"] = voxels.coarser()
        arrays[f"neighbours_{level}"] = voxels.neighbours()
    return arrays


def _means(values: np.ndarray, mass: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Weighted by area, so that they do not depend on how a voxel is meshed."""
    weights = mass.astype(np.float64) + 1e-20
    shares = weights / np.bincount(owner, weights)[owner]
    return (csr_array((shares, (owner, np.arange(len(owner))))) @ values).astype(np.float32)


def _interpolation(
    offset: np.ndarray, owner: np.ndarray, around: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(n, 8) voxels around each point and their trilinear weights, shared among the occupied."""
    steps = np.where(offset < 0, -1, 1) * [1, 3, 9]
    corners = around[owner[:, None], 13 + steps @ _OCTANTS.T]
    x, y, z = (
        np.column_stack([1 - each, each])[:, _OCTANTS[:, axis]]
        for axis, each in enumerate(abs(offset).T)
    )
    weights = x * y * z * (corners > 0)
    return corners, weights / weights.sum(axis=1, keepdims=True)

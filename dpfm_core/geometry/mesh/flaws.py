"""Where a moved mesh has folded over, or passes through itself."""

import numpy as np

from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.arrays import dot, interpolate
from dpfm_core.geometry.cores import in_blocks
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.closest import ClosestPoints

_COLLAPSED = 0.1  # of a triangle's area, after the change of scale
_BLOCK = 50_000
_RINGS = 3  # that make a triangle's surroundings


def folded_faces(rest: Mesh, moved: Mesh) -> np.ndarray:
    """(f,) bool: those that have collapsed, or face against the turn of their surroundings."""
    real = rest.face_areas > 1e-6 * rest.face_areas.mean()
    if not real.any():
        return real
    arap, growth = Arap(rest.vertices, rest.edges), moved.face_areas / (rest.face_areas + ~real)
    turns = arap.rotations(arap.smoothed(arap.jacobians(moved.vertices), _RINGS))

    def turned_over(rows: slice) -> np.ndarray:
        around = interpolate(turns, rest.faces[rows], np.ones(rest.faces[rows].shape))
        facing = np.einsum("nij,nj->ni", around, rest.vector_areas[rows])
        return dot(moved.vector_areas[rows], facing) < 0

    collapsed = growth < _COLLAPSED * np.median(growth[real])
    return real & (collapsed | np.concatenate(in_blocks(turned_over, len(real), _BLOCK)))


def crossings(mesh: Mesh) -> np.ndarray:
    """(c, 2) the pairs of faces that pass through each other. Touching does not count."""
    if not len(mesh.faces):
        return np.empty((0, 2), np.int64)
    return ClosestPoints(mesh.vertices, mesh.faces).crossings()


def crossing_faces(mesh: Mesh) -> np.ndarray:
    """(f,) bool: those that pass through another."""
    return np.bincount(crossings(mesh).ravel(), minlength=len(mesh.faces)) > 0


def newly_crossing_faces(rest: Mesh, moved: Mesh) -> np.ndarray:
    """(f,) bool: those that pass through another, and did not at rest."""
    found = crossing_faces(moved)
    return found & ~crossing_faces(rest) if found.any() else found

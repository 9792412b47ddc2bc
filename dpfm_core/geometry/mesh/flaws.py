"""Where a moved mesh has folded over, or passes through itself."""

import numpy as np

from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.arrays import dot, interpolate
from dpfm_core.geometry.cores import by_rows, in_blocks
from dpfm_core.geometry.heap import give_back
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.closest import ClosestPoints

_COLLAPSED = 0.1  # of a triangle's area, after the change of scale
_BLOCK = 50_000
_RINGS = 3  # that make a triangle's surroundings


def folded_faces(rest: Mesh, moved: Mesh) -> np.ndarray:
    """(f,) bool: those that have collapsed, or face against the turn of their surroundings."""
    real, collapsed = _collapsed(rest, moved)
    if not real.any():
        return real
    give_back(len(rest.vertices))
    arap = Arap(rest.vertices, rest.compact_edges)
    turns = arap.jacobians(moved.vertices)
    for row in range(3):  # one at a time takes less memory
        turns[:, row] = arap.smoothed(turns[:, row], _RINGS)
    del arap

    def make_rotations(rows: slice) -> None:
        turns[rows] = Arap.rotations(turns[rows])

    in_blocks(make_rotations, len(turns), _BLOCK)

    def turned_over(rows: slice) -> list[np.ndarray]:
        around = interpolate(turns, rest.faces[rows], np.ones(rest.faces[rows].shape))
        facing = np.einsum("nij,nj->ni", around, rest.vector_areas_of(rows))
        return [dot(moved.vector_areas_of(rows), facing) < 0]

    return real & (collapsed | by_rows(turned_over, len(real))[0])


def _collapsed(rest: Mesh, moved: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """(f,) bool each: the faces that have an area at rest, and those that have lost it."""
    before, after = (Mesh(each.vertices, each.faces).face_areas for each in (rest, moved))
    real = before > 1e-6 * before.mean()
    growth = after / (before + ~real)
    return real, growth < _COLLAPSED * (np.median(growth[real]) if real.any() else 0)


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

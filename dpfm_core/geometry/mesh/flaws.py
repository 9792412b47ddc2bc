"""Where a moved mesh has folded over, or passes through itself."""

import numpy as np

from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.arrays import dot
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.closest import ClosestPoints

_COLLAPSED = 0.1  # of a triangle's area, after the change of scale
_RINGS = 3  # that make a triangle's surroundings


def folded_faces(rest: Mesh, moved: Mesh) -> np.ndarray:
    """(f,) bool: those that have collapsed, or face against the turn of their surroundings."""
    real = rest.face_areas > 1e-6 * rest.face_areas.mean()
    if not real.any():
        return real
    arap, growth = Arap(rest.vertices, rest.edges), moved.face_areas / (rest.face_areas + ~real)
    turns = arap.rotations(arap.smoothed(arap.jacobians(moved.vertices), _RINGS))
    facing = np.einsum("nij,nj->ni", turns[rest.faces].sum(axis=1), rest.vector_areas)
    collapsed = growth < _COLLAPSED * np.median(growth[real])
    return real & (collapsed | (dot(moved.vector_areas, facing) < 0))


def crossings(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """(c,) each: an edge, and a face that it passes through. Touching does not count."""
    tails, heads = mesh.vertices[mesh.edges.T]
    return ClosestPoints(mesh.vertices, mesh.faces).pierced(tails, heads)


def crossing_faces(mesh: Mesh) -> np.ndarray:
    """(f,) bool: those that pass through another."""
    edges, faces = crossings(mesh)
    piercing = np.zeros(len(mesh.edges), bool)
    piercing[edges] = True
    found = piercing[mesh.face_edges].any(axis=1)
    found[faces] = True
    return found

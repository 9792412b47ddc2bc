"""Where a mesh passes through itself."""

import numpy as np

from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.closest import ClosestPoints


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

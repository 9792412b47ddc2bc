"""A coarser mesh on some of a mesh's own vertices."""

import numpy as np

from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.sampling import farthest_points
from dpfm_core.geometry.sparse import Sparse


def decimated(mesh: Mesh, count: int) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """At most `count` evenly spread vertices: their mesh, their old numbers, and the new number
    that stands for each old one. Cells grow along the edges, so thin walls stay apart."""
    if count >= len(mesh.vertices):
        every = np.arange(len(mesh.vertices))
        return mesh, every, every
    samples, cells = farthest_points(Sparse.of_edges(mesh.vertices, mesh.edges), count, 0)
    faces = cells[mesh.faces]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    return Mesh(mesh.vertices[samples], faces), samples, cells

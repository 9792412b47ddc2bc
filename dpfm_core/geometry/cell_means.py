"""Carrying values from a mesh's vertices to the cells of its working resolution."""

import numpy as np
from scipy import sparse

from dpfm_core.geometry.closest import ClosestPoints
from dpfm_core.geometry.mesh import Mesh

_FEWEST_VERTICES = 3  # fewer do not surround a cell's centre, so their mean would be lopsided


def cell_means(mesh: Mesh, centres: np.ndarray, cells: np.ndarray) -> sparse.coo_array:
    """(n, v) with rows that sum to 1: the mean by area over each cell's vertices.

    Where the mesh is coarser than the cells, it interpolates on the triangle under the centre.
    """
    count = len(centres)
    filled = np.bincount(cells, minlength=count) >= _FEWEST_VERTICES
    vertices = np.flatnonzero(filled[cells])
    rows = cells[vertices]
    shares = mesh.mass[vertices] / np.bincount(cells, mesh.mass, count)[rows]
    if len(others := np.flatnonzero(~filled)):
        faces, weights = ClosestPoints(mesh.vertices, mesh.faces)(centres[others])
        rows = np.append(rows, np.repeat(others, 3))
        vertices, shares = np.append(vertices, mesh.faces[faces]), np.append(shares, weights)
    return sparse.coo_array((shares, (rows, vertices)), shape=(count, len(mesh.vertices)))

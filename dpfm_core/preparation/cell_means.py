"""Carrying values from the user's vertices to the cells of the working resolution."""

from collections.abc import Mapping

import numpy as np

from dpfm_core.geometry.search.closest import ClosestPoints
from dpfm_core.preparation.clean import Cleaned

_FEWEST_VERTICES = 3  # fewer do not surround a cell's centre, so their mean would be lopsided


def cell_means(
    data: Mapping[str, np.ndarray], cleaned: Cleaned, centres: np.ndarray, cells: np.ndarray
) -> dict[str, np.ndarray]:
    """(u, c) -> (n, c) the mean by area over the vertices of each cell.

    Where the mesh is coarser than the cells, it interpolates on the triangle under the centre.
    """
    from scipy.sparse import csr_array  # slow to import, and most models read no such data

    mesh, count = cleaned.mesh, len(centres)
    filled = np.bincount(cells, minlength=count) >= _FEWEST_VERTICES
    vertices = np.flatnonzero(filled[cells])
    rows = cells[vertices]
    shares = mesh.mass[vertices] / np.bincount(cells, mesh.mass, count)[rows]
    if len(others := np.flatnonzero(~filled)):
        faces, weights = ClosestPoints(mesh.vertices, mesh.faces)(centres[others])
        rows = np.append(rows, np.repeat(others, 3))
        vertices, shares = np.append(vertices, mesh.faces[faces]), np.append(shares, weights)
    entries = shares.astype(np.float32), (rows, cleaned.to_user[vertices])
    means = csr_array(entries, shape=(count, len(cleaned.from_user)))
    return {name: means @ values for name, values in data.items()}

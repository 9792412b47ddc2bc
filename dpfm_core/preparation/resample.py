"""Working resolution: a mesh reduced to evenly sized cells, whatever its own triangles are."""

from dataclasses import dataclass

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import (
    dot,
    length,
    smallest_by,
    sum_by,
    unique_pairs,
    unit_normals,
)
from dpfm_core.geometry.heap import give_back
from dpfm_core.geometry.mesh.bridges import Bridges, bridge
from dpfm_core.geometry.mesh.triangles import Mesh, split_compactly
from dpfm_core.geometry.search.neighbours import PointTree
from dpfm_core.geometry.search.sampling import farthest_points, interpolation
from dpfm_core.geometry.sparse import Sparse


@dataclass(frozen=True, eq=False)
class Resampled:
    """Voronoi cells of farthest-point samples, in the order chosen."""

    centres: np.ndarray  # (n, 3)
    normals: np.ndarray  # (n, 3)
    mass: np.ndarray  # (n,)
    boundary: np.ndarray  # (n,)
    edges: np.ndarray  # (e, 2) cells that touch
    edge_weights: np.ndarray  # (e,) Laplacian weights
    neighbours: np.ndarray  # (v, 4) cells around each vertex of the mesh, nearest first
    weights: np.ndarray  # (v, 4)


def resample(mesh: Mesh, count: int, first: int | None = None) -> Resampled:
    """`mesh` has unit area and its centroid at the origin. `first` is the first sample."""
    size = len(mesh.vertices)
    spacing = 1 / np.sqrt(count)
    fine = split_compactly(mesh, 0.75 * spacing, size + 60 * count)
    while len(fine.vertices) < count:  # the limit stopped it, or the triangles are slivers
        fine = split_compactly(fine, 0.99 * fine.longest_edge, 10 * count)
    if fine is not mesh:
        mesh.drop_measures(edges_too=True)
    bridges = bridge(fine)
    if first is None:
        first = int(dot(mesh.vertices, mesh.vertices).argmax())
    masses = fine.mass  # while the areas are at hand
    cell = farthest_points(_graph(fine, bridges), count, first)[1]

    mass = np.bincount(cell, masses, count)
    centres = sum_by(cell, fine.vertices * masses[:, None], count) / mass[:, None]
    normals = unit_normals(sum_by(cell, fine.vector_areas_around(), count))
    edges, widths = _walls(fine, bridges, cell, count)
    # Finite volumes: the flux through a wall is its width over the distance between the centres.
    gaps = kernels.edge_lengths(centres, edges)
    edge_weights = np.maximum(widths, 0.01 * spacing) / np.clip(gaps, 0.4 * spacing, 3 * spacing)
    return Resampled(
        centres,
        normals,
        np.maximum(mass, 0.02 / count),
        np.bincount(cell, bridges.boundary, count),
        edges,
        edge_weights,
        *interpolation(centres, edges, mesh.vertices, cell[:size], 4),
    )


def central_vertices(vertices: np.ndarray, centres: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(n,) the vertex that best stands for each cell, given each vertex's nearest cell."""
    best = smallest_by(cells, length(vertices - centres[cells]), len(centres))
    empty = np.bincount(cells, minlength=len(centres)) == 0
    if empty.any():
        best[empty] = PointTree(vertices).nearest(centres[empty])[1]
    return best


def _graph(mesh: Mesh, bridges: Bridges) -> Sparse:
    """Sampling it is the peak of memory, and the last use of the mesh's edges."""
    mesh.drop_measures()
    graph = Sparse.of_edges(mesh.vertices, bridges.after(mesh))
    mesh.drop_measures(edges_too=True)
    give_back(graph.size)
    return graph


def _walls(
    mesh: Mesh, bridges: Bridges, cell: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of cells that touch, and the width of the wall between each.

    A wall is made of segments from edge midpoints to face centroids. Adding them as vectors
    cancels their zigzag, so the width does not depend on how fine the mesh is.
    """
    sides, crossings = kernels.wall_segments(mesh.vertices, mesh.faces, mesh.shares, cell)
    bridged = cell[bridges.edges]
    apart = bridged[:, 0] != bridged[:, 1]
    pairs = np.concatenate([sides, bridged[apart]])
    edges, wall = unique_pairs(pairs[:, 0], pairs[:, 1], count)
    widths = length(sum_by(wall[: len(sides)], crossings, len(edges)))
    return edges, widths + np.bincount(wall[len(sides) :], bridges.widths[apart], len(edges))

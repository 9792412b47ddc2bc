"""Ground truth from a vertex map alone, with the region of the target that it covers."""

import numpy as np

from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.search import geodesic
from dpfm_core.geometry.shape import Shape
from dpfm_core.plugin.protocols import Truth


def truth_from_map(source: Shape, target: Shape, matches: np.ndarray) -> Truth:
    """For a map in which -1 means outside the overlap."""
    return Truth(matches, matches >= 0, _covered(source, target, matches))


def _covered(source: Shape, target: Shape, matches: np.ndarray) -> np.ndarray:
    """The map's image with its gaps closed, and its outline left where it is.

    A target vertex is outside only if it lies in a ball that holds no matched vertex and is wider
    than the local spacing of both meshes: an alpha hull along the surface.
    """
    inside = matches >= 0
    if not inside.any():
        return np.zeros(len(target.vertices), bool)
    edges = geodesic.connected_graph(source.vertices, source.faces).tocoo()
    both = inside[edges.row] & inside[edges.col]
    tails, heads, own = matches[edges.row[both]], matches[edges.col[both]], edges.data[both]
    mapped = length(target.vertices[tails] - target.vertices[heads])
    spacing = np.zeros(len(target.vertices))
    if both.any():  # the two files may be in different units
        np.maximum.at(spacing, tails, own * (mapped.sum() / own.sum()))

    graph = geodesic.connected_graph(target.vertices, target.faces)
    gap, nearest = geodesic.nearest_seed(graph, np.unique(matches[inside]))
    longest_edge = graph.max(axis=1).toarray().ravel()
    far = np.flatnonzero(gap > np.maximum(spacing[nearest], longest_edge))
    return ~geodesic.within_balls(graph, far, gap[far])

"""Where a scan has grown together, as a hand on a hip, and a fit must be free to part it."""

from dataclasses import replace

import numpy as np

from dpfm_core.geometry.arrays import components, edge_vectors, length
from dpfm_core.geometry.nodes import Nodes

_TORN = 0.08  # the length that a map adds to an edge, on a source of unit area
_CRUMB = 0.01  # of the area


def parted(nodes: Nodes, places: np.ndarray, scale: float, trusted: np.ndarray) -> Nodes | None:
    """Without the edges that a map to `places` (n, 3) tears; None if it keeps them all.

    A tear that cuts a piece off is the map's mistake, such as a limb sent to its twin, and its
    edges stay to pull that back. A tear that leaves both sides joined elsewhere is a seam.
    """
    a, b = nodes.edges.T
    added = length(edge_vectors(places, a, b)) / scale - length(edge_vectors(nodes.points, a, b))
    whole = (added < _TORN) | ~(trusted[a] & trusted[b])
    piece = components(a[whole], b[whole], len(places))
    large = (np.bincount(piece, nodes.mass) > _CRUMB * nodes.mass.sum())[piece]
    # A crumb joins one neighbour, or it would bridge the seam that it lies in.
    while (step := np.flatnonzero(large[a] != large[b])).size:
        inner = np.where(large[a[step]], a[step], b[step])
        outer, order = a[step] + b[step] - inner, np.argsort(-added[step])
        adopted = np.arange(piece.max() + 1)
        adopted[piece[outer[order]]] = piece[inner[order]]
        best = np.full(len(adopted), -1)
        best[piece[outer[order]]] = step[order]
        whole[best[best >= 0]] = True
        large |= best[piece] >= 0
        piece = adopted[piece]
    kept = whole | (piece[a] != piece[b])
    return None if kept.all() else replace(nodes, edges=nodes.edges[kept])

"""Links between the separate pieces of a shape, so that it can be treated as one surface."""

from dataclasses import dataclass

import numpy as np

from dpfm_core.geometry.arrays import components, length
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbours import PointTree

_CRACK = 0.02  # on a shape of unit area, about 3 cm on a person
_BRIDGE_WIDTH = 0.02


@dataclass(frozen=True, eq=False)
class Bridges:
    edges: np.ndarray  # (b, 2)
    widths: np.ndarray  # (b,) length of boundary that each stands for
    boundary: np.ndarray  # (v,) the mesh's boundary without the cracks that were closed

    def after(self, mesh: Mesh) -> np.ndarray:
        """(e + b, 2) int32: the mesh's edges, and then these."""
        own = mesh.compact_edges
        return np.concatenate([own, self.edges], dtype=np.int32) if len(self.edges) else own


def bridge(mesh: Mesh) -> Bridges:
    """Close cracks between pieces all along their length; join what is left by shortest links."""
    piece, points = mesh.pieces, mesh.vertices
    boundary = mesh.boundary.copy()
    edges, widths = [np.empty((0, 2), np.int64)], [np.empty(0)]
    if piece.max() > 0 and len(rim := np.flatnonzero(boundary)):
        partner = _nearest_elsewhere(points, rim, piece[rim], _CRACK)
        crack = partner >= 0
        edges.append(np.column_stack([rim[crack], partner[crack]]))
        widths.append(boundary[rim[crack]] / 2)  # both sides contribute
        boundary[rim[crack]] = 0
    while True:
        links = piece[np.concatenate(edges)]
        group = components(links[:, 0], links[:, 1], piece.max() + 1)[piece]
        if group.max() == 0:
            return Bridges(np.concatenate(edges), np.concatenate(widths), boundary)
        # One vertex of each group and a spread of the others are enough to find a short link.
        some = np.union1d(
            np.unique(group, return_index=True)[1],
            np.arange(0, len(points), max(1, len(points) // 20_000)),
        )
        partner = _nearest_elsewhere(points, some, group[some], np.inf)
        order = np.lexsort((length(points[some] - points[partner]), group[some]))
        best = order[np.unique(group[some][order], return_index=True)[1]]
        edges.append(np.column_stack([some[best], partner[best]]))
        widths.append(np.full(len(best), _BRIDGE_WIDTH))


def _nearest_elsewhere(
    points: np.ndarray, members: np.ndarray, labels: np.ndarray, reach: float
) -> np.ndarray:
    """For each member, the nearest member with another label within `reach`, or -1.

    Two different labels differ in some bit, so one split for each bit covers every pair.
    """
    partner, gap = np.full(len(members), -1), np.full(len(members), reach)
    for bit in range(int(labels.max()).bit_length()):
        ones = (labels >> bit & 1) == 1
        for asking, asked in (ones, ~ones), (~ones, ones):
            if asking.any() and asked.any():
                tree = PointTree(points[members[asked]])
                found, nearest = (
                    each[:, 0] for each in tree.within(points[members[asking]], reach, 1)
                )
                closer = found < gap[asking]
                rows = np.flatnonzero(asking)[closer]
                partner[rows], gap[rows] = members[asked][nearest[closer]], found[closer]
    return partner

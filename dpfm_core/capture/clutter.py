"""Loose pieces that are not the subject's: floaters, and things that stand beside it."""

import numpy as np

from dpfm_core.capture.backdrop import Backdrop
from dpfm_core.geometry import deferred
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.mesh.triangles import Mesh

# Gaps, as shares of the diameter of the subject's main piece:
_HIDDEN_GAP = 0.4  # an open piece may be a hand whose arm the camera could not see
_CUT_GAP = 1.0  # a larger one may be what a cut has left of a limb
_LOOSE_GAP = 0.08  # if either piece is closed, nothing is missing between them
# Sizes, as shares of the main piece's:
_CRUMB = 0.01  # leads no further, or a trail of them could lead anywhere
_LIMB = 0.08
_PEER = 0.3  # belongs at any distance

_OPEN = 0.5  # boundary over the root of the area: 2.5 for half a ball
_PROBES = 4000  # vertices that gaps are measured between
_STANDING = 0.03  # of the diameter: a piece that comes this near to a floor stands on it


def clutter_vertices(mesh: Mesh, backdrop: Backdrop | None) -> np.ndarray:
    """(v,). The subject grows from its main piece, by the pieces near enough to belong to it."""
    piece, points = mesh.pieces, mesh.vertices
    face_piece = piece[mesh.faces[:, 0]]
    if (face_piece == face_piece[0]).all():
        return np.zeros(len(points), bool)
    counts = np.bincount(piece)
    areas = np.bincount(face_piece, mesh.face_areas, len(counts))
    real = areas > 0
    # A distant wall has few points for its area, and an eyeball many.
    sizes = np.sqrt(areas * counts) if mesh.face_weights is None else counts * real
    members = np.flatnonzero(real[piece])
    firsts = members[np.unique(piece[members], return_index=True)[1]]
    probes = np.union1d(firsts, members[:: 1 + len(members) // _PROBES])
    places, owner = points[probes], piece[probes]

    main = sizes.argmax()
    if backdrop is not None:
        large = sizes[owner] > _LIMB * sizes.max()
        main = owner[large][length(places[large] - backdrop.subject).argmin()]
    body = places[owner == main]
    diameter = length(body - body[length(body - body[0]).argmax()]).max()
    is_open = np.bincount(piece, mesh.boundary) > _OPEN * np.sqrt(areas)
    is_limb = (sizes > _LIMB * sizes[main]) & (backdrop is None)
    hidden = np.where(is_limb, _CUT_GAP, _HIDDEN_GAP)
    reach = diameter * np.where(is_open & is_open[main], hidden, _LOOSE_GAP)
    belongs = sizes > _PEER * sizes[main]
    if backdrop is not None:
        for plane in backdrop.planes:
            standing = owner[plane.heights(places) < plane.noise + _STANDING * diameter]
            reach[standing], belongs[standing] = _LOOSE_GAP * diameter, False
    belongs[main] = True

    joined = belongs.copy()
    while joined.any() and (waiting := ~belongs[owner]).any():
        tree = deferred.KDTree(places[joined[owner]], balanced_tree=False, compact_nodes=False)
        gaps = tree.query(places[waiting], distance_upper_bound=reach.max())[0]
        joined[:] = False
        joined[owner[waiting][gaps < reach[owner[waiting]]]] = True
        belongs |= joined
        joined &= sizes > _CRUMB * sizes[main]
    return (real & ~belongs)[piece]

"""Values carried to a surface: kept where the fit is sure, and elsewhere filled in along it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dpfm_core.geometry.arrays import dot, length
from dpfm_core.geometry.spectral.laplacian import Factor, cotangent_weights, laplacian
from dpfm_core.rigging.overlay import FacingSearch, Overlay
from dpfm_core.rigging.samples import blend_matrix

# Lengths are shares of the root of the area.
_SLACK = 0.004  # how much nearer another part may be to the same place
_FAR = 0.02  # beyond the usual gap
_STRIP, _SUPPORT = 0.05, (0.3, 0.45)  # the mean trust within that reach must be at least about this
_NO_TRUST = 0.1  # less would still outweigh the neighbours, since the blur is short
_FAINT = 1e-7  # trust that is left anywhere, for a loose piece that has no other
_INFLUENCES, _BLOCK = 4, 16  # joints of a vertex, as game engines allow; joints filled at once
_WEIGHT_BLUR, _OFFSET_BLUR = 0.003, 0.001  # lips and eyelids are finer than joints


@dataclass(frozen=True, eq=False)
class Footing:
    """A receiver's vertices on a giver that has been fitted to it."""

    overlay: Overlay
    blend: sparse.csr_array  # (n, giver's vertices)
    trust: np.ndarray  # (n,) from 0 to 1

    @classmethod
    def of(cls, overlay: Overlay) -> "Footing":
        giver, surface = overlay.giver, overlay.receiver
        points, normals = surface.vertices, surface.normals[overlay.stand_in]
        search, back = FacingSearch(giver), FacingSearch(surface)
        faces, shares = search(points, normals * overlay.has_surfaces)
        blend, facing = blend_matrix(giver, faces, shares), search.normals[faces]
        places = blend @ giver.vertices
        gaps = length(places - points) / search.size
        trust = np.exp(-(((gaps - np.median(gaps)).clip(0) / _FAR) ** 2)) * overlay.covered
        if overlay.has_surfaces:
            # A hem lies near the hand that touches it, but the receiver's own hand lies nearer.
            rivals = blend_matrix(surface, *back(places, facing)) @ points
            trust *= np.exp(
                -(((gaps - length(rivals - places) / search.size) / _SLACK).clip(0) ** 2)
            )
            trust *= (2 * dot(normals, facing)).clip(0, 1) ** 2
            # Where it passes through the hand it does lie on it, but only in a narrow strip.
            around = cls(overlay, blend, overlay.covered * 1.0).filler(_STRIP)(trust[:, None])[:, 0]
            trust *= np.interp(around, _SUPPORT, (0, 1))
        trust = np.interp(trust, (_NO_TRUST, 1), (0, 1))
        return cls(overlay, blend, trust * np.isfinite(overlay.target.vertices).all(axis=1))

    @property
    def is_sure(self) -> np.ndarray:
        return self.trust > 0.5

    def filler(self, blur: float) -> Callable[[np.ndarray], np.ndarray]:
        """(n, c) -> (n, c) with the least trusted misfit plus `blur`² times Dirichlet energy."""
        surface, stand_in = self.overlay.receiver, self.overlay.stand_in
        if not surface.area:
            return lambda values: values
        pulls = (self.trust + _FAINT) * surface.mass
        # With no negative weight, no value leaves the range of those given.
        weights = cotangent_weights(surface).clip(1e-3, 1e3) * blur**2 * surface.area
        factor = Factor(laplacian(surface.edges, weights, len(pulls)).plus_diagonal(pulls))
        return lambda values: factor.solve(np.ascontiguousarray(values.T * pulls)).T[stand_in]


def carried_offsets(offsets: list[np.ndarray], footing: Footing) -> list[np.ndarray]:
    """Each (v, 3) -> (n, 3)."""
    if not offsets:
        return []
    fill = footing.filler(_OFFSET_BLUR)
    return [fill(footing.blend @ each) for each in offsets]


def carried_weights(weights: sparse.csr_array, footing: Footing) -> sparse.csr_array:
    """(n, nodes) with at most four in a row, that sum to 1."""
    if not weights.shape[1]:
        return footing.blend @ weights
    given, fill = sparse.csc_array(footing.blend @ weights), footing.filler(_WEIGHT_BLUR)
    count, used = given.shape[0], np.flatnonzero(np.diff(given.indptr))
    best, nodes = np.zeros((count, _INFLUENCES + 1)), np.zeros((count, _INFLUENCES + 1), np.int64)
    for block in np.array_split(used, 1 + len(used) // _BLOCK):
        best = np.hstack([best, fill(given[:, block].toarray())])
        nodes = np.hstack([nodes, np.tile(block, (count, 1))])
        order = np.argsort(-best, axis=1)[:, : _INFLUENCES + 1]
        best, nodes = (np.take_along_axis(each, order, axis=1) for each in (best, nodes))
    # Less the largest of the rest, so that a joint fades out before it is dropped.
    best = (best[:, :-1] - np.maximum(0.999 * best[:, -1:], 1e-3 * best[:, :1])).clip(0)
    best /= best.sum(axis=1, keepdims=True)
    rows, slots = np.nonzero(best)
    return sparse.csr_array((best[rows, slots], (rows, nodes[rows, slots])), given.shape)

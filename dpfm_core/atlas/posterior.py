"""The whole shape that an atlas infers from a part, and how sure it is of each vertex.

The prior is a Gaussian process (Luthi et al. 2018): the modes, the same modes free to vary from
place to place, any smooth warp, and size. Only distances across the part's surface are observed, so
the model can slide along a shaft to where it fits.
"""

from dataclasses import dataclass

import numpy as np

from dpfm_core.atlas.mean import area_shares
from dpfm_core.atlas.model import Atlas
from dpfm_core.fitting.body import Skin
from dpfm_core.geometry import deferred
from dpfm_core.geometry.arrays import dot, length, unit
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.neighbours import PointTree
from dpfm_core.geometry.similarity import fit_similarity

# Lengths are in centroid sizes.
_NODES, _CENTRES = 700, 200  # that are observed; that carry the kernels
_WARPS, _WARP_RANK = ((2.0, 24.0), (0.5, 0.5), (0.15, 0.05)), 30  # widths and relative variances
_LOCAL, _LOCAL_RANK, _LOCAL_MODES = ((0.7, 1.0),), 8, 16
_LEAST_UNEXPLAINED = 0.002
_ALLOMETRY = 0.7  # how far a few specimens' correlation of size and shape is believed
_SIZE_SPREAD, _OTHER_UNIT = 0.02, 4.0  # the least deviation of size; deviations that are too many
_STEPS, _FREE_STEPS = 16, 5
# These are times what the modes leave unexplained:
_NOISE, _REACH, _TURN = 0.28, 2.8, 1.7
_SLIDE = 0.5  # what no distance across the surface shows of a vertex's place along it


@dataclass(frozen=True, eq=False)
class _Prior:
    """Every parameter has a deviation of 1. The last seven are size, turn and shift."""

    points: np.ndarray  # (n, 3) the mean, about its centroid
    normals: np.ndarray  # (n, 3)
    shares: np.ndarray  # (n,)
    nodes: np.ndarray  # (m,) vertices
    modes: np.ndarray  # (k, n, 3) of shape alone, one deviation each
    allometry: np.ndarray  # (k,) the size that goes with each
    size_spread: float  # that they leave
    warps: np.ndarray  # (n, w)
    local: np.ndarray  # (n, l)
    unexplained: float

    def basis(self, rows: np.ndarray, sized: bool) -> np.ndarray:
        """(p, r, 3) what each parameter does to these vertices. If not `sized`, size is free."""
        points, modes, axes = self.points[rows], self.modes[:, rows], np.eye(3)
        parts = [
            modes + sized * self.allometry[:, None, None] * points,
            self.local[rows].T[:, None, :, None] * modes[:_LOCAL_MODES],
            self.warps[rows].T[:, None, :, None] * axes[:, None],
            points * (self.size_spread if sized else 1),
            np.cross(axes[:, None], points),
            axes[:, None] + 0 * points,
        ]
        return np.concatenate([each.reshape(-1, *points.shape) for each in parts])


def _prior(atlas: Atlas) -> _Prior:
    shares, size = area_shares(atlas.vertices, atlas.faces), atlas.sizes.mean()
    points, sizes = (atlas.vertices - shares @ atlas.vertices) / size, atlas.sizes / size
    nodes, count = _spread(points, shares), len(sizes)
    # Each specimen's departure in shape alone, as a blend of the modes and the mean.
    grown = sizes[:, None] if atlas.with_size else np.ones((count, 1))
    blends = np.hstack([atlas.scores / size / grown, 1 / grown - 1])
    blends = (blends - blends.mean(axis=0)) / np.sqrt(count - 1)
    fields = np.concatenate([atlas.modes, points[None]], dtype=np.float32)
    axes = np.linalg.svd(blends @ fields[:, nodes].reshape(len(fields), -1), full_matrices=False)[0]
    axes = axes[:, : len(atlas.modes)]
    allometry = _ALLOMETRY * axes.T @ (sizes - 1) / np.sqrt(count - 1)
    unexplained = max(atlas.unexplained / size, _LEAST_UNEXPLAINED)
    centres = points[nodes[:_CENTRES]]
    return _Prior(
        points,
        Mesh(points, atlas.faces).normals,
        shares,
        nodes,
        np.tensordot((axes.T @ blends).astype(np.float32), fields, 1),
        allometry,
        max(np.sqrt(max(sizes.var(ddof=1) - allometry @ allometry, 0)), _SIZE_SPREAD),
        _kernel_basis(points, centres, _WARPS, _WARP_RANK) * unexplained,
        _kernel_basis(points, centres, _LOCAL, _LOCAL_RANK),
        unexplained,
    )


def _spread(points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Farthest points among those on the surface, so that every prefix is even too."""
    pool = np.unique(np.searchsorted(np.cumsum(shares), np.linspace(0, 1, 10 * _NODES)[1:-1]))
    candidates, gaps, chosen = points[pool], np.full(len(pool), np.inf), []
    for _ in range(min(_NODES, len(pool))):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, length(candidates - candidates[chosen[-1]]))
    return pool[chosen]


def _kernel_basis(
    points: np.ndarray, centres: np.ndarray, gaussians: tuple[tuple[float, float], ...], rank: int
) -> np.ndarray:
    """(n, rank) whose rows' products are about that sum of Gaussians (Nystrom's method)."""

    def kernel(rows: np.ndarray) -> np.ndarray:
        squares = dot(rows, rows)[:, None] + dot(centres, centres) - 2 * rows @ centres.T
        return np.sum([part * np.exp(-squares / (2 * width**2)) for width, part in gaussians], 0)

    values, vectors = (each[..., -rank:] for each in np.linalg.eigh(kernel(centres)))
    weights = vectors / np.sqrt(values.clip(1e-9))
    return np.vstack([kernel(each) @ weights for each in _blocks(points)])


def _blocks(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, 1 + len(rows) // 2048)


def posterior(
    atlas: Atlas, skin: Skin, unit_size: float, fitted: np.ndarray, seen: np.ndarray, mirrored: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest vertices (n, 3), and the distance (n,) that each is expected to be off.

    `fitted` (n, 3) is a first fit of the mean to `skin`, on which `seen` (n,) of them lie. All are
    in a frame whose unit is `unit_size` of the user's.
    """
    prior, flip = kept(atlas, _prior), np.array([-1 if mirrored else 1, 1, 1])
    rest, facing = prior.points[prior.nodes], prior.normals[prior.nodes]
    start = fit_similarity(prior.points, fitted * flip, prior.shares * (seen + 1e-9))
    turn, scale, shift = flip[:, None] * start.rotation, start.scale, start.shift * flip
    atlas_scale, basis = atlas.sizes.mean() / unit_size, prior.basis(prior.nodes, sized := False)
    moved, side = rest, 0.0
    for step in range(_STEPS):
        if step == _FREE_STEPS:  # a part of about the right size is taken to be in the same unit
            spread = np.sqrt(prior.size_spread**2 + prior.allometry @ prior.allometry)
            if sized := abs(np.log(scale / atlas_scale)) < _OTHER_UNIT * spread:
                moved, scale = moved * scale / atlas_scale, atlas_scale
                basis = prior.basis(prior.nodes, sized)
        here = scale * moved @ turn.T + shift
        if not side:  # the atlas's triangles may be wound either way
            outward = skin.at(skin.mesh.normals, *skin.closest(fitted[prior.nodes]))
            side = np.sign(dot(facing @ turn.T, outward) @ seen[prior.nodes]) or 1.0
            facing = side * facing
        found = skin.closest(here, facing @ turn.T, _TURN * prior.unexplained * scale)
        goals = (skin.at(skin.mesh.vertices, *found) - shift) @ turn / scale
        across = unit(skin.at(skin.mesh.normals, *found)) @ turn
        slack = max(1, 5 * 0.7**step) * prior.unexplained
        weights = dot(across, facing).clip(0) * ~skin.on_rim(*found) / (_NOISE * slack) ** 2
        weights /= 1 + dot(goals - moved, goals - moved) / (_REACH * prior.unexplained) ** 2
        slopes = np.einsum("pmc,mc->pm", basis[:, weights > 0], across[weights > 0])
        weighted = slopes * weights[weights > 0]
        precision = weighted @ slopes.T + np.eye(len(basis))
        amounts = np.linalg.solve(precision, weighted @ dot(goals - rest, across)[weights > 0])
        shift = shift + scale * turn @ amounts[-3:]
        turn = turn @ deferred.Rotation.from_rotvec(amounts[-6:-3]).as_matrix()
        amounts[-6:] = 0
        if not sized:
            scale, amounts[-7] = scale * np.exp(amounts[-7]), 0
        moved = rest + np.tensordot(amounts, basis, 1)
    blocks = _blocks(np.arange(len(fitted)))
    whole = prior.points + np.vstack(
        [np.tensordot(amounts, prior.basis(b, sized), 1) for b in blocks]
    )
    roots = np.linalg.solve(np.linalg.cholesky(precision), basis.reshape(len(basis), -1))
    variances = (roots**2).reshape(basis.shape).sum(axis=(0, 2))
    deviations = np.sqrt(variances + (_SLIDE * prior.unexplained) ** 2)
    return scale * whole @ turn.T + shift, scale * _lifted(deviations, rest, prior.points)


def _lifted(values: np.ndarray, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    gaps, near = PointTree(nodes).within(points, np.inf, min(4, len(nodes)))
    weights = 1 / (gaps + 1e-6) ** 2
    return (values[near] * weights).sum(axis=1) / weights.sum(axis=1)

"""A surface's motion, carried on into the space around and inside it."""

import numpy as np

from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.arrays import dot, length, unit
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.closest import ClosestPoints, blend
from dpfm_core.geometry.shape import Shape

_SAMPLES = 1500
_FALLOFF = 3  # power of the squared distance; with less, a far limb would have a say
_UNSEEN = 0.01  # weight of surface that a point lies on the other side of
_LIKE_A_SIMILARITY = 0.05  # decides how a flat patch's motion goes on across it
_FARTHEST = 1e6  # spacings; beyond, all of the surface is as near
_BREADTH = 5.0  # spacings, within which a surface turns and grows as one for `linear`
_BLOCK = 128  # points at once


class Warp:
    """Moving least squares (Schaefer et al. 2006): each point takes the affine map that best
    explains the surface near it. Points of the surface go exactly where it went.
    """

    def __init__(self, rest: Shape | Mesh, moved: np.ndarray, mirrored: bool = False) -> None:
        known = np.isfinite(rest.vertices + moved).all(axis=1)
        faces = rest.faces[known[rest.faces].all(axis=1)]
        if not len(faces):
            faces = np.repeat(np.flatnonzero(known)[:, None], 3, axis=1)
        self._flip = np.array([-1 if mirrored else 1, 1, 1])
        self._faces, self._rest, self._moved = faces, rest.vertices * self._flip, moved
        areas = Mesh(self._rest, faces).vector_areas
        self._normals, self._closest = unit(areas), ClosestPoints(self._rest, faces)

        running = np.cumsum(length(areas) if areas.any() else np.ones(len(faces)))
        chosen = np.searchsorted(running, (np.arange(_SAMPLES) + 0.5) * running[-1] / _SAMPLES)
        weights = np.random.default_rng(0).dirichlet(np.ones(3), _SAMPLES)
        before, after = (blend(each, faces[chosen], weights) for each in (self._rest, moved))
        self._centres = before.mean(axis=0), after.mean(axis=0)
        before, after = before - self._centres[0], after - self._centres[1]
        area = running[-1] if areas.any() else 4 * np.pi * dot(before, before).mean()
        self._spacing = float(np.sqrt(area / _SAMPLES)) or 1.0
        before, facing = before / self._spacing, self._normals[chosen]
        self._planes = np.vstack([facing.T, -dot(before, facing)], dtype=np.float32)
        squares, ones = dot(before, before), np.ones(_SAMPLES)
        self._spheres = np.vstack([-2 * before.T, squares, ones], dtype=np.float32)
        self._moments = moments(before, after)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(m, 3) -> (m, 3); nan stays nan."""
        moved, rows = np.full(points.shape, np.nan), np.flatnonzero(np.isfinite(points).all(axis=1))
        for first in range(0, len(rows), _BLOCK):
            block = rows[first : first + _BLOCK]
            moved[block] = self._block(points[block] * self._flip)
        return moved

    def linear(self, points: np.ndarray) -> np.ndarray:
        """(m, 3, 3) that turn and scale a vector at each point as the surface around it has."""
        maps = np.empty((len(points), 3, 3))
        points = (np.nan_to_num(points) * self._flip - self._centres[0]) / self._spacing
        for first in range(0, len(points), _BLOCK):
            nearness = self._nearness(points[first : first + _BLOCK], _BREADTH)
            shares = (nearness / nearness.max(axis=1, keepdims=True)) ** _FALLOFF
            maps[first : first + _BLOCK] = best_maps(shares @ self._moments)[0]
        return maps * self._flip / self._spacing

    def _nearness(self, points: np.ndarray, breadth: float = 1.0) -> np.ndarray:
        """(m, samples) 1 / (breadth² + distance²)."""
        held, least = points.clip(-_FARTHEST, _FARTHEST), breadth**2
        lifted = np.column_stack([held, np.ones(len(held)), dot(held, held) + least])
        squares = lifted.astype(np.float32) @ self._spheres
        return np.reciprocal(squares.clip(min=least, out=squares), out=squares)

    def _block(self, points: np.ndarray) -> np.ndarray:
        found, weights = self._closest(points)
        feet, goals = (blend(v, self._faces[found], weights) for v in (self._rest, self._moved))
        points, feet = ((each - self._centres[0]) / self._spacing for each in (points, feet))
        heights, ones = points - feet, np.ones((len(points), 1))
        held = points.clip(-_FARTHEST, _FARTHEST)
        # A point inside an arm sees the arm from within, and the trunk beside it from without.
        sides = np.sign(dot(heights, self._normals[found]))[:, None]
        shares = (sides * np.hstack([held, ones])).astype(np.float32) @ self._planes
        nearness = self._nearness(points)
        shares *= np.sqrt(nearness)
        np.maximum(shares, _UNSEEN, out=shares)
        nearness /= nearness.max(axis=1, keepdims=True)
        for _ in range(_FALLOFF):
            shares *= nearness
        linear, shifts = best_maps(shares @ self._moments, _LIKE_A_SIMILARITY)
        here, below = (np.einsum("nij,nj->ni", linear, p) + shifts for p in (points, feet))
        missed = goals - self._centres[1] - below
        return self._centres[1] + here + np.exp(-dot(heights, heights))[:, None] * missed


def moments(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """(n, 28), whose weighted sums are all that `best_maps` needs of these pairs of points."""
    ones = np.column_stack([before, np.ones(len(before))])
    return (np.hstack([ones, after])[:, :, None] * ones[:, None]).reshape(-1, 28)


def best_maps(
    sums: np.ndarray, likeness: float = np.inf, stretches: tuple[float, float] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(m, 3, 3) and shifts (m, 3), by least squares: similarities, or with less `likeness` to
    them, affine maps. `stretches` are the least and the most that one may have."""
    means = (sums / sums[:, 15:16]).reshape(-1, 7, 4)
    before, after = means[:, :3, 3], means[:, 4:, 3]
    spread = means[:, :3, :3] - before[:, :, None] * before[:, None]
    covariance = means[:, 4:, :3] - after[:, :, None] * before[:, None]
    sizes = np.einsum("nii->n", spread)[:, None, None] + 1e-12
    turns = Arap.rotations(
        covariance / (np.abs(covariance).max(axis=(1, 2), keepdims=True) + 1e-300)
    )
    linear = turns * (turns * covariance).sum(axis=(1, 2), keepdims=True) / sizes
    if np.isfinite(likeness):
        prior = likeness * sizes
        linear = np.linalg.solve(spread + prior * np.eye(3), (covariance + prior * linear).mT).mT
    if stretches is not None:
        left, values, right = np.linalg.svd(linear)
        left[:, :, 2] *= np.linalg.det(left @ right)[:, None]  # never a mirror image
        linear = left * values.clip(*stretches)[:, None] @ right
    return linear, after - np.einsum("nij,nj->ni", linear, before)

"""Landmarks put where the relief around them has gone.

A fit is smooth, so it follows only part of a feature's slide along the surface. Here each
landmark's own patch is aligned with the other surface: from a wide one to a narrow one. What the
relief leaves open, as along a ridge or on a flat, stays as the fit has it.
"""

import numpy as np

from dpfm_core.fitting.warp import best_maps, moments
from dpfm_core.geometry import deferred
from dpfm_core.geometry.arrays import dot, unit
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.closest import ClosestPoints, blend

# Lengths are shares of the root of the giver's area. A patch's width is that of its Gaussian.
_AROUND = 0.04  # whose motion in the fit gives a patch its first turn and stretch
_WIDTHS = 0.025, 0.015, 0.01, 0.007
_SAMPLES, _STEPS = 96, 6
_REACH = 0.002  # a gap that counts half
_TURN = 0.012  # the gap that a unit of difference in the normals is worth
# What it costs to shift, turn, stretch and shear a patch, against 1 for leaving the surface.
_HOLD = np.repeat([0.002, 0.1, 0.1, 0.1], 3)
_LIKE_A_SIMILARITY = 0.3
_BLOCK = 256  # landmarks at once


def pinned(
    points: np.ndarray,
    giver: Mesh,
    images: np.ndarray,
    receiver: Mesh,
    places: np.ndarray,
    mirrored: bool,
) -> np.ndarray:
    """Better `places` (m, 3) on `receiver` for `points` (m, 3) on `giver`.

    `images` (n, 3) is where a fit has put the giver's vertices; nan where they have no counterpart.
    """
    flip = np.array([-1 if mirrored else 1, 1, 1])
    patches, points = _Patches(giver.moved(giver.vertices * flip), images, receiver), points * flip
    blocks = np.array_split(np.arange(len(points)), 1 + len(points) // _BLOCK)
    return np.vstack([patches.aligned(points[rows], places[rows]) for rows in blocks])


class _Patches:
    def __init__(self, giver: Mesh, images: np.ndarray, receiver: Mesh) -> None:
        held = np.isfinite(images).all(axis=1)
        self._rest, self._normals, self._mass = (
            each[held] for each in (giver.vertices, giver.normals, giver.mass)
        )
        self._images, self._tree = images[held], deferred.KDTree(self._rest, balanced_tree=False)
        self._size, self._spacing = np.sqrt(giver.area), np.sqrt(np.median(giver.mass))
        self._receiver = receiver
        self._closest = ClosestPoints(receiver.vertices, receiver.faces)

    def _around(self, points: np.ndarray, width: float) -> np.ndarray:
        """(m, s) vertices, drawn by their area and a Gaussian of their distance."""
        shares, rows = (np.arange(_SAMPLES) + 0.5) / _SAMPLES, []
        for point, gap in zip(points, self._tree.query(points)[0], strict=True):
            near = np.sort(self._tree.query_ball_point(point, 3 * width + 1.01 * gap))
            squares = dot(self._rest[near] - point, self._rest[near] - point) - gap**2
            running = np.cumsum(self._mass[near] * np.exp(-squares / (2 * width**2)))
            rows.append(near[np.searchsorted(running, shares * running[-1])])
        return np.array(rows)

    def _feet(self, points: np.ndarray, *facing: np.ndarray | float) -> list[np.ndarray]:
        """The closest points and their normals."""
        mesh = self._receiver
        faces, weights = self._closest(points.reshape(-1, 3), *facing)  # type: ignore[arg-type]
        found = (blend(each, mesh.faces[faces], weights) for each in (mesh.vertices, mesh.normals))
        return [each.reshape(points.shape) for each in found]

    def aligned(self, points: np.ndarray, places: np.ndarray) -> np.ndarray:
        rows = self._around(points, max(_AROUND * self._size, 2 * self._spacing))
        rest, images = self._rest[rows] - points[:, None], self._images[rows] - places[:, None]
        sums = moments(rest.reshape(-1, 3), images.reshape(-1, 3)).reshape(*rows.shape, -1)
        linear = best_maps(sums.sum(axis=1), _LIKE_A_SIMILARITY)[0]
        # The two files may wind their triangles either way.
        turned = unit(self._normals[rows] @ linear.mT)
        side = np.sign(dot(turned, self._feet(self._images[rows])[1]).sum()) or 1.0
        for width in _WIDTHS:
            if width * self._size > self._spacing:  # a narrower patch would be one triangle
                linear, places = self._stage(points, width * self._size, linear, places, side)
        return self._feet(places)[0]

    def _stage(
        self, points: np.ndarray, width: float, first: np.ndarray, start: np.ndarray, side: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gauss-Newton steps on each patch's affine map (m, 3, 3) and place (m, 3)."""
        rows = self._around(points, width)
        rest, facing = self._rest[rows] - points[:, None], side * self._normals[rows]
        scale = float(np.median(np.cbrt(np.abs(np.linalg.det(first)))))
        size, width, axes = scale * self._size, scale * width, np.arange(3)
        linear, places, change = first, start, np.zeros((len(points), 12))
        for _ in range(_STEPS):
            arms, normals = rest @ linear.mT, unit(facing @ np.linalg.pinv(linear))
            moved = arms + places[:, None]
            feet, other = self._feet(moved, normals.reshape(-1, 3), _TURN * size)
            gaps, other = feet - moved, unit(other)
            weights = dot(normals, other).clip(0) / (1 + dot(gaps, gaps) / (_REACH * size) ** 2)
            across, arms = unit(normals + other), arms / width
            shears = np.roll(arms, 1, axis=2) * across + arms * np.roll(across, 1, axis=2)
            slopes = np.concatenate([across, np.cross(arms, across), arms * across, shears], axis=2)
            weighted = slopes.mT * weights[:, None] / _SAMPLES
            forces = weighted @ dot(gaps, across)[..., None] - (_HOLD * change)[..., None]
            change += np.linalg.solve(weighted @ slopes + np.diag(_HOLD), forces)[..., 0]
            strain = np.zeros_like(first)
            strain[:, axes, axes] = change[:, 6:9]
            strain[:, axes, axes - 1] = strain[:, axes - 1, axes] = change[:, 9:]
            turn = deferred.Rotation.from_rotvec(change[:, 3:6] / width).as_matrix()
            linear, places = turn @ (np.eye(3) + strain / width) @ first, start + change[:, :3]
        return linear, places

"""Where a cloud was seen from, if it is one view: the place from which no point hides another."""

import numpy as np

from dpfm_core.geometry.arrays import unit
from dpfm_core.geometry.search.neighbourhoods import Neighbourhoods
from dpfm_core.geometry.spectral.gradient import tangent_frames

_MOST_PROBES = 4000
_DIRECTIONS = 60  # over a half sphere, so about 20 degrees apart
_REFINEMENTS = 0.15, 0.07, 0.035  # radians
_BEHIND = 5.0  # pixels: further than a steep surface recedes within one
_MOST_HIDDEN = 0.12  # share of the points; a whole object hides over 0.3 from every side


def view_axis(cloud: Neighbourhoods) -> np.ndarray | None:
    """(3,) along the line of sight, either way; None if the cloud has a far side too."""
    count = min(len(cloud.points), _MOST_PROBES)
    points = cloud.points[np.random.default_rng(0).permutation(len(cloud.points))[:count]]
    pixel = np.median(cloud.spacing) * np.sqrt(len(cloud.points) / count)
    points = (points - points.mean(axis=0)) / pixel

    def best_of(axes: np.ndarray) -> tuple[float, np.ndarray]:
        hidden = [
            _hidden(points @ np.transpose(f)) for f in zip(*tangent_frames(axes), axes, strict=True)
        ]
        return min(hidden), axes[np.argmin(hidden)]

    z = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    turn, ring = np.arange(_DIRECTIONS) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - z * z)
    hidden, axis = best_of(np.column_stack([ring * np.cos(turn), ring * np.sin(turn), z]))
    steps = np.mgrid[-1:2, -1:2].reshape(2, -1).T
    for size in _REFINEMENTS:
        hidden, axis = best_of(unit(axis + size * steps @ np.vstack(tangent_frames(axis[None]))))
    return axis if hidden < _MOST_HIDDEN else None


def _hidden(points: np.ndarray) -> float:
    """The share of (x, y, depth) points that lie well behind another in their pixel."""
    x, y = np.floor(points[:, :2]).astype(np.int64).T
    pixel = np.unique((x << 32) + y, return_inverse=True)[1]
    nearest = np.full(len(points), np.inf)
    np.minimum.at(nearest, pixel, points[:, 2])
    return float(np.mean(points[:, 2] > nearest[pixel] + _BEHIND))

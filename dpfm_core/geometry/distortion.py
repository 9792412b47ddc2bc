"""How well a map keeps geodesic distances, judged on a few well-spread landmarks."""

from dataclasses import dataclass

import numpy as np

from dpfm_core.geometry.arrays import interpolate
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.surface import Surface

_APART = 3.0  # stands for the distance between pieces that nothing joins
# On a shape of unit area, shorter distances are coarse, and longer ones go round holes and cuts.
MIDDLE_RANGE = 0.1, 0.5
COLLAPSED = 0.02  # two matches this near each other say nothing of the scale
# The median is read from a histogram of log ratios, which is quicker than sorting them.
BINS_PER_LOG = 50  # steps of 2%
MIDDLE_BIN = 100  # so ratios reach from 1/7 to 7


@dataclass(frozen=True, eq=False)
class Landmarks:
    points: np.ndarray  # (l,) on the surface
    distances: np.ndarray  # (l, l)
    neighbours: np.ndarray  # (n, 3) the landmarks around each point
    weights: np.ndarray  # (n, 3)

    @classmethod
    def of(cls, surface: Surface) -> "Landmarks":
        """Made once for each surface."""
        return kept(surface, cls._make)

    @classmethod
    def _make(cls, surface: Surface) -> "Landmarks":
        to_samples = np.minimum(surface.sample_distances, np.float32(_APART))
        count = len(to_samples)
        nearest = to_samples.argmin(axis=0)
        return cls(
            surface.samples[:count],
            np.ascontiguousarray(to_samples[:, :count]),
            nearest[surface.sample_neighbours],
            surface.sample_weights,
        )

    def between(self, points: np.ndarray) -> np.ndarray:
        """(p, p) distances among any points, interpolated from the landmarks'."""
        rows = self.from_points(points)
        return interpolate(
            np.ascontiguousarray(rows.T), self.neighbours[points], self.weights[points]
        )

    def from_points(self, points: np.ndarray) -> np.ndarray:
        """(p, l)."""
        return interpolate(self.distances, self.neighbours[points], self.weights[points])


def relative_scale(source: np.ndarray, target: np.ndarray, weights: np.ndarray) -> float:
    """The weighted median of target over source distance, among pairs at middle range."""
    usable = (source > MIDDLE_RANGE[0]) & (source < MIDDLE_RANGE[1]) & (target > COLLAPSED)
    if not len(pairs := np.flatnonzero(usable)):
        return 1.0
    places = np.log(target.take(pairs) / source.take(pairs)) * BINS_PER_LOG + (MIDDLE_BIN + 0.5)
    bins = np.clip(places, 0, 2 * MIDDLE_BIN).astype(np.int64)
    running = np.bincount(bins, np.outer(weights, weights).take(pairs), 2 * MIDDLE_BIN + 1).cumsum()
    return float(np.exp((np.searchsorted(running, running[-1] / 2) - MIDDLE_BIN) / BINS_PER_LOG))

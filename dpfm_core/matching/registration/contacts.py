"""Pulls between two surfaces that already lie close: each to the other's tangent planes."""

from dataclasses import dataclass

import numpy as np

from dpfm_core.geometry.arap import Arap, Pulls
from dpfm_core.geometry.arrays import dot, unit
from dpfm_core.geometry.search.closest import ClosestPoints
from dpfm_core.matching.registration.body import FINE
from dpfm_core.matching.registration.pairing import Pairing

GRIP = 0.02  # a contact's resistance to sliding; a little keeps a step within the plane's validity
_LEAST_FORWARD_TRUST = 0.2  # so the source can find surface that the network's overlap missed
_RIM_RINGS, _RIM_REACH = 2, 4.0  # nodes this near a rim would be stretched over what lies beyond


def robust(squared_gaps: np.ndarray, reach: float) -> np.ndarray:
    """Geman-McClure weights: 1 at no gap, a quarter at `reach`."""
    return 1 / (1 + squared_gaps / reach**2) ** 2


def contact_weights(
    gaps: np.ndarray, normals: np.ndarray, other_normals: np.ndarray, reach: float
) -> np.ndarray:
    return robust(dot(gaps, gaps), 2 * reach) * np.clip(dot(normals, other_normals), 0, 1)


@dataclass(frozen=True, eq=False)
class Whereabouts:
    """Roughly where each source node belongs on the target, in terms of `Body.addresses`."""

    target_addresses: np.ndarray  # (n_target, b) of the full level
    expected: np.ndarray  # (c, b) for each coarse node of the source
    tolerance: np.ndarray  # (c,) infinite where the map says nothing
    coarse_nodes: np.ndarray  # (n_source,) the coarse node of each full one

    def allow(self, source_nodes: np.ndarray, target_nodes: np.ndarray) -> np.ndarray:
        """Whether these pairs of full nodes could be the same place."""
        coarse = self.coarse_nodes[source_nodes]
        gaps = self.expected[coarse] - self.target_addresses[target_nodes]
        return np.abs(gaps).max(axis=-1) < self.tolerance[coarse]


@dataclass(frozen=True, eq=False)
class Touch:
    pulls: Pulls  # weighted by area
    weights: np.ndarray  # (n,) from 0 to 1: how well each node has found the target
    points: np.ndarray  # (n, 3) what it found
    normals: np.ndarray  # (n, 3)


class Contacts:
    """Closest points both ways at one level. A rim is no contact: the rest was not captured."""

    def __init__(
        self, pairing: Pairing, level: int, whereabouts: Whereabouts | None = None
    ) -> None:
        self._source, self._target = source, target = pairing.source[level], pairing.target[level]
        self._fine = fine = pairing.target[FINE]
        self._closest = ClosestPoints(fine.points, normals=fine.normals)
        self._whereabouts = whereabouts
        trust = pairing.source_trust[source.vertices]
        self._forward_trust = np.maximum(trust, _LEAST_FORWARD_TRUST)
        self._backward_mass = pairing.target_trust[target.vertices] * target.mass
        near_rim = Arap(source.points, source.edges).smoothed(source.on_rim * 1.0, _RIM_RINGS)
        self._inland = np.clip(1 - _RIM_REACH * near_rim, 0, 1) * ~source.on_rim

    def touch(self, points: np.ndarray, normals: np.ndarray, reach: float) -> Touch:
        """For the source's nodes at these positions. Gaps well over `reach` are outliers."""
        source, target, fine = self._source, self._target, self._fine
        found = self._closest(points, normals, reach)[0]
        goals, goal_normals = fine.points[found], fine.normals[found]
        weights = contact_weights(points - goals, normals, goal_normals, reach)
        weights *= self._forward_trust * ~fine.on_rim[found]

        nodes = ClosestPoints(points, normals=normals)(target.points, target.normals, reach)[0]
        back = contact_weights(points[nodes] - target.points, normals[nodes], target.normals, reach)
        back *= self._backward_mass * self._inland[nodes]
        if self._whereabouts is not None:
            weights *= self._whereabouts.allow(source.vertices, fine.vertices[found])
            back *= self._whereabouts.allow(source.vertices[nodes], target.vertices)

        # Along the mean of both normals, two points of one arc have no gap (Rusinkiewicz 2019).
        forward = Pulls.to_planes(goals, unit(normals + goal_normals), weights * source.mass, GRIP)
        backward = Pulls.to_planes(target.points, unit(normals[nodes] + target.normals), back, GRIP)
        return Touch(forward + backward.gathered(nodes, len(points)), weights, goals, goal_normals)

"""Pulls between two surfaces that already lie close: each to the other's tangent planes."""

from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.fitting.body import COARSE, FINE, Body
from dpfm_core.fitting.pairing import Pairing
from dpfm_core.fitting.pose import Pose
from dpfm_core.fitting.pulls import Draw, robust
from dpfm_core.fitting.schedules import Stage, Step
from dpfm_core.fitting.spare import ELSEWHERE
from dpfm_core.geometry import kernels
from dpfm_core.geometry.arap import Pulls
from dpfm_core.geometry.arrays import dot, unit
from dpfm_core.geometry.cores import by_rows, together
from dpfm_core.geometry.search.neighbours import PointTree

LAST_TURN = 0.006  # enough to tell the two sides of a thin wall apart; more would slide along it
_RIM_RINGS, _RIM_REACH = 2, 4.0  # nodes this near a rim would be stretched over what lies beyond
_BORNE_OUT = 0.05  # reach within which a pose bears a match out
_OWNED = 4.0  # radii of a node, around its match
_LEAST_SUPPORT = 0.15  # mean weight of the matches around a node, below which they say nothing


def contact_weights(
    gaps: np.ndarray, normals: np.ndarray, other_normals: np.ndarray, reach: float
) -> np.ndarray:
    return robust(gaps, 2 * reach) * np.clip(dot(normals, other_normals), 0, 1)


@dataclass(frozen=True, eq=False)
class Whereabouts:
    """Roughly where each source node belongs on the target, in terms of `Body.addresses`."""

    addresses: np.ndarray  # (m, b) the target's
    address_of: np.ndarray  # (n_target,) each full node's
    expected: np.ndarray  # (c, b) for each coarse node of the source
    tolerance: np.ndarray  # (c,) infinite where the map says nothing
    coarse_nodes: np.ndarray  # (n_source,) the coarse node of each full one
    owners: np.ndarray  # (n_target,) the coarse node that the map gives each place to, or -1
    may_share: np.ndarray  # (c, c + 1) False for a spare node and an owner that is far from it

    @classmethod
    def of(cls, pairing: Pairing, pose: Pose, target: Body) -> "Whereabouts":
        """From the matches that the coarse `pose` bears out."""
        nodes, mapped = pose.nodes, pairing.mapped(COARSE)
        gaps = pose.points - mapped.places
        weights = mapped.trust * contact_weights(gaps, pose.normals, mapped.normals, _BORNE_OUT)
        addresses = target.addresses * pairing.target_factor
        found = addresses[target.address_of[pairing.goal_nodes[pairing.fine_rows(COARSE)]]]
        support, first, second = (
            nodes.arap.smoothed(weights[:, None] * found**k, 2) for k in range(3)
        )
        mean = first / (support + 1e-12)
        spread = np.sqrt(np.clip(second / (support + 1e-12) - mean**2, 0, None)).max(axis=1)
        tolerance = np.where(support[:, 0] > _LEAST_SUPPORT, ELSEWHERE + 2 * spread, np.inf)
        spare, owners = pairing.spare[nodes.vertices], np.full(len(target.address_of), -1)
        may_share = np.ones((len(spare), len(spare) + 1), bool)
        if spare.any() and len(held := np.flatnonzero(~spare & (mapped.trust > 0.5))):
            fine, own = pairing.target[FINE], pairing.addresses
            gaps, nearest = PointTree(mapped.places[held]).nearest(fine.points)
            owners = np.where(gaps < _OWNED * nodes.radius, held[nearest], -1)[fine.cells]
            may_share[spare, :-1] = np.abs(own[spare, None] - own).max(axis=2) < ELSEWHERE
            tolerance[spare] = np.inf
        expected, cells = mean.astype(np.float32), pairing.cells(COARSE)
        return cls(addresses, target.address_of, expected, tolerance, cells, owners, may_share)

    def allow(self, source_nodes: np.ndarray, target_nodes: np.ndarray) -> np.ndarray:
        """Whether these pairs of full nodes could be the same place."""
        coarse, rows = np.broadcast_arrays(
            self.coarse_nodes[source_nodes], self.address_of[target_nodes]
        )
        gaps = kernels.largest_differences(self.expected, coarse, self.addresses, rows)
        near = gaps.reshape(rows.shape) < self.tolerance[coarse]
        return near & self.may_share[coarse, self.owners[target_nodes]]


class Contacts:
    """Closest points both ways at one level. A rim is no contact: the rest was not captured."""

    def __init__(self, pairing: Pairing, level: int, whereabouts: Whereabouts) -> None:
        source, self._target = pairing.source[level], pairing.target[level]
        self._fine, self._whereabouts = pairing.target[FINE], whereabouts
        self._forward_trust = pairing.searching[source.vertices]
        self._backward_mass = pairing.target_trust[self._target.vertices] * self._target.mass
        near_rim = source.arap.smoothed(source.on_rim * 1.0, _RIM_RINGS)
        self._inland = np.clip(1 - _RIM_REACH * near_rim, 0, 1) * ~source.on_rim
        self._inland *= self._forward_trust > 0

    def __call__(self, pose: Pose, stage: Stage, step: Step) -> Draw:
        forward, backward = together(
            lambda: self._forward(pose, stage, step), lambda: self._backward(pose, stage, step)
        )
        return replace(forward, pulls=forward.pulls + backward)

    def _forward(self, pose: Pose, stage: Stage, step: Step) -> Draw:
        source, fine, points, normals = pose.nodes, self._fine, pose.points, pose.normals
        found = fine.closest(points, normals, step.reach)
        places, facing = fine.points.take(found, axis=0), fine.normals.take(found, axis=0)
        weights = contact_weights(points - places, normals, facing, step.reach)
        weights *= self._forward_trust * ~fine.on_rim[found]
        weights *= self._whereabouts.allow(source.vertices, fine.vertices[found])
        # Along the mean of both normals, two points of one arc have no gap (Rusinkiewicz 2019).
        strengths = step.surface_pull * weights * source.mass
        pulls = Pulls.to_planes(places, unit(normals + facing), strengths, stage.grip)
        return Draw(pulls, facing * weights[:, None], weights)

    def _backward(self, pose: Pose, stage: Stage, step: Step) -> Pulls:
        target, moved = self._target, replace(pose.nodes, points=pose.points, normals=pose.normals)
        nodes = moved.closest(target.points, target.normals, step.reach)
        points, normals = moved.points.take(nodes, axis=0), moved.normals.take(nodes, axis=0)
        weights = contact_weights(points - target.points, normals, target.normals, step.reach)
        weights *= self._backward_mass * self._inland[nodes]
        weights *= self._whereabouts.allow(moved.vertices[nodes], target.vertices)
        between, strengths = unit(normals + target.normals), step.surface_pull * weights
        pulls = Pulls.to_planes(target.points, between, strengths, stage.grip)
        return pulls.gathered(nodes, len(moved.points))


class SkinContacts:
    """Each vertex to its closest point on the target's own triangles. It turns none."""

    def __init__(self, pairing: Pairing, target: Body, whereabouts: Whereabouts) -> None:
        self._skin, self._factor = target.skin, pairing.target_factor
        self._whereabouts, self._heeded = whereabouts, pairing.searching > 0

    def __call__(self, pose: Pose, stage: Stage, step: Step) -> Draw:
        nodes, skin, factor = pose.nodes, self._skin, self._factor

        def draw(rows: slice) -> tuple[np.ndarray, ...]:
            points, normals = pose.points[rows], pose.normals_of(rows)
            found = skin.closest(points / factor, normals, LAST_TURN / factor)
            places = skin.at(skin.mesh.vertices, *found) * factor
            facing = unit(skin.at(skin.mesh.normals, *found))
            weights = contact_weights(points - places, normals, facing, step.reach)
            weights *= self._heeded[rows] & ~skin.on_rim(*found)
            weights *= self._whereabouts.allow(nodes.vertices[rows], skin.corner(*found))
            strengths = step.surface_pull * weights * nodes.mass[rows]
            pulls = Pulls.to_planes(places, facing, strengths, stage.grip)
            return pulls.quadrics, pulls.forces, weights

        quadrics, forces, weights = by_rows(draw, len(pose.points))
        return replace(Draw.bare(Pulls(quadrics, forces)), support=weights)

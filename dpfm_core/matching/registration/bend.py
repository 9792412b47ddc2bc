"""Deforming the source from coarse to fine, while the pull passes from the map to the surface."""

from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.geometry.arap import Arap, Pulls
from dpfm_core.geometry.arrays import dot, unit
from dpfm_core.matching.registration.body import COARSE, FINE, FULL, MIDDLE, Body
from dpfm_core.matching.registration.contacts import (
    GRIP,
    Contacts,
    Whereabouts,
    contact_weights,
    robust,
)
from dpfm_core.matching.registration.pairing import Pairing
from dpfm_core.matching.registration.pose import Pose


@dataclass(frozen=True)
class _Stage:
    """Each pair goes from its first value to its second.

    A pull is per unit area, against edges of weight 1: a pull of p shapes the surface down to
    lengths of about 1 / sqrt(p), however many nodes there are.
    """

    level: int
    steps: int
    map_pull: tuple[float, float]
    surface_pull: tuple[float, float]
    reach: tuple[float, float]  # of a contact


_STAGES = (
    _Stage(COARSE, 8, (2000, 700), (300, 1000), (0.05, 0.05)),
    _Stage(MIDDLE, 6, (700, 90), (1000, 5000), (0.05, 0.025)),
    _Stage(FINE, 5, (90, 15), (10_000, 150_000), (0.02, 0.008)),
)
_FIRST_PULL = 2000.0  # of the map alone
_FIRST_REACHES = np.geomspace(0.2, 0.1, 8)  # matches that the rest drag this far are wrong
_MAP_REACH = 0.1
_LAST_PULL, _LAST_REACH, _LAST_STEPS = 3e5, 0.012, 2  # on the mesh's own vertices
LAST_TURN = 0.006  # enough to tell the two sides of a thin wall apart; more would slide along it
_HINT_PULL = 30.0  # against a node's six or so edges
_ALTERNATIONS = 2  # of rotations and positions, for each search for contacts
_FIRST_SOLVER_STEPS, _SOLVER_STEPS, _LAST_SOLVER_STEPS = 150, 20, 10
_BENDING = 0.8  # a node's rotation follows its neighbours' (Levi and Gotsman 2015)
_FACING = 0.15  # and turns its normal to the target's
_SCALE_RINGS, _SCALE_FREEDOM = 6, 0.5  # a region may take up half of its growth without strain
_SCALE_LIMIT = 2.5
_ADDRESS_SLACK = 0.12  # a hand's length, well over the map's error and under the way round a limb
_LEAST_SUPPORT = 0.15  # mean weight of the matches around a node, below which they say nothing


def follow_map(pairing: Pairing) -> Pose:
    """The coarse nodes where the map sends them, except for matches that tear the surface."""
    nodes = pairing.source[COARSE]
    arap, goals = Arap(nodes.points, nodes.edges), pairing.goals[nodes.vertices]
    trust = pairing.source_trust[nodes.vertices]
    # Each node's own rotation is noisy, and outside the overlap there is none: spread them.
    turns = arap.rotations(arap.jacobians(goals)) + _facing(
        pairing.goal_normals[nodes.vertices], nodes.normals, np.ones(len(trust))
    )
    turns *= trust[:, None, None] ** 2
    spread = arap.smoothed(turns, 2) + 1e-2 * arap.smoothed(turns, 12) + 1e-4 * turns.mean(axis=0)
    pose = Pose(nodes, goals, arap.rotations(spread), np.ones(len(goals)))
    pulls = Pulls.to_points(goals, _FIRST_PULL * trust * nodes.mass)
    pose = replace(pose, points=arap.positions(pose.transforms, pulls, goals, _FIRST_SOLVER_STEPS))
    for reach in _FIRST_REACHES:
        pulls = _map_pulls(pairing, pose, reach) * _FIRST_PULL + _hint_pulls(pairing, pose, COARSE)
        pose = _relaxed(arap, pose, pulls)
    return pose


def whereabouts_of(pairing: Pairing, pose: Pose, target: Body) -> Whereabouts:
    """From the matches that the coarse `pose` bears out."""
    nodes = pose.nodes
    gaps = pose.points - pairing.goals[nodes.vertices]
    weights = pairing.source_trust[nodes.vertices] * contact_weights(
        gaps, pose.normals, pairing.goal_normals[nodes.vertices], _MAP_REACH / 2
    )
    addresses = target.addresses * pairing.target_factor
    found = addresses[pairing.goal_nodes[nodes.vertices]]
    arap = Arap(nodes.points, nodes.edges)
    support, first, second = (arap.smoothed(weights[:, None] * found**k, 2) for k in range(3))
    mean = first / (support + 1e-12)
    spread = np.sqrt(np.clip(second / (support + 1e-12) - mean**2, 0, None)).max(axis=1)
    tolerance = np.where(support[:, 0] > _LEAST_SUPPORT, _ADDRESS_SLACK + 2 * spread, np.inf)
    return Whereabouts(addresses, mean, tolerance, pairing.cells(COARSE))


def follow_surface(pairing: Pairing, pose: Pose, whereabouts: Whereabouts, give: float) -> Pose:
    """From a coarse pose to one of the full level. `give` multiplies every pull."""
    for stage in _STAGES:
        nodes = pairing.source[stage.level]
        pose = pose if pose.nodes is nodes else pose.passed_to(nodes)
        arap, contacts = (
            Arap(nodes.points, nodes.edges),
            Contacts(pairing, stage.level, whereabouts),
        )
        first, last = np.transpose([stage.map_pull, stage.surface_pull, stage.reach])
        for map_pull, pull, reach in np.geomspace(first, last, stage.steps + 1)[1:]:
            touch = contacts.touch(pose.points, pose.normals, reach)
            pulls = (_map_pulls(pairing, pose, _MAP_REACH) * map_pull + touch.pulls * pull) * give
            facing = _facing(touch.normals, nodes.normals, _FACING * touch.weights)
            pose = _relaxed(arap, pose, pulls + _hint_pulls(pairing, pose, stage.level), facing)
            pose = replace(pose, scales=_scales(arap, pose, touch.weights))
    return pose.passed_to(pairing.source[FULL])


def settle(
    pairing: Pairing, pose: Pose, whereabouts: Whereabouts, target: Body, give: float
) -> Pose:
    """A last smooth displacement of every vertex, onto the target's own triangles."""
    nodes, skin, factor, normals = pose.nodes, target.skin, pairing.target_factor, pose.normals
    arap, unturned = Arap(pose.points, nodes.edges), np.tile(np.eye(3), (len(normals), 1, 1))
    for _ in range(_LAST_STEPS):
        found = skin.closest(pose.points / factor, normals, LAST_TURN / factor)
        goals = skin.at(skin.mesh.vertices, *found) * factor
        goal_normals = unit(skin.at(skin.mesh.normals, *found))
        weights = contact_weights(pose.points - goals, normals, goal_normals, _LAST_REACH)
        weights *= ~skin.on_rim(*found) & whereabouts.allow(nodes.vertices, skin.corner(*found))
        pulls = Pulls.to_planes(goals, goal_normals, _LAST_PULL * give * weights * nodes.mass, GRIP)
        pulls += _hint_pulls(pairing, pose, FULL)
        pose = replace(
            pose, points=arap.positions(unturned, pulls, pose.points, _LAST_SOLVER_STEPS)
        )
    return pose


def _relaxed(arap: Arap, pose: Pose, pulls: Pulls, facing: np.ndarray | float = 0.0) -> Pose:
    for _ in range(_ALTERNATIONS):
        wanted = arap.jacobians(pose.points) + _BENDING * arap.smoothed(pose.rotations) + facing
        pose = replace(pose, rotations=arap.rotations(wanted))
        points = arap.positions(pose.transforms, pulls, pose.points, _SOLVER_STEPS)
        pose = replace(pose, points=points)
    return pose


def _facing(wanted: np.ndarray, normals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("ni,nj->nij", wanted * weights[:, None], normals)


def _map_pulls(pairing: Pairing, pose: Pose, reach: float) -> Pulls:
    nodes = pose.nodes
    goals = pairing.goals[nodes.vertices]
    weights = robust(dot(pose.points - goals, pose.points - goals), reach)
    return Pulls.to_points(goals, weights * pairing.source_trust[nodes.vertices] * nodes.mass)


def _hint_pulls(pairing: Pairing, pose: Pose, level: int) -> Pulls:
    nodes = pairing.cells(level, pairing.hint_nodes)
    goals = pairing.hint_goals - pose.offsets(nodes, pairing.hint_points)
    return Pulls.to_points(goals, np.full(len(nodes), _HINT_PULL)).gathered(nodes, len(pose.points))


def _scales(arap: Arap, pose: Pose, support: np.ndarray) -> np.ndarray:
    """The whole surface's growth, and part of each region's own, judged where it has contact."""
    stretch = np.einsum("nij,nij->n", arap.jacobians(pose.points), pose.rotations)
    growth, support = np.log(stretch.clip(1 / _SCALE_LIMIT, _SCALE_LIMIT)), support + 1e-3
    overall = np.average(growth, weights=support * pose.nodes.mass)
    sums = arap.smoothed(np.column_stack([support * (growth - overall), support]), _SCALE_RINGS)
    return np.exp(overall + _SCALE_FREEDOM * sums[:, 0] / (sums[:, 1] + _LEAST_SUPPORT))

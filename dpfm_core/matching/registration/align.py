"""One rigid motion or similarity for the whole source: from the map, then by closest points."""

from dataclasses import replace

import numpy as np

from dpfm_core.geometry import deferred
from dpfm_core.geometry.arap import Pulls
from dpfm_core.geometry.arrays import dot, length
from dpfm_core.geometry.similarity import Similarity, fit_similarity
from dpfm_core.matching.registration.body import COARSE, FULL
from dpfm_core.matching.registration.contacts import Contacts, robust
from dpfm_core.matching.registration.pairing import Pairing

_MAP_REACHES = np.geomspace(0.4, 0.05, 8)  # narrowing, so that the largest agreeing group wins
_HINT_SHARE = 0.1  # each hint weighs as much as this share of the source
_NEARLY_RIGID_GAP, _NEARLY_ALL = 0.02, 0.9  # skulls and most femurs pass; two poses do not
_MAP_ERROR = 0.15  # beyond this, the map has seen a motion rather than made a mistake
_DAMPING = 1e-6  # of the mean stiffness; a sphere or a plane leaves some motions free


def align_to_map(pairing: Pairing) -> Similarity:
    nodes = pairing.source[COARSE]
    points = np.vstack([nodes.points, pairing.hint_points])
    goals = np.vstack([pairing.goals[nodes.vertices], pairing.hint_goals])
    trust = pairing.source_trust[nodes.vertices] * nodes.mass
    hinted = np.full(len(pairing.hint_nodes), _HINT_SHARE * trust.sum())
    motion = fit_similarity(points, goals, np.append(trust, hinted), 1.0)
    for reach in _MAP_REACHES:
        gaps = motion(nodes.points) - goals[: len(trust)]
        weights = np.append(trust * robust(dot(gaps, gaps), reach), hinted)
        motion = fit_similarity(points, goals, weights, 1.0)
    return motion


def align_to_surface(
    pairing: Pairing, motion: Similarity, level: int, reaches: np.ndarray, *, scaling: bool
) -> tuple[Similarity, np.ndarray]:
    """The better motion, and each node's gap from the target."""
    nodes, contacts = pairing.source[level], Contacts(pairing, level)
    hinted = np.full(len(pairing.hint_nodes), _HINT_SHARE**2 * nodes.mass.sum())
    hints = Pulls.to_points(pairing.hint_goals, hinted)
    for reach in reaches:
        points = motion(nodes.points)
        touch = contacts.touch(points, nodes.normals @ motion.rotation.T, reach)
        pulls = Pulls(
            np.vstack([touch.pulls.quadrics, hints.quadrics]),
            np.vstack([touch.pulls.forces, hints.forces]),
        )
        motion = _stepped(motion, np.vstack([points, motion(pairing.hint_points)]), pulls, scaling)
    return motion, length(points - touch.points)


def with_rigid_goals(pairing: Pairing, motion: Similarity, gaps: np.ndarray) -> Pairing:
    """Between bones, one similarity is a better guide than any map, so its goals take over.

    `gaps` are the coarse nodes'. A part that has moved, such as a jaw, keeps the map's goals.
    """
    nodes, fits = pairing.source[COARSE], gaps < _NEARLY_RIGID_GAP
    if np.average(fits, weights=pairing.source_trust[nodes.vertices] * nodes.mass) < _NEARLY_ALL:
        return pairing
    goals = motion(pairing.source[FULL].points)
    taken = fits[pairing.cells(COARSE)] & (length(goals - pairing.goals) < _MAP_ERROR)
    return replace(pairing, goals=np.where(taken[:, None], goals, pairing.goals))


def _stepped(motion: Similarity, points: np.ndarray, pulls: Pulls, scaling: bool) -> Similarity:
    """One Gauss-Newton step in shift, turn and growth about the points' centre."""
    centre = points.mean(axis=0)
    arms = points - centre
    columns = [*np.eye(3)[:, None] + 0 * arms, *np.cross(np.eye(3)[:, None], arms), scaling * arms]
    jacobians = np.stack(columns, axis=2)  # (n, 3, 7)
    flat = jacobians.reshape(-1, 7)
    system = flat.T @ (pulls.quadrics @ jacobians).reshape(-1, 7)
    right = flat.T @ (pulls.forces - np.einsum("nij,nj->ni", pulls.quadrics, points)).ravel()
    step = np.linalg.solve(system + (_DAMPING * system.trace() / 7 + 1e-30) * np.eye(7), right)
    turn, growth = (
        deferred.Rotation.from_rotvec(step[3:6]).as_matrix(),
        float(np.exp(step[6].clip(-1, 1))),
    )
    shift = growth * turn @ (motion.shift - centre) + centre + step[:3]
    return Similarity(turn @ motion.rotation, growth * motion.scale, shift)

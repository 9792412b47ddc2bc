"""A fit carried on from one frame of a sequence to the next, with no map.

The last frame's fit bends onto the new frame, which is little to bend. The template takes the same
pose, and draws the result a little its way, so that old errors fade.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpfm_core.fitting import schedules
from dpfm_core.fitting.body import COARSE, FINE, FULL, MIDDLE, Body
from dpfm_core.fitting.contacts import LAST_TURN, contact_weights
from dpfm_core.fitting.pairing import Guide
from dpfm_core.fitting.pose import Pose
from dpfm_core.fitting.pulls import Draw
from dpfm_core.fitting.schedules import Stage, Step
from dpfm_core.fitting.solve import solve
from dpfm_core.geometry.arap import Arap, Pulls
from dpfm_core.geometry.arrays import dot, edge_vectors, length, unit
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.search.neighbours import PointTree

_NEAR = 0.03  # on a target of unit area: what lies this near the other shape is in the overlap
_JOINT, _TEMPLATE_JOINT = 0.005, 0.01  # strains beyond which an edge starts to give way
# The template bends further than the last fit does, so it errs more, but its errors do not add up.
_TIE, _LOCAL_TIE = 0.06, 0.03  # of the way to the template's own fit, in each frame
_RINGS = 3
_MOMENTUM = 0.9  # without it, a limb takes dozens of steps to twist


def tracked(source: Body, target: Body, past: Sequence[np.ndarray]) -> Guide:
    """`past` has the fitted vertices (u, 3) of the last frame, or of the last two in order."""
    frames = [source.spread(target.in_own_units(each)) for each in past]
    last, mesh, coarse = frames[-1], source.mesh, source.levels[COARSE]
    turned = mesh.moved(last[: len(mesh.vertices)]).normals
    normals = unit(source.spread(turned[source.cleaned.from_user]))
    levels = [
        replace(n, points=last[n.vertices], normals=normals[n.vertices]) for n in source.levels
    ]

    pose = Pose.through(levels[COARSE], (2 * last - frames[0])[coarse.vertices])
    pose = solve(pose, schedules.CATCH_UP, [_Nearest(target, MIDDLE, COARSE)])
    pose = _jointed(pose, target, schedules.TRACK, _JOINT)
    tied = _jointed(Pose.through(coarse, pose.points), target, schedules.TIE, _TEMPLATE_JOINT)
    for level in MIDDLE, FINE, FULL:
        pose, tied = pose.passed_to(levels[level]), tied.passed_to(source.levels[level])
    pose = replace(pose, points=pose.points + _TIE * (tied.points - pose.points))
    pose = solve(pose, schedules.TRACK_FULL, [_Nearest(target, FULL, FULL)])
    # That solve keeps a limb's new twist, but restores the last frame's local slides.
    drawn = tied.points - pose.points
    drawn -= dot(drawn, pose.normals)[:, None] * pose.normals
    pose = Pose.through(source.levels[FULL], pose.points + _LOCAL_TIE * drawn)

    own, theirs = source.cleaned.from_user, target.levels[FULL]
    points = pose.points[own] + pose.offsets(own, source.user_points)
    gaps, found = PointTree(theirs.points).nearest(points)
    back = PointTree(pose.points).nearest(target.user_points)[0]
    return Guide(
        target.from_user(np.arange(len(back)))[found],
        1.0 * ((gaps < _NEAR) & (~theirs.on_rim[found] | (gaps < theirs.radius))),
        1.0 * (back < _NEAR),
        pose=Pose.through(coarse, pose.points[coarse.vertices]),
        placed=target.in_user_units(points),
    )


class _Nearest:
    """Nearest nodes both ways: to those of one level, and from those of another."""

    def __init__(self, target: Body, onto: int, back_from: int) -> None:
        self._onto, self._from = target.levels[onto], target.levels[back_from]

    def __call__(self, pose: Pose, stage: Stage, step: Step) -> Draw:
        moved = replace(pose.nodes, points=pose.points, normals=pose.normals)

        def contacts(own: Nodes, other: Nodes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            rows = other.closest(own.points, own.normals, step.reach)
            gaps, normals = own.points - other.points[rows], other.normals[rows]
            weights = contact_weights(gaps, own.normals, normals, step.reach) * ~other.on_rim[rows]
            return rows, unit(own.normals + normals), weights

        onto, other, pull, grip = self._onto, self._from, step.surface_pull, stage.grip
        found, across, weights = contacts(moved, onto)
        masses = moved.mass * (pose.scale**2)
        # Where the nearest node lies along the surface is chance, unless the neighbours' agree.
        gaps = onto.points[found] - moved.points
        along = gaps - dot(gaps, across)[:, None] * across
        places = onto.points[found] + pose.nodes.arap.smoothed(along, _RINGS) - along
        forward = Pulls.to_planes(places, across, pull * weights * masses, grip)
        nodes, across, back = contacts(other, moved)
        backward = Pulls.to_planes(other.points, across, pull * back * other.mass)
        pulls = forward + backward.gathered(nodes, len(found))
        return Draw(pulls, onto.normals[found] * weights[:, None], weights)


def _jointed(pose: Pose, target: Body, stage: Stage, joint: float) -> Pose:
    """As `solve`, but an edge's cost grows only in proportion to a large strain. So the strain
    gathers at the joints, and a limb twists as a whole, as its relief says."""
    nodes, skin, (tails, heads) = pose.nodes, target.skin, pose.nodes.edges.T
    rest, points = edge_vectors(nodes.points, tails, heads) * pose.scale, pose.points
    for step in stage.steps:
        found = skin.closest(points, pose.normals, LAST_TURN)
        places, normals = (
            skin.at(skin.mesh.vertices, *found),
            unit(skin.at(skin.mesh.normals, *found)),
        )
        weights = contact_weights(points - places, pose.normals, normals, step.reach)
        weights *= step.surface_pull * nodes.mass * ~skin.on_rim(*found)
        pulls = Pulls.to_planes(places, normals, weights, stage.grip)
        turned = np.einsum("nij,nj->ni", pose.rotations[tails] + pose.rotations[heads], rest) / 2
        misses = length(edge_vectors(points, tails, heads) - turned)
        stiffness = 1 / np.hypot(1, misses / (joint * length(rest) + 1e-12))
        arap = Arap(nodes.points, nodes.edges, stiffness / stiffness.mean())
        for _ in range(stage.alternations):
            before, points = (
                points,
                arap.positions(pose.transforms, pulls, points, stage.solver_steps),
            )
            ahead = arap.jacobians(points + _MOMENTUM * (points - before))
            pose = replace(pose, points=points, rotations=Arap.rotations(arap.smoothed(ahead)))
    return pose

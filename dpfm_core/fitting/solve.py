"""The one solver: as rigidly as possible under the pulls, with smooth rotations and scales."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpfm_core.fitting.pose import Pose
from dpfm_core.fitting.pulls import Draw, Pull
from dpfm_core.fitting.schedules import Stage, Step
from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.heap import give_back

_SCALE_RINGS = 6  # that make a region
_SCALE_HASTE = 1.5  # a step stretches only part of the way, so the scale overshoots that
_MOST_GROWTH = 2.5  # in one step
_SCALES = 0.02, 50.0
_LEAST_SUPPORT = 0.15  # of a region, below which it has little say in its own scale


def solve(pose: Pose, stage: Stage, pulls: Sequence[Pull]) -> Pose:
    arap, normals = pose.nodes.arap, pose.nodes.normals
    for step in stage.steps:
        draw = _drawn(pose, stage, step, pulls)
        facing = np.einsum("ni,nj->nij", stage.facing * draw.facing, normals)
        points, rotations, scales = pose.points, pose.rotations, pose.scales[:, None, None]
        for _ in range(stage.alternations):
            points = arap.positions(rotations * scales, draw.pulls, points, stage.solver_steps)
            jacobians = arap.jacobians(points) / pose.scale
            rotations = Arap.rotations(arap.smoothed(jacobians + facing))  # so it resists bending
        pose = replace(pose, points=points, rotations=rotations, support=draw.support)
        pose = _rescaled(pose, jacobians, stage.freedom)
    return pose


def settle(pose: Pose, stage: Stage, pulls: Sequence[Pull]) -> Pose:
    """A smooth displacement from where the nodes are, which keeps the shape they have taken."""
    arap = Arap(pose.points, pose.nodes.edges)
    for step in stage.steps:
        draw = _drawn(pose, stage, step, pulls)
        give_back(len(pose.points))
        points = arap.positions(np.eye(3), draw.pulls, pose.points, stage.solver_steps)
        pose = replace(pose, points=points, support=draw.support)
        del draw  # about 100 bytes a vertex, beside the next
    return pose


def _drawn(pose: Pose, stage: Stage, step: Step, pulls: Sequence[Pull]) -> Draw:
    first, *others = (pull(pose, stage, step) for pull in pulls)
    return sum(others, first)


def _rescaled(pose: Pose, jacobians: np.ndarray, freedom: float) -> Pose:
    """With the whole surface's growth, and part of each region's own, judged where supported."""
    stretch = np.einsum("nij,nij->n", jacobians, pose.rotations).clip(
        1 / _MOST_GROWTH, _MOST_GROWTH
    )
    support = pose.support + 1e-3
    weights = support * pose.nodes.mass
    overall = float(weights @ stretch / weights.sum())
    scale = min(max(pose.scale * overall**_SCALE_HASTE, _SCALES[0]), _SCALES[1])
    scales = np.full(len(stretch), scale)
    if freedom:
        own = np.column_stack([support * np.log(stretch / overall), support])
        sums = pose.nodes.arap.smoothed(own, _SCALE_RINGS)
        scales *= np.exp(freedom * sums[:, 0] / (sums[:, 1] + _LEAST_SUPPORT))
    return replace(pose, scales=scales, scale=scale)

"""Lone hands in any pose, with more or less of the forearm."""

from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import sparse

from dpfm_core.toolkit import Mesh, submesh
from dpfm_plugins.bodies.body import rig, stock_build
from dpfm_plugins.bodies.parts import large_pieces
from dpfm_plugins.bodies.pose import hand_pose, skinned
from dpfm_plugins.bodies.remesh import capped, reconstructed, smoothed, subdivided
from dpfm_plugins.procedural.member import Individual, reshaped
from dpfm_plugins.vectors import length, unit

_LONGEST_ARM = 0.2  # metres
_CLOSED, _FUSED = 0.55, 0.25  # chances


def _joint(joints: np.ndarray, name: str) -> np.ndarray:
    return joints[rig().bones.index(f"{name}.L")]


@cache
def _arm() -> tuple[Mesh, sparse.csr_array, sparse.csr_array, np.ndarray]:
    """The left hand's fine mesh, its blends of the base mesh, its skinning, and how far each
    vertex is up the arm."""
    skin, joints = rig().rest, rig().joints
    wrist, elbow = _joint(joints, "wrist"), _joint(joints, "lowerarm01")
    height = (skin.vertices - wrist) @ unit(elbow - wrist)
    near = (length(skin.vertices - wrist) < 0.3) & (height < _LONGEST_ARM)
    near = large_pieces(skin, near & (skin.vertices[:, 0] > 0.8 * elbow[0]), 1)
    mesh, blends = subdivided(Mesh(*submesh(skin.vertices, skin.faces, near)), 1)
    blends = blends @ sparse.eye_array(len(near), format="csr")[np.flatnonzero(near)]
    base = sparse.eye_array(rig().base_skinning.shape[0], format="csr")[rig().skin_vertices]
    return mesh, blends @ base, blends @ rig().skinning, blends @ height


def random_hand(usual_arm: float, rng: Generator) -> Individual:
    """`usual_arm` is about how much forearm it has, in metres."""
    mesh, blends, skinning, height = _arm()
    base, joints = stock_build(rng)
    points = smoothed(mesh, blends @ base, int(rng.choice([1, 2, 6, 12])))
    points += rng.uniform(-0.001, 0.003) * smoothed(mesh, mesh.moved(points).normals, 3)
    knuckle = _joint(joints, "finger3-1")
    along = unit(knuckle - _joint(joints, "wrist"))
    both = np.vstack([points, joints])
    both += rng.normal(0.03, 0.12) * ((both - knuckle) @ along).clip(0, 0.2)[:, None] * along
    points = skinned(both[: len(points)], skinning, hand_pose(both[len(points) :], rng))
    whole = Individual.of(mesh.moved(reshaped(points, rng.uniform(0, 0.08), rng)))
    arm = usual_arm + rng.normal(0, 0.025) + (points - points.mean(axis=0)) @ rng.normal(0, 0.08, 3)
    hand = whole.within(large_pieces(mesh, height < np.maximum(arm, -0.01), 1))
    if (style := rng.random()) < _FUSED:
        return hand.on(reconstructed([capped(hand.mesh)], rng.uniform(0.003, 0.0045), rng), 0.004)
    if style < _CLOSED:
        closed = capped(hand.mesh)
        centres = np.resize(
            hand.anchors[hand.mesh.boundary > 0], len(closed.vertices) - len(hand.anchors)
        )
        return Individual(closed, np.append(hand.anchors, centres), hand.vertex_of)
    return hand

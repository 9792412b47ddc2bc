"""A rigged limb whose every pose has a closed form. It stands on the origin, along y."""

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.rigging.clips import Clip, Track
from dpfm_core.rigging.overlay import Overlay
from dpfm_core.rigging.rig import Morph, RiggedMesh, Skeleton

RINGS, AROUND = 41, 12


def tube():
    """Two units long. Its section is an egg and tapers, so that it cannot slide along itself."""
    height, angle = np.meshgrid(
        np.linspace(0, 2, RINGS), np.arange(AROUND) / AROUND * 2 * np.pi, indexing="ij"
    )
    radius = (0.16 - 0.04 * height + 0.015 * np.sin(9 * height)) * (1 + 0.25 * np.cos(3 * angle))
    points = np.stack([1.4 * radius * np.cos(angle), height, -radius * np.sin(angle)], axis=2)
    a = np.arange(RINGS * AROUND).reshape(RINGS, AROUND)
    b = np.roll(a, -1, axis=1)
    faces = np.stack([a[:-1], b[:-1], b[1:], a[:-1], b[1:], a[1:]], axis=2)
    return points.reshape(-1, 3), faces.reshape(-1, 3)


POINTS, FACES = tube()
SHIN = ((POINTS[:, 1] - 0.9) / 0.2).clip(0, 1)  # each vertex's weight on the second bone


def bent(points, degrees, knee=1.0):
    joint = np.array([0, knee, 0])
    turned = Rotation.from_euler("x", degrees, degrees=True).apply(points - joint) + joint
    return points + SHIN[:, None] * (turned - points)


def limb():
    """`kick` bends the knee from 0 to -60 degrees in a second. `hop` only lifts the hip, by 0.5."""
    rest = {
        "translation": np.array([[0.0, 0, 0], [0, 0, 0], [0, 0.01, 0]]),
        "rotation": np.array([[0.0, 0, 0, 1]] * 3),
        "scale": np.array([[100.0] * 3, [1] * 3, [1] * 3]),  # as exporters leave it
    }
    times, turns = np.array([0.0, 1]), Rotation.from_euler("x", [[0], [-60]], degrees=True)
    return RiggedMesh(
        POINTS,
        FACES,
        Skeleton(["armature", "hip", "knee"], np.array([-1, 0, 1]), rest),
        np.array([1, 2]),
        sparse.csr_array(np.column_stack([0 * SHIN, 1 - SHIN, SHIN])),
        [Morph("swell", np.outer(POINTS[:, 1] > 1.6, [0, 0, 0.1]))],
        [
            Clip("kick", {(2, "rotation"): Track(times, turns.as_quat())}),
            Clip("hop", {(1, "translation"): Track(times, np.array([[0, 0, 0], [0, 0.005, 0]]))}),
        ],
    )


def overlay(moved, points, faces=FACES):
    target = Shape(points, faces)
    return Overlay(moved, FACES, np.ones(len(moved), bool), target, np.ones(len(points), bool))

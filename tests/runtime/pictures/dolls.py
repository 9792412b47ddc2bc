"""Shapes whose every part is known, and a match between them."""

from dataclasses import replace

import numpy as np
import trimesh
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_runtime import Match

MARKUP = "<img src=x onerror=alert(1)><!--$data & 'é\".ply"


def doll():
    """Upright along y and facing z, with toes; each ball is (centre, radii)."""
    balls = [([0, 0.3, 0], [0.2, 0.35, 0.12]), ([0, 0.75, 0], [0.1, 0.12, 0.1])]
    for side in (-1, 1):
        balls += [
            ([0.35 * side, 0.5, 0], [0.25, 0.05, 0.05]),
            ([0.14 * side, -0.4, 0], [0.07, 0.45, 0.07]),
            ([0.14 * side, -0.85, 0.08], [0.05, 0.03, 0.13]),
        ]
    ball = trimesh.creation.icosphere(2)
    points = np.vstack([ball.vertices * radii + centre for centre, radii in balls])
    faces = np.vstack([ball.faces + at * len(ball.vertices) for at in range(len(balls))])
    return Shape(points, faces, "doll.off")


def moved(shape, seed, scale=1.0, offset=0.0):
    turn = Rotation.random(rng=seed).as_matrix()
    return replace(shape, vertices=shape.vertices @ turn * scale + offset)


def doll_match():
    """The doll against a shuffled, turned copy; all below the hips is outside the overlap."""
    target = doll()
    order = np.random.default_rng(0).permutation(len(target.vertices))
    source = Shape(target.vertices[order], np.argsort(order)[target.faces], f"private/{MARKUP}")
    inside = (target.vertices[:, 1] > -0.1) * 1.0
    return Match(order, inside[order], inside, np.eye(2), 0.9, moved(source, 1), moved(target, 2))

"""Small generated shapes for tracing, checking and benchmarking a model without any data."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import ConvexHull

from dpfm_core.data.partiality import submesh
from dpfm_core.geometry.shape import Shape


def sphere(count: int) -> Shape:
    """`count` evenly spread vertices on the unit sphere, wound outward."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles = np.arange(count) * np.pi * (3 - np.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    vertices = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    faces = ConvexHull(vertices).simplices.astype(np.int64)
    inward = np.linalg.det(vertices[faces]) < 0
    return Shape(vertices, np.where(inward[:, None], faces[:, ::-1], faces), "sphere")


def blob(count: int, pose: float = 0.0, *, cut: bool = False) -> Shape:
    """A lobed shape with no symmetry. `pose` twists it; equal counts share their connectivity."""
    ball = sphere(count)
    lobes = np.array([[1, 0, 0.2], [-0.6, 0.7, 0.4], [-0.3, -0.8, 0.5], [0.1, 0.3, -0.95]])
    bulges = np.exp(7 * (ball.vertices @ lobes.T - 1)) @ [1.3, 0.9, 0.6, 1.7]
    x, y, z = (ball.vertices * (1 + bulges[:, None])).T
    cos, sin = np.cos(pose * z), np.sin(pose * z)
    vertices = np.column_stack([cos * x - sin * y, sin * x + cos * y, z])
    in_part = ball.vertices[:, 1] > (-0.45 if cut else -2)
    return Shape(*submesh(vertices, ball.faces, in_part), "blob")


def waves(shape: Shape, widths: Mapping[str, int]) -> dict[str, np.ndarray]:
    """Stand-ins for a user's vertex data: smooth, and between 0 and 1."""
    rng = np.random.default_rng(0)
    return {
        name: np.sin(shape.vertices @ rng.normal(size=(3, width)), dtype=np.float32) ** 2
        for name, width in widths.items()
    }

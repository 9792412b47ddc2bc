"""From a plan to a mesh, through a grid of signed distances."""

from dataclasses import dataclass

import numpy as np

from dpfm_core.toolkit import Mesh, submesh
from dpfm_plugins.bodies.remesh import smoothed
from dpfm_plugins.procedural.plan import Bone, Plan

_VERTICES = 4800  # aimed at; several for each working point, and quick to prepare
_MOST_VOXELS = 700_000
_THINNEST = 1.0  # radius in voxels; anything thinner is meshed this thick and slimmed by skinning


@dataclass(frozen=True, eq=False)
class Field:
    distances: np.ndarray  # (x, y, z) negative inside
    owners: np.ndarray  # (x, y, z) the nearest bone
    corner: np.ndarray  # (3,)
    voxel: float

    def mesh(self, offset: float | np.ndarray = 0.0) -> tuple[Mesh, np.ndarray]:
        """The largest piece of the surface `offset` further out, and each vertex's bone."""
        from skimage.measure import marching_cubes

        points, faces = marching_cubes(self.distances - offset, 0)[:2]
        mesh = Mesh(points.astype(float), faces.astype(np.int64))
        mesh = Mesh(*submesh(mesh.vertices, mesh.faces, mesh.pieces == _commonest(mesh.pieces)))
        owners = self.owners[tuple(mesh.vertices.round().astype(int).T)]
        # Smoothing takes out the grid's steps; adding back what that shrinks saves thin limbs.
        once = smoothed(mesh, mesh.vertices, 2)
        vertices = once + smoothed(mesh, mesh.vertices - once, 2)
        return mesh.moved(vertices * self.voxel + self.corner), owners


def _commonest(labels: np.ndarray) -> int:
    return int(np.bincount(labels).argmax())


def rasterised(plan: Plan) -> Field:
    low, high = np.array([_bounds(bone, 0) for bone in plan.bones]).swapaxes(0, 1)
    low, high = low.min(axis=0), high.max(axis=0)
    area = sum(_area(bone) for bone in plan.bones)
    voxel = float(max(np.sqrt(area / _VERTICES), np.cbrt(np.prod(high - low) / _MOST_VOXELS)))
    margin = plan.blend + 2 * voxel
    corner = low - margin - voxel
    size = ((high + margin - corner) / voxel).astype(int) + 3
    distances, nearest = np.full((2, *size), 1, np.float32)
    owners = np.zeros(size, np.int16)
    for number, bone in enumerate(plan.bones):
        first, last = ((np.array(_bounds(bone, margin)) - corner) / voxel).astype(int)
        box = tuple(
            slice(max(a, 1), min(b + 2, n - 1)) for a, b, n in zip(first, last, size, strict=True)
        )
        grid = [
            each * voxel + shift
            for each, shift in zip(np.ogrid[box], corner - bone.head, strict=True)
        ]
        distance = _distance(bone, grid, voxel)
        if bone.carves:
            distances[box] = -_smooth_minimum(-distances[box], distance, plan.blend / 2)
        else:
            # A fillet between the links of one chain would be a bead at every joint.
            fillet = plan.blend * (0.1 if bone.link else 1)
            distances[box] = _smooth_minimum(distances[box], distance, fillet)
            owners[box][distance < nearest[box]] = number
            np.minimum(nearest[box], distance, out=nearest[box])
    return Field(distances, owners, corner, voxel)


def slimming(bone: Bone, voxel: float) -> np.ndarray:
    """(2,) the bone's wanted radii over those it was meshed with."""
    wanted = np.mean(bone.radii) * np.array([1, bone.depth])
    return np.clip(wanted / (_THINNEST * voxel), 0.3, 1)


def _bounds(bone: Bone, margin: float) -> tuple[np.ndarray, np.ndarray]:
    reach = max(bone.radii) * np.array([bone.depth**0.5 * (bone.solid == "round"), 1, bone.depth])
    extent = np.linalg.norm(reach[:, None] * bone.axes, 1 if bone.solid == "box" else 2, axis=0)
    ends = np.array([bone.head, bone.tail])
    return ends.min(axis=0) - extent - margin, ends.max(axis=0) + extent + margin


def _area(bone: Bone) -> float:
    """Roughly, counting a share of the caps, which are mostly buried."""
    radius = np.mean(bone.radii)
    length = np.linalg.norm(bone.tail - bone.head) + 0.6 * radius * bone.depth**0.5
    return float(np.pi * radius * (1 + bone.depth) * length)


def _distance(bone: Bone, grid: list[np.ndarray], voxel: float) -> np.ndarray:
    x, y, z = (each.astype(np.float32) for each in grid)
    along, across, up = (a * x + b * y + c * z for a, b, c in bone.axes.tolist())
    length = float(np.linalg.norm(bone.tail - bone.head))
    inside = along.clip(0, length)
    radius = bone.radii[0] + (bone.radii[1] - bone.radii[0]) / length * inside
    wide, deep = (np.maximum(each, _THINNEST * voxel) for each in (radius, radius * bone.depth))
    beyond_ends = np.abs(along - length / 2) - max(length / 2, _THINNEST * voxel)
    if bone.solid == "box":
        return np.maximum(beyond_ends, np.maximum(np.abs(across) - wide, np.abs(up) - deep))
    terms = [(across, wide), (up, deep)]
    if bone.solid == "round":
        terms.append((along - inside, np.sqrt(wide * deep)))
    # An ellipsoid's implicit function over the length of its gradient.
    level = np.sqrt(sum((offset / size) ** 2 for offset, size in terms) + 1e-9)
    slope = np.sqrt(sum((offset / size**2) ** 2 for offset, size in terms) + 1e-9)
    distance = level * (level - 1) / slope
    return distance if bone.solid == "round" else np.maximum(distance, beyond_ends)


def _smooth_minimum(a: np.ndarray, b: np.ndarray, width: float) -> np.ndarray:
    return np.minimum(a, b) - np.maximum(width - np.abs(a - b), 0) ** 2 / (4 * width)

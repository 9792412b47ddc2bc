"""What a depth camera delivers of a mesh that has z up and about a person's area in metres."""

from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dpfm_core.toolkit import Mesh
from dpfm_plugins.bodies.body import waves

_SAMPLES_PER_PIXEL = 8  # so that few pixels see through a surface
_PIXELS = 0.008, 0.016
_NOISES = 0.0005, 0.006
_LEAST_AREA = 0.12  # of the mesh, as the camera sees it; less will do after several tries
_FLOOR, _CROPPED, _ON_GRID, _MESHED, _STRAYS = 0.3, 0.3, 0.6, 0.35, 0.6  # chances
_ROW = 1 << 12  # more than the pixels in one


class Capture(NamedTuple):
    points: np.ndarray  # (n, 3) in the camera's frame
    faces: np.ndarray  # none, or those among neighbouring pixels
    origin: np.ndarray  # (n,) the mesh's vertex nearest each point
    seen_at: np.ndarray  # (v,) the point that shows each of the mesh's vertices, or -1


def captured(mesh: Mesh, rng: np.random.Generator) -> Capture:
    """With noise, and perhaps a floor, flying pixels and strays for the cleaning to deal with."""
    pixel = rng.uniform(*_PIXELS)
    for attempt in count():
        angles = rng.uniform(-180, 180), rng.normal(12, 14) - 90
        view = Rotation.from_euler("zx", angles, degrees=True).as_matrix()  # z to the camera
        seen = mesh.moved((mesh.vertices - mesh.vertices.mean(axis=0)) @ view.T)
        points, origin = _samples(seen, pixel, rng.uniform(0, 0.3), rng)
        if rng.random() < _FLOOR and view[2, 2] > 0:
            floor = _floor(seen.vertices @ view, pixel, view[2, 2], rng) @ view.T
            points, origin = np.vstack([points, floor]), np.append(origin, np.full(len(floor), -1))
        cells = np.floor(points[:, :2] / pixel).astype(np.int64)
        order = np.argsort(-points[:, 2])
        keys, first = np.unique((cells @ [_ROW, 1])[order], return_index=True)
        front = order[first]
        on_mesh = origin[front] != -1
        shown = origin[front] != -2
        if rng.random() < _CROPPED:
            heights = points[front, 1] * rng.choice([1, 1, 1, -1])
            shown &= heights > np.quantile(heights[on_mesh], rng.uniform(0.05, 0.5))
        if np.count_nonzero(shown & on_mesh) * pixel**2 > _LEAST_AREA * mesh.area * 0.8**attempt:
            break
    keys, front = keys[shown], front[shown]
    points, origin = points[front], origin[front]
    subject = np.flatnonzero(origin >= 0)
    gaps, nearest = KDTree(points[subject]).query(seen.vertices, distance_upper_bound=1.2 * pixel)
    seen_at = np.where(np.isfinite(gaps), np.append(subject, -1)[nearest], -1)

    on_grid = rng.random() < _ON_GRID
    if on_grid:
        points[:, :2] = (cells[front] + 0.5) * pixel
    points[:, 2] = _measured(points, rng)
    faces = np.empty((0, 3), np.int64)
    if on_grid and rng.random() < _MESHED:
        faces = _grid_faces(keys, points[:, 2], pixel * np.exp(rng.uniform(1, 3)))
    elif rng.random() < _STRAYS:
        flying = points[rng.integers(len(points), size=int(rng.uniform(0, 0.01) * len(points)))]
        flying[:, 2] -= rng.uniform(0.02, 0.5, len(flying))
        points = np.vstack([points, flying, rng.uniform(-1.5, 1.5, (rng.integers(20), 3))])
    origin = np.append(origin, np.full(len(points) - len(origin), -1))
    origin[origin < 0] = KDTree(seen.vertices).query(points[origin < 0], eps=1)[1]
    return Capture(points, faces, origin, seen_at)


def _samples(
    mesh: Mesh, pixel: float, grazing: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points on the faces that face the camera, and the vertex nearest each.

    That is -2 where a face is too slanted to return light; it still hides what is behind it.
    """
    shadows = mesh.vector_areas[:, 2].clip(0)
    counts = (shadows * _SAMPLES_PER_PIXEL / pixel**2 + rng.random(len(shadows))).astype(np.int64)
    faces = np.repeat(mesh.faces, counts, axis=0)
    weights = rng.dirichlet(np.ones(3), len(faces))
    origin = faces[np.arange(len(faces)), weights.argmax(axis=1)]
    origin[np.repeat(shadows < grazing * mesh.face_areas, counts)] = -2
    return np.einsum("nc,ncx->nx", weights, mesh.vertices[faces]), origin


def _floor(subject: np.ndarray, pixel: float, slant: float, rng: np.random.Generator) -> np.ndarray:
    half = rng.uniform(0.35, 0.9)
    lowest = subject[subject[:, 2].argmin()]
    samples = int(_SAMPLES_PER_PIXEL * slant * (2 * half / pixel) ** 2)
    return lowest + rng.uniform(-half, half, (samples, 3)) * [1, 1, 0]


def _measured(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(n,) depths with white noise, ripples and, as from stereo, steps."""
    noise = rng.uniform(*_NOISES)
    depths = points[:, 2] + rng.normal(0, noise, len(points))
    depths += rng.uniform(0, noise) * waves(points, rng.uniform(0.04, 0.2), rng)
    step = rng.uniform(0.003, 0.015)
    return np.round(depths / step) * step if rng.random() < 0.2 else depths


def _grid_faces(keys: np.ndarray, depths: np.ndarray, jump: float) -> np.ndarray:
    """`keys` are the pixels, ascending. A long `jump` leaves webs between limbs."""
    wanted = keys[:, None] + [0, _ROW, _ROW + 1, 0, _ROW + 1, 1]
    found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    faces = found.reshape(-1, 3)[(keys[found] == wanted).reshape(-1, 3).all(axis=1)]
    return faces[np.ptp(depths[faces], axis=1) < jump]

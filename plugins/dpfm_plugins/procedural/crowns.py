"""Crowns of cheek teeth: cusps joined by crests, on a wall that is open below."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.random import Generator
from scipy.spatial import Delaunay

from dpfm_core.toolkit import Mesh
from dpfm_plugins.bodies.body import waves
from dpfm_plugins.bodies.remesh import smoothed
from dpfm_plugins.procedural.member import Individual, reshaped
from dpfm_plugins.vectors import length

# A mammal's lower molar, with x to the front and y to the tongue. Each row is a place and the least
# and most height: protoconid, metaconid, paraconid, hypoconid, entoconid, hypoconulid, and the
# front end of the oblique crest.
_LOWER_MOLAR = np.array(
    [
        [0.3, -0.36, 0.75, 1.15],
        [0.22, 0.42, 0.7, 1.15],
        [0.58, 0.12, 0.25, 0.8],
        [-0.36, -0.42, 0.55, 0.95],
        [-0.4, 0.4, 0.4, 0.9],
        [-0.6, 0.08, 0.25, 0.65],
        [0.1, -0.2, 0.2, 0.55],
    ]
)
_LOWER_CRESTS = [(0, 1), (0, 2), (1, 2), (3, 6), (3, 5), (5, 4), (4, 1)]
_TABLE = 0.62  # of the disc's radius: the biting surface; the rest is wall
_POINTS = 4500


@cache
def _disc() -> Mesh:
    numbers = np.arange(_POINTS)
    spiral = np.sqrt((numbers + 0.5) / _POINTS) * np.exp(1j * np.pi * (3 - 5**0.5) * numbers)
    flat = np.column_stack([spiral.real, spiral.imag])
    faces = Delaunay(flat).simplices.astype(np.int64)
    faces = faces[length(flat[faces] - flat[np.roll(faces, 1, axis=1)]).max(axis=1) < 0.06]
    return Mesh(np.column_stack([flat, np.zeros(_POINTS)]), faces)


def crowns(count: int, rng: Generator) -> Iterator[Individual]:
    """Relatives that share a pattern of cusps: a lower molar's, or a random one."""
    cusps, crests = _LOWER_MOLAR, _LOWER_CRESTS
    if rng.random() < 0.3:
        size = int(rng.integers(3, 7))
        angles = 2 * np.pi * (np.arange(size) + rng.uniform(-0.3, 0.3, size)) / size
        places = rng.uniform(0.38, 0.58, (size, 1)) * np.column_stack(
            [np.cos(angles), np.sin(angles)]
        )
        cusps = np.column_stack([places, rng.uniform(0.4, 1, (size, 1)) * [0.8, 1.2]])
        crests = [(i, (i + 1) % size) for i in range(size)] + [(0, size // 2)]
    for _ in range(count):
        yield Individual.of(_crown(cusps, crests, rng))


def _crown(cusps: np.ndarray, crests: list[tuple[int, int]], rng: Generator) -> Mesh:
    u, flat = rng.uniform, _disc().vertices[:, :2]
    places, radius = cusps[:, :2], length(flat)
    heights = u(cusps[:, 2], cusps[:, 3]) + u(-0.05, 0.3) * np.tanh(4 * places[:, 0])
    slope, blunt, relief = u(1.5, 2.6), u(0.02, 0.13), u(0.45, 1.15)
    gaps = length(flat[:, None] - places)
    ridges = [*(heights - slope * (np.hypot(gaps, blunt) - blunt)).T, np.full(_POINTS, u(0, 0.2))]
    for a, b in crests:
        line = places[b] - places[a]
        share = ((flat - places[a]) @ line / (line @ line)).clip(0, 1)
        gap = length(flat - places[a] - share[:, None] * line)
        sag = u(0.15, 0.7) * np.linalg.norm(line) * (1 - np.hypot(2 * share - 1, 0.2))
        top = np.interp(share, [0, 1], heights[[a, b]]) - sag - 0.05
        ridges.append(top - u(1.1, 1.5) * slope * (np.hypot(gap, blunt) - blunt))
    wall = ((radius - _TABLE) / (1 - _TABLE)).clip(0)
    z = relief * np.logaddexp.reduce(np.array(ridges) * 22) / 22 - u(0.2, 0.7) * wall**1.5
    z += u(0, 0.008) * waves(_disc().vertices, 0.15, rng)

    outward = np.interp(radius, [0, _TABLE, 0.8, 0.92, 1], [0, 0.74, 0.94, 1, u(0.9, 1.02)])
    directions = flat / radius[:, None]
    outward /= (np.abs(directions) ** (power := u(2.1, 3.5))).sum(axis=1) ** (radius / power)
    lobes = np.exp(-((length(directions[:, None] - places / length(places)[:, None]) / 0.42) ** 2))
    outward *= 1 + u(0.05, 0.3) * radius * (lobes @ heights - 0.6)
    xy = directions * outward[:, None] + np.exp(-((gaps / 0.35) ** 2)) @ rng.normal(
        0, 0.05, places.shape
    )
    xy[:, 1] *= 1 - u(-0.05, 0.18) * xy[:, 0]
    points = np.column_stack([xy * [u(1.05, 1.6), 1], z])
    inner = radius[:, None] < 0.97  # smoothing would roll the rim in
    points = np.where(inner, smoothed(_disc(), points, 2), points)
    return _disc().moved(reshaped(points, u(0.02, 0.09), rng))

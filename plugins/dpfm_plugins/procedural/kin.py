"""Shapes of one kind from different plans, such as a glider and an airliner.

Two points match if they lie on parts of one name, as far along them and as far round.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from dpfm_plugins.procedural.family import Family, family_of, individual
from dpfm_plugins.procedural.member import Individual
from dpfm_plugins.procedural.plan import Plan

_ALONG, _AROUND = 36, 28  # anchors on each part


def kin(make: Callable[[Generator], Plan], count: int, rng: Generator) -> Iterator[Individual]:
    families = [family_of(make, rng) for _ in range(count)]
    parts = sorted({(b.part, b.mirrored) for f in families for b in f.plan.bones if b.part})
    for family in families:
        anchors, vertex_of = _anchored(family, parts)
        own = individual(family, rng)
        yield Individual(own.mesh, anchors[own.anchors], np.append(own.vertex_of, -1)[vertex_of])


def _anchored(family: Family, parts: Sequence[tuple[str, bool]]) -> tuple[np.ndarray, np.ndarray]:
    """The anchor of each vertex at rest, and the vertex of each anchor."""
    points = family.rest.vertices
    places = _places(family, parts)
    named = np.flatnonzero(places[:, 0] >= 0)
    part, along, around = places[named[KDTree(points[named]).query(points, eps=1)[1]]].T
    cells = part, (along * _ALONG).clip(max=_ALONG - 1), around * _AROUND % _AROUND
    grid = len(parts), _ALONG, _AROUND
    anchors = np.ravel_multi_index(tuple(each.astype(int) for each in cells), grid)
    centres = (np.indices(grid).reshape(3, -1).T + np.array([0, 0.5, 0.5])) / [1, *grid[1:]]
    had = np.isin(centres[:, 0], part)
    distinct, first = np.unique(_wrapped(places[named]), axis=0, return_index=True)
    vertex_of = np.full(len(centres), -1)
    vertex_of[had] = named[first[KDTree(distinct).query(_wrapped(centres[had]), eps=0.5)[1]]]
    return anchors, vertex_of


def _wrapped(places: np.ndarray) -> np.ndarray:
    """Each part as a tube of its own."""
    part, along, around = places.T
    circle = np.exp(2j * np.pi * around) / (2 * np.pi)
    return np.column_stack([9 * part, 1.5 * along, circle.real, circle.imag])


def _places(family: Family, parts: Sequence[tuple[str, bool]]) -> np.ndarray:
    """(v, 3) each vertex's part, or -1, and its place along and round that, from 0 to 1."""
    bones, places = family.plan.bones, np.full((len(family.owners), 3), -1.0)
    for number, bone in enumerate(bones):
        if not bone.part or not (own := family.owners == number).any():
            continue
        links = 1 + max(each.link for each in bones if each.chain == bone.chain)
        along, across, up = bone.axes @ (family.rest.vertices[own] - bone.head).T
        first = along.min() if bone.link == 0 else 0
        last = along.max() if bone.link == links - 1 else np.linalg.norm(bone.tail - bone.head)
        share = ((along - first) / max(last - first, 1e-9)).clip(0, 1)
        depth = max(bone.depth * np.mean(bone.radii), family.field.voxel)
        turn = np.arctan2(up / depth, across / max(np.mean(bone.radii), family.field.voxel))
        places[own, 0] = parts.index((bone.part, bone.mirrored))
        places[own, 1], places[own, 2] = (bone.link + share) / links, (turn / (2 * np.pi) + 1) % 1
    return places

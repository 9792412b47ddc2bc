"""Slits that are shut on one shape and open on the other: mouths, eyelids.

A map is smooth in space, so it keeps such lips together. But the two rims are one curve, and
walking along both says which point is which.
"""

from dataclasses import dataclass

import numpy as np

from dpfm_core.fitting.body import Body
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.mesh.triangles import Mesh

_STATIONS = 32  # along a rim
_MOST_RIMS = 12
_LENGTHS = 0.08, 1.0  # a longer rim is where the shape was cut off
# The area within a rim, over that of a circle as long. Shut lips have 0.45 at their inner edge.
_SHUT, _OPENED = 0.55, 0.2  # at most on one shape, and so much more on the other
_ALIKE = 1.8  # ratio of two rims' lengths, up to which they may be one
_ALONGSIDE = 0.06  # of its length: the gap along the half of a rim that is nearest to the other
_FARTHEST = 0.35  # the same for its farthest point: a slit opened to a circle has 0.32


@dataclass(frozen=True, eq=False)
class _Rim:
    vertices: np.ndarray  # (_STATIONS * 4,) evenly spaced, in the direction of the faces' winding
    length: float
    openness: float


def slit_pairs(
    source: Body, target: Body, goals: np.ndarray, scale: float, mirrored: bool
) -> np.ndarray:
    """(p, 2) vertices of the two meshes that are one point of a slit's rim.

    `goals` are where the map sends the source's vertices, and `scale` is the map's.
    """
    pairs = [np.empty((0, 2), np.int64)]
    for own in kept(source, _rims):
        mapped = goals[own.vertices]
        for other in kept(target, _rims):
            less, more = sorted([own.openness, other.openness])
            if less > _SHUT or more < less + _OPENED:
                continue
            if abs(np.log(scale * own.length / other.length)) > np.log(_ALIKE):
                continue
            theirs = other.vertices[:: -1 if mirrored else 1]
            gaps = length(mapped[:, None] - target.mesh.vertices[theirs]) / other.length
            nearest = gaps.min(axis=0), gaps.min(axis=1)
            if min(map(np.median, nearest)) > _ALONGSIDE or np.max(nearest) > _FARTHEST:
                continue
            steps = np.arange(len(theirs))
            turns = (steps[:, None] + steps) % len(steps)
            best = turns[(gaps[steps, turns] ** 2).sum(axis=1).argmin()]
            pairs.append(np.column_stack([own.vertices, theirs[best]])[::4])
            break
    return np.vstack(pairs)


def _rims(body: Body) -> list[_Rim]:
    rims = [_rim(body.mesh, loop) for loop in _loops(body.mesh)]
    return [each for each in rims if _LENGTHS[0] < each.length < _LENGTHS[1]]


def _loops(mesh: Mesh) -> list[np.ndarray]:
    """The boundary's closed walks with the most vertices."""
    face, side = np.nonzero(mesh.on_boundary[mesh.compact_face_edges])
    onward: dict[int, list[int]] = {}
    for tail, head in zip(*mesh.faces[face, [side, (side + 1) % 3]].tolist(), strict=True):
        onward.setdefault(tail, []).append(head)
    loops = []
    for start in onward:
        walk = [start]
        while onward.get(walk[-1]):
            walk.append(onward[walk[-1]].pop())
        if len(walk) > 6 and walk[-1] == start:
            loops.append(np.array(walk))
    return sorted(loops, key=len, reverse=True)[:_MOST_RIMS]


def _rim(mesh: Mesh, loop: np.ndarray) -> _Rim:
    """`loop` ends where it starts. It is measured by chords, so a ragged rim is no longer."""

    def evenly(points: np.ndarray, count: int) -> tuple[np.ndarray, float]:
        along = np.append(0, length(np.diff(points, axis=0)).cumsum())
        stations = np.linspace(0, along[-1], count + 1)
        return np.interp(stations, along, np.arange(len(points))), float(along[-1])

    points = mesh.vertices[loop]
    rough = evenly(points, _STATIONS)[0]
    chords = np.column_stack([np.interp(rough, np.arange(len(loop)), x) for x in points.T])
    fine, total = evenly(chords, 4 * _STATIONS)
    rows = np.rint(np.interp(fine[:-1], np.arange(len(rough)), rough)).astype(np.int64)
    area = length(np.cross(chords[:-1], chords[1:]).sum(axis=0)) / 2
    return _Rim(loop[rows], total, float(4 * np.pi * area / (total**2 or 1)))

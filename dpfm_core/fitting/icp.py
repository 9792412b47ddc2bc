"""The one ICP: rigid or similar placements of a source, improved by closest points.

Many placements are stepped at once. The overlap may be partial on both sides, since a closest
point counts less the farther it is and the less it faces the same way, and not at all on a rim.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpfm_core.fitting.pulls import Goals, robust
from dpfm_core.geometry.arrays import dot, length, unit
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.similarity import Similarity

_TURN = 2.0  # reaches that a unit of difference between two normals is worth in the search
_DAMPING = 2e-3  # of a step; a sphere or a plane leaves some motions free
_MOST_GROWTH = 0.2  # logarithm, in one step
_GOAL_SHARE = 3e-4  # of the source, for a unit of a goal's weight


@dataclass(frozen=True, eq=False)
class Placements:
    rotations: np.ndarray  # (h, 3, 3)
    scales: np.ndarray  # (h,)
    shifts: np.ndarray  # (h, 3)

    @classmethod
    def of(cls, motions: Sequence[Similarity]) -> "Placements":
        return cls(
            *map(np.array, zip(*((m.rotation, m.scale, m.shift) for m in motions), strict=True))
        )

    def __len__(self) -> int:
        return len(self.scales)

    def __getitem__(self, which: int) -> Similarity:
        return Similarity(self.rotations[which], float(self.scales[which]), self.shifts[which])

    def among(self, chosen: Sequence[int] | np.ndarray) -> "Placements":
        return Placements(self.rotations[chosen], self.scales[chosen], self.shifts[chosen])

    def move(self, points: np.ndarray) -> np.ndarray:  # (n, 3) -> (h, n, 3)
        return self.scales[:, None, None] * (points @ self.rotations.mT) + self.shifts[:, None]

    def inverse(self) -> "Placements":
        shifts = -np.einsum("hji,hj->hi", self.rotations, self.shifts) / self.scales[:, None]
        return Placements(self.rotations.mT, 1 / self.scales, shifts)


class Meeting(NamedTuple):
    """The placements, and how the surfaces met before the last step."""

    placements: Placements
    images: np.ndarray  # (h, n) the target's closest node to each of the source's
    closeness: np.ndarray  # (h, n) from 0 to 1, where it lies on the target and faces the same way


class _Pairs(NamedTuple):
    """(h, p, ...) each, in the target's frame."""

    points: np.ndarray
    normals: np.ndarray  # of the planes to reach
    heights: np.ndarray  # along them
    weights: np.ndarray


def icp(
    source: Nodes,
    target: Nodes,
    placements: Placements,
    reaches: Iterable[float],
    *,
    scaling: bool = True,
    trust: np.ndarray | float = 1.0,
    target_trust: np.ndarray | float | None = None,
    goals: Goals | None = None,
) -> Meeting:
    """One step for each of `reaches`, the gap in the source's unit at which surfaces cease to meet.

    `trust` weighs the source's nodes. With a `target_trust`, the target's nodes pull too, which
    keeps a free scale from shrinking. Without `scaling`, each placement keeps its scale.
    """
    for reach in reaches:
        images = _closest(source, target, placements, _TURN * reach * placements.scales.mean())
        own = np.broadcast_to(np.arange(len(source.points)), images.shape)
        forward, closeness = _paired(source, own, target, images, placements, reach)
        pairs = [forward._replace(weights=forward.weights * trust * source.mass)]
        if target_trust is not None:
            found = _closest(target, source, placements.inverse(), _TURN * reach)
            own = np.broadcast_to(np.arange(len(target.points)), found.shape)
            back = _paired(source, found, target, own, placements, reach)[0]
            shares = target_trust * target.mass / placements.scales[:, None] ** 2
            pairs.append(back._replace(weights=back.weights * shares * ~source.on_rim[found]))
        if goals is not None:
            pairs.append(_to_goals(goals, placements, _GOAL_SHARE * source.mass.sum()))
        joined = _Pairs(*(np.concatenate(each, axis=1) for each in zip(*pairs, strict=True)))
        placements = _stepped(placements, joined, scaling)
    return Meeting(placements, images, closeness)


def _closest(asking: Nodes, asked: Nodes, placements: Placements, turn: float) -> np.ndarray:
    points, normals = placements.move(asking.points), asking.normals @ placements.rotations.mT
    found = asked.closest(points.reshape(-1, 3), normals.reshape(-1, 3), turn)
    return found.reshape(len(placements), -1)


def _paired(
    source: Nodes,
    own: np.ndarray,
    target: Nodes,
    images: np.ndarray,
    placements: Placements,
    reach: float,
) -> tuple[_Pairs, np.ndarray]:
    scales = placements.scales[:, None]
    turned = source.points.take(own, axis=0) @ placements.rotations.mT
    points = scales[..., None] * turned + placements.shifts[:, None]
    normals = source.normals.take(own, axis=0) @ placements.rotations.mT
    offsets, facing = (
        target.points.take(images, axis=0) - points,
        target.normals.take(images, axis=0),
    )
    agreement = dot(normals, facing).clip(0, 1)
    # Along the mean of both normals, two points of one arc have no gap (Rusinkiewicz 2019).
    between = unit(normals + facing)
    heights, beside = dot(offsets, between), np.maximum(length(offsets) - target.radius, 0)
    misses = (heights**2 + beside**2) / (reach * scales) ** 2
    weights = agreement / (1 + misses / 4) ** 2 * ~(target.on_rim[images] & (beside > 0))
    return _Pairs(points, between, heights, weights), np.exp(-misses / 2) * agreement**2


def _to_goals(goals: Goals, placements: Placements, share: float) -> _Pairs:
    """A point is three planes."""
    points = placements.move(goals.points)
    gaps = goals.places - points
    weights = share * goals.weights * robust(gaps, goals.reaches * placements.scales[:, None])
    axes = np.tile(np.eye(3), (len(placements), len(goals.points), 1))
    heights = gaps.reshape(len(placements), -1)
    return _Pairs(points.repeat(3, axis=1), axes, heights, weights.repeat(3, axis=1))


def _stepped(placements: Placements, pairs: _Pairs, scaling: bool) -> Placements:
    """One Gauss-Newton step in turn, shift and growth about the centre of the pairs."""
    shares = (pairs.weights + 1e-30) / (pairs.weights + 1e-30).sum(axis=1, keepdims=True)
    centres = np.einsum("hp,hpi->hi", shares, pairs.points)
    arms = pairs.points - centres[:, None]
    radii = np.sqrt(dot(shares, dot(arms, arms)))[:, None] + 1e-12
    arms /= radii[..., None]
    outward = scaling * dot(arms, pairs.normals)[..., None]
    slopes = np.concatenate([np.cross(arms, pairs.normals), pairs.normals, outward], axis=2)
    weighted = (slopes * shares[..., None]).mT
    system = weighted @ slopes + _DAMPING * np.eye(7)
    steps = np.linalg.solve(system, weighted @ pairs.heights[..., None])[..., 0]
    turns = _turns(steps[:, :3] / radii)
    growth = np.exp((steps[:, 6:] / radii).clip(-_MOST_GROWTH, _MOST_GROWTH))
    shifts = growth * np.einsum("hij,hj->hi", turns, placements.shifts - centres)
    scales = growth[:, 0] * placements.scales
    return Placements(turns @ placements.rotations, scales, shifts + centres + steps[:, 3:6])


def _turns(vectors: np.ndarray) -> np.ndarray:
    """(h, 3) axes times angles -> (h, 3, 3), by Rodrigues' formula."""
    crossing = np.cross(np.eye(3), unit(vectors)[:, None])
    angles = length(vectors)[:, None, None]
    return np.eye(3) + np.sin(angles) * crossing + (1 - np.cos(angles)) * (crossing @ crossing)

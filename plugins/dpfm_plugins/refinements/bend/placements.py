"""Rigid placements of the source on the target, from pairs of oriented matches.

Two points with normals fix a similarity. Many are tried at once, and judged by how the surfaces
meet, so a few right matches among each point's first choices are enough.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dpfm_core.toolkit import Arap, Similarity
from dpfm_plugins.refinements.bend.fitting import Fitter
from dpfm_plugins.vectors import dot, length, unit

# Lengths are on shapes of unit area.
_VOTERS, _CHOICES = 64, 3
_CHOICES_APART = 0.1  # a point's next choice lies this far from its earlier ones, or faces away
_SHORTEST_BASE = 0.15  # between two source points; less fixes no direction
_ANGLE_MISFIT = 0.08  # summed squares of the differences of the three cosines in a pair
_SCALES = 0.2, 2.5
_TRIED, _SHORTLIST, _POLISHES = 160, 16, 3
_VARIETY = 0.15  # noise on a pair's summed cosines, so that second choices are tried too
_ROUGH_GAP, _CLOSE_GAP = (
    0.03,
    0.02,
)  # at which surfaces cease to meet, before and after shortlisting
_FACING = 0.002  # squared distance that a unit of the normals' cosine is worth
_FEATURE_SCORE = 0.5  # of the features' cosine, against 1 for meeting
_DAMPING = np.diag([0.003] * 3 + [0.1] * 3 + [0.01])  # of a step's turn, shift and growth
_DISTINCT = 0.08


class Placements(NamedTuple):
    rotations: np.ndarray  # (h, 3, 3)
    scales: np.ndarray  # (h,)
    shifts: np.ndarray  # (h, 3)

    def move(self, points: np.ndarray) -> np.ndarray:  # (n, 3) -> (h, n, 3)
        return self.scales[:, None, None] * (points @ self.rotations.mT) + self.shifts[:, None]


def rigid_placements(fitter: Fitter, count: int) -> list[Similarity]:
    """The best `count` that differ from each other, or as many as there are."""
    if not count or not len((placements := _proposed(fitter)).scales):
        return []
    scores, placements = _improved(fitter, placements, fitter.target.samples, _ROUGH_GAP)
    placements = _best(fitter, placements, scores, max(_SHORTLIST, count))
    for _ in range(_POLISHES):
        scores, placements = _improved(
            fitter, placements, np.arange(len(fitter.target.xyz)), _CLOSE_GAP
        )
    return [
        Similarity(*each) for each in zip(*_best(fitter, placements, scores, count), strict=True)
    ]


def _proposed(fitter: Fitter) -> Placements:
    source, target = fitter.coarse, fitter.target
    left = fitter.similarity[:_VOTERS].copy()
    oriented = np.hstack([target.xyz, _CHOICES_APART / 2**0.5 * target.normals])
    squares, choices = dot(oriented, oriented), []
    for _ in range(_CHOICES):
        choices.append(chosen := left.argmax(axis=1))
        left[
            squares + squares[chosen, None] - 2 * oriented[chosen] @ oriented.T < _CHOICES_APART**2
        ] = -np.inf
    voters, images = np.tile(np.arange(len(left)), _CHOICES), np.concatenate(choices)
    merits = fitter.similarity[voters, images] + 0.1 * np.log(source.weights[voters])
    points, normals = source.points[voters], source.normals[voters]
    goals, facing = target.xyz[images], target.normals[images]

    (before, rise, turn), (after, goal_rise, goal_turn) = (
        _relations(points, normals),
        _relations(goals, facing),
    )
    misfits = (rise - goal_rise) ** 2
    possible = (misfits + misfits.T + (turn - goal_turn) ** 2 < _ANGLE_MISFIT) & (
        before > _SHORTEST_BASE
    )
    a, b = np.nonzero(
        np.triu(possible & (after > _SCALES[0] * before) & (after < _SCALES[1] * before))
    )
    noise = _VARIETY * _noise(len(voters))[a, b]
    tried = np.argsort(-merits[a] - merits[b] - noise)[:_TRIED]
    a, b = a[tried], b[tried]
    new = np.stack([2 * unit(goals[b] - goals[a]), facing[a], facing[b]], axis=2)
    old = np.stack([unit(points[b] - points[a]), normals[a], normals[b]], axis=1)
    rotations, scales = Arap.rotations(new @ old), after[a, b] / before[a, b]
    middles = scales[:, None] * np.einsum("hij,hj->hi", rotations, points[a] + points[b]) / 2
    return Placements(rotations, scales, (goals[a] + goals[b]) / 2 - middles)


@cache
def _noise(count: int) -> np.ndarray:
    return np.random.default_rng(0).gumbel(size=(count, count))


def _relations(points: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, ...]:
    """(n, n) each: distances, the first normal's cosine with the line, and with the second."""
    squares = dot(points, points)
    distances = np.sqrt(np.maximum(squares[:, None] + squares - 2 * points @ points.T, 1e-9))
    rises = (normals @ points.T - dot(normals, points)[:, None]) / distances
    return distances, rises, normals @ normals.T


def _improved(
    fitter: Fitter, placements: Placements, among: np.ndarray, gap: float
) -> tuple[np.ndarray, Placements]:
    """Scores, and the placements after a point-to-plane step towards the target points `among`."""
    source, target = fitter.coarse, fitter.target
    weights, scales = source.weights[:_VOTERS], placements.scales[:, None]
    points = placements.move(source.points[:_VOTERS])  # (h, n, 3)
    normals = source.normals[:_VOTERS] @ placements.rotations.mT
    queries = np.concatenate([points, _FACING * normals, np.ones_like(points[..., :1])], axis=2)
    keys = np.column_stack([target.xyz, target.normals, -dot(target.xyz, target.xyz) / 2])[among]
    keys = np.ascontiguousarray(keys.T)
    images = among[np.array([(each @ keys).argmax(axis=1) for each in queries.astype(np.float32)])]
    offsets, facing = target.xyz.take(images, axis=0) - points, target.normals.take(images, axis=0)
    heights, agreement = dot(offsets, facing), dot(normals, facing).clip(0, 1)
    beside = np.maximum(length(offsets) - 0.7 * np.sqrt(target.mass.sum() / len(among)), 0)
    misses = (heights**2 + beside**2) / (gap * scales) ** 2
    cosines = fitter.similarity[np.arange(len(weights)), images]
    scores = (np.exp(-misses / 2) * agreement**2 + _FEATURE_SCORE * cosines) @ weights

    centres = points.mean(axis=1)
    arms = points - centres[:, None]
    slopes = np.concatenate([np.cross(arms, facing), facing, dot(arms, facing)[..., None]], axis=2)
    weighted = (slopes * (weights * agreement / (1 + misses))[..., None]).mT
    steps = np.linalg.solve(weighted @ slopes + _DAMPING, weighted @ heights[..., None])[..., 0]
    turns, growth = (
        _turns(steps[:, :3]),
        np.exp(steps[:, 6:].clip(-0.2, 0.2)),
    )
    shifts = (
        growth * np.einsum("hij,hj->hi", turns, placements.shifts - centres)
        + centres
        + steps[:, 3:6]
    )
    return scores, Placements(turns @ placements.rotations, (growth * scales)[:, 0], shifts)


def _turns(vectors: np.ndarray) -> np.ndarray:
    """(h, 3) axes times angles -> (h, 3, 3), by Rodrigues' formula."""
    crossing = np.cross(np.eye(3), unit(vectors)[:, None])
    angles = length(vectors)[:, None, None]
    return np.eye(3) + np.sin(angles) * crossing + (1 - np.cos(angles)) * (crossing @ crossing)


def _best(fitter: Fitter, placements: Placements, scores: np.ndarray, count: int) -> Placements:
    points, left = placements.move(fitter.coarse.points[:_VOTERS]), scores.copy()
    points = np.ascontiguousarray(points.transpose(2, 0, 1))  # (3, h, n)
    chosen: list[int] = []
    while len(chosen) < count and np.isfinite(left.max()):
        chosen.append(int(left.argmax()))
        apart = np.sqrt(np.square(points - points[:, chosen[-1], None]).sum(axis=0)).mean(axis=1)
        left[apart <= _DISTINCT * placements.scales] = -np.inf
    return Placements(*(each[chosen] for each in placements))

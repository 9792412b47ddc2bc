"""Rigid placements of the source on the target, from pairs of oriented matches.

Two points with normals fix a similarity. Many are tried at once, and judged by how the surfaces
meet, so a few right matches among each point's first choices are enough.
"""

from functools import cache

import numpy as np

from dpfm_core.fitting.icp import Placements, icp
from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.arrays import dot, unit
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.similarity import Similarity

# Lengths are on shapes of unit area.
_VOTERS, _CHOICES = 64, 3
_CHOICES_APART = 0.1  # a point's next choice lies this far from its earlier ones, or faces away
_SHORTEST_BASE = 0.15  # between two source points; less fixes no direction
_ANGLE_MISFIT = 0.08  # summed squares of the differences of the three cosines in a pair
_SCALES = 0.2, 2.5
_TRIED, _SHORTLIST, _POLISHES = 160, 16, 3
_VARIETY = 0.15  # noise on a pair's summed cosines, so that second choices are tried too
_ROUGH_GAP, _CLOSE_GAP = 0.03, 0.02  # at which surfaces cease to meet, before and on the shortlist
_FEATURE_SCORE = 0.5  # of the features' cosine, against 1 for meeting
_DISTINCT = 0.08


def rigid_placements(
    source: Nodes, targets: tuple[Nodes, Nodes], cosines: np.ndarray, trust: np.ndarray, count: int
) -> list[Similarity]:
    """The best `count` that differ from each other, or as many as there are.

    `targets` are a level and a coarser one; `cosines` (n, n_target) are the features'.
    """
    voters, (target, coarse) = source.first(_VOTERS), targets
    cosines, trust = cosines[:_VOTERS], trust[:_VOTERS]
    if not count or not len(placements := _proposed(voters, target, cosines, trust)):
        return []
    for among, reaches, kept in (
        (coarse, [_ROUGH_GAP], max(_SHORTLIST, count)),
        (target, [_CLOSE_GAP] * _POLISHES, count),
    ):
        placements, images, closeness = icp(voters, among, placements, reaches, trust=trust)
        alike = cosines[np.arange(len(trust)), among.vertices[images]]
        placements = _best(voters, placements, (closeness + _FEATURE_SCORE * alike) @ trust, kept)
    return [placements[at] for at in range(len(placements))]


def _proposed(source: Nodes, target: Nodes, cosines: np.ndarray, trust: np.ndarray) -> Placements:
    left = cosines.copy()
    oriented = np.hstack([target.points, _CHOICES_APART / 2**0.5 * target.normals])
    squares, choices = dot(oriented, oriented), []
    for _ in range(_CHOICES):
        choices.append(chosen := left.argmax(axis=1))
        left[
            squares + squares[chosen, None] - 2 * oriented[chosen] @ oriented.T < _CHOICES_APART**2
        ] = -np.inf
    voters, images = np.tile(np.arange(len(left)), _CHOICES), np.concatenate(choices)
    merits = cosines[voters, images] + 0.1 * np.log(trust[voters])
    points, normals = source.points[voters], source.normals[voters]
    goals, facing = target.points[images], target.normals[images]

    (before, rise, turn), (after, goal_rise, goal_turn) = (
        relations(points, normals),
        relations(goals, facing),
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


def relations(points: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, ...]:
    """(n, n) each: distances, the first normal's cosine with the line, and with the second."""
    squares = dot(points, points)
    distances = np.sqrt(np.maximum(squares[:, None] + squares - 2 * points @ points.T, 1e-9))
    rises = (normals @ points.T - dot(normals, points)[:, None]) / distances
    return distances, rises, normals @ normals.T


def _best(voters: Nodes, placements: Placements, scores: np.ndarray, count: int) -> Placements:
    points, left = placements.move(voters.points), scores.copy()
    points = np.ascontiguousarray(points.transpose(2, 0, 1))  # (3, h, n)
    chosen: list[int] = []
    while len(chosen) < count and np.isfinite(left.max()):
        chosen.append(int(left.argmax()))
        apart = np.sqrt(np.square(points - points[:, chosen[-1], None]).sum(axis=0)).mean(axis=1)
        left[apart <= _DISTINCT * placements.scales] = -np.inf
    return placements.among(chosen)

"""Placements that many point matches agree on, when most of the matches are wrong.

Two right matches keep their distance and the angles of their normals, and share many others that
do (second-order compatibility, Chen et al. 2022).
"""

from typing import NamedTuple

import numpy as np

from dpfm_core.fitting.placements import relations
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.similarity import Similarity, fit_similarity

# Lengths are on a target of unit area.
_SLACK = 0.022  # of a distance: what the spacing of the target's points leaves open
_NEAREST = 0.05  # matches nearer to each other than this see the same patch, and prove nothing
_ANGLE_MISFIT = 0.12  # summed squares of the differences of the three cosines in a pair
_AGREEING = 0.03
_FEWEST = 6
_COLLAPSED = 0.5  # of the scale: matches that crowd onto one point agree with any shrinking


class Consensus(NamedTuple):
    placement: Similarity
    votes: int


def consensuses(
    points: np.ndarray, places: np.ndarray, scale: float, doubt: float, count: int
) -> list[Consensus]:
    """Up to `count`, from (m, 6) positions and normals and their matches.

    The scale may be off by the share `doubt`; with none, the placements keep it.
    """
    (before, rise, turn), (after, place_rise, place_turn) = (
        relations(*np.hsplit(each.astype(np.float32), 2)) for each in (points, places)
    )
    misfits = (rise - place_rise) ** 2
    fits = (np.abs(scale * before - after) < _SLACK + doubt * after) & (after > _NEAREST)
    fits = (fits & (misfits + misfits.T + (turn - place_turn) ** 2 < _ANGLE_MISFIT)).astype(
        np.float32
    )
    shared = fits * (fits @ fits)
    standing, found = shared.sum(axis=1), []
    points, places = points[:, :3], places[:, :3]
    for _ in range(count):
        if not standing[seed := standing.argmax()] > 0:
            break
        weights = shared[seed] * (shared[seed] >= shared[seed].max() / 2)
        standing[weights > 0] = standing[seed] = 0
        for _ in range(3):
            placement = fit_similarity(points, places, weights, None if doubt else scale)
            weights = (length(placement(points) - places) < _AGREEING).astype(float)
            if weights.sum() < _FEWEST or placement.scale < _COLLAPSED * scale:
                break
        else:
            found.append(Consensus(placement, int(weights.sum())))
            standing[weights > 0] = 0
    return found

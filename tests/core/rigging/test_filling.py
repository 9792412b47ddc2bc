"""Weights on a receiver that has surface the giver lacks."""

from dataclasses import replace

import numpy as np
import pytest
from limbs import AROUND, FACES, POINTS, SHIN, limb, overlay
from scipy import sparse

from dpfm_core.rigging.filling import Footing, carried_weights

HAND = POINTS * [0.5, 0.15, 0.5] + [0, 0.3, 0.3]  # beside the thigh


def test_a_hem_does_not_follow_the_hand_that_touches_it():
    """The receiver's thigh flares out, so far that it ends just behind the back of the hand."""
    flare = np.exp(-(((POINTS[:, 1] - 0.45) / 0.2) ** 2)) * (POINTS[:, 2] > 0.05)
    flared = POINTS + np.outer(flare * (0.39 - POINTS[:, 2]), [0, 0, 1])
    count, faces = len(POINTS), np.vstack([FACES, FACES + len(POINTS)])
    both = replace(
        overlay(np.vstack([POINTS, HAND]), np.vstack([flared, HAND]), faces), faces=faces
    )
    given = sparse.csr_array(np.repeat(np.eye(2), count, axis=0))
    footing = Footing.of(both)
    assert (footing.blend @ given).toarray()[:count, 1].max() == pytest.approx(1)  # the nearest
    weights = carried_weights(given, footing).toarray()
    assert weights[:count, 1].max() < 0.05
    assert weights[count:, 1].min() > 0.95


def test_a_gap_is_filled_smoothly_between_its_ends():
    covered = np.abs(POINTS[:, 1] - 1) > 0.49
    footing = Footing.of(replace(overlay(POINTS, POINTS), covered=covered))
    shin = carried_weights(limb().weights, footing).toarray()[:, 2]
    assert np.allclose(shin[covered], SHIN[covered], atol=0.01)
    assert np.allclose(shin, (POINTS[:, 1] - 0.5).clip(0, 1), atol=0.1)
    assert np.array_equal(footing.is_sure, covered)


def test_of_many_joints_four_are_kept_without_a_jump():
    nearness = np.exp(-(((POINTS[:, 1:2] - np.linspace(0, 2, 9)) / 0.6) ** 2))
    given = sparse.csr_array(nearness / nearness.sum(axis=1, keepdims=True))
    weights = carried_weights(given, Footing.of(overlay(POINTS, POINTS))).toarray()
    assert np.allclose(weights.sum(axis=1), 1)
    assert weights.min() >= 0
    assert np.count_nonzero(weights, axis=1).max() == 4
    assert np.abs(weights[AROUND:] - weights[:-AROUND]).max() < 0.12


def test_split_vertices_stay_together_and_a_loose_piece_gets_weights():
    points = np.vstack([POINTS[FACES.ravel()], POINTS[-1] + 0.3 + 0.01 * np.eye(3)])
    soup = overlay(POINTS, points, np.arange(len(points)).reshape(-1, 3))
    shin = carried_weights(limb().weights, Footing.of(soup)).toarray()[:, 2]
    assert np.allclose(shin, np.r_[SHIN[FACES.ravel()], 1, 1, 1], atol=0.02)

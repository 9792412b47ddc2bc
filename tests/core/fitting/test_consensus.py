import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dpfm_core.fitting.consensus import consensuses
from dpfm_core.geometry.arrays import unit


def oriented_points(rng):
    return np.hstack([rng.uniform(-0.3, 0.3, (250, 3)), unit(rng.normal(size=(250, 3)))])


@pytest.mark.parametrize(("scale", "guess", "doubt"), [(0.7, 0.7, 0), (0.5, 0.53, 0.08)])
@pytest.mark.parametrize("seed", range(3))
def test_one_right_match_in_ten_gives_the_placement(seed, scale, guess, doubt):
    rng, turn = np.random.default_rng(seed), Rotation.random(rng=seed)
    points, places = oriented_points(rng), oriented_points(rng)
    true = scale * turn.apply(points[:, :3]) + 0.1
    places[:25] = np.hstack([true + rng.normal(0, 0.004, true.shape), turn.apply(points[:, 3:])])[
        :25
    ]
    best = max(consensuses(points, places, guess, doubt, 3), key=lambda each: each.votes)
    assert 25 <= best.votes < 28
    assert np.abs(best.placement(points[:, :3]) - true).max() < 0.015


def test_random_matches_agree_on_nothing():
    rng = np.random.default_rng(0)
    assert consensuses(oriented_points(rng), oriented_points(rng), 1, 0, 3) == []


def test_matches_that_crowd_onto_a_few_points_propose_no_collapse():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        points, few = (np.c_[rng.random((n, 2)) / 5, np.zeros((n, 3)), np.ones(n)] for n in (60, 3))
        found = consensuses(points, few[rng.integers(3, size=60)], 1.0, 0.08, 3)
        assert all(each.placement.scale > 0.5 for each in found)

"""Changes to the coordinates at each training step."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dpfm_core.config import GeometryConfig
from dpfm_core.data.examples import blob
from dpfm_core.preparation.discretise import discretise
from dpfm_core.training.augment import moved
from dpfm_core.training.config import AugmentConfig


@pytest.fixture(scope="module")
def surface():
    return discretise(blob(1500, cut=True), GeometryConfig(resolution=500)).surface


def best_turn(before, after):
    turn, miss = Rotation.align_vectors(after - after.mean(axis=0), before - before.mean(axis=0))
    return np.degrees(turn.magnitude()), miss / len(before) ** 0.5


@pytest.mark.parametrize("seed", range(4))
def test_a_bend_changes_the_pose_and_nearly_keeps_the_lengths(surface, seed):
    bent = moved(surface, AugmentConfig(bend=0.5), np.random.default_rng(seed))
    before, after = (np.diff(each.xyz[surface.edges], axis=1)[:, 0] for each in (surface, bent))
    lengths = [np.linalg.norm(each, axis=1) for each in (before, after)]
    turns = np.arccos(((before * after).sum(axis=1) / lengths[0] / lengths[1]).clip(-1, 1))
    assert best_turn(surface.xyz, bent.xyz)[1] > 0.01
    assert np.median(abs(np.log(lengths[1] / lengths[0]))) < 0.6 * np.median(turns)
    np.testing.assert_allclose(bent.xyz.mean(axis=0), surface.xyz.mean(axis=0), atol=1e-4)
    np.testing.assert_array_equal(bent.evecs, surface.evecs)


def test_a_turn_about_any_axis_keeps_to_its_limit(surface):
    config, rng = AugmentConfig(rotate="any", rotate_degrees=40), np.random.default_rng(0)
    turns = [best_turn(surface.xyz, moved(surface, config, rng).xyz) for _ in range(30)]
    angles, misses = np.array(turns).T
    assert angles.min() < 10
    assert 30 < angles.max() <= 40
    assert misses.max() < 1e-3

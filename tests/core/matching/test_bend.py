"""The `bend` refinement, with made-up features, so that the truth and the mistake are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dpfm_core import Correspondence, Shape
from dpfm_core.config import GeometryConfig, ModelConfig
from dpfm_core.data.examples import blob, sphere
from dpfm_core.data.partiality import submesh
from dpfm_core.geometry.arrays import length, unit
from dpfm_core.matching.bend import Bend
from dpfm_core.matching.confidence import WARNING_LEVEL, confidence, doubt
from dpfm_core.preparation.clean import clean
from dpfm_core.preparation.discretise import discretise

HALF_TURN = np.array([-1, -1, 1])


def prepared(shape, seed):
    """A surface in a random orientation, and its points in the shape's own coordinates."""
    turn = Rotation.random(rng=seed)
    turned = Shape(turn.apply(shape.vertices), shape.faces)
    made = discretise(turned, GeometryConfig(resolution=600, eigenpairs=8, centre=False))
    return made.surface, turn.inv().apply(made.surface.xyz * clean(turned).scale)


def codes(points):
    """Unit features that are alike within about a third of the shape's radius."""
    phases = points @ np.random.default_rng(0).normal(0, 3, (3, 64))
    return unit(np.hstack([np.cos(phases), np.sin(phases)]))


def matched(source_features, target_features):
    features = [unit(each).astype(np.float32) for each in (source_features, target_features)]
    overlaps = [np.full(len(each), 0.9, np.float32) for each in features]
    return Correspondence((features[0] @ features[1].T).argmax(1), np.eye(4), *features, *overlaps)


def part_of(shape):
    return Shape(*submesh(shape.vertices, shape.faces, shape.vertices @ [1, 0.3, 0.2] > -0.2))


@pytest.mark.parametrize("twin", [HALF_TURN, [1, -1, 1]], ids=["turned", "mirrored"])
@pytest.mark.parametrize("seed", range(2))
def test_a_map_to_a_symmetric_twin_is_undone(twin, seed):
    whole = blob(3000)
    (source, on_source), (target, on_target) = prepared(part_of(whole), seed), prepared(whole, 9)
    match = matched(codes(on_source * twin) + 0.7 * codes(on_source), codes(on_target))
    bent = Bend()(source, target, match)
    assert length(on_target[match.map] - on_source).mean() > 0.7
    assert length(on_target[bent.map] - on_source).mean() < 0.13  # points are 0.17 apart
    assert doubt(bent) is None
    covered = KDTree(on_source).query(on_target)[0] < 0.13
    assert ((bent.target_overlap > 0.5) == covered).mean() > 0.85


def test_places_are_nearer_the_truth_than_any_point():
    (source, on_source), (target, on_target) = prepared(blob(3000), 0), prepared(blob(2500), 1)
    noise = np.random.default_rng(0).normal(0, 0.1, on_source.shape)
    bent = Bend()(source, target, matched(codes(on_source + noise), codes(on_target)))
    to_own = np.linalg.lstsq(target.xyz, on_target)[0]
    nearest = KDTree(on_target).query(on_source)[0]
    assert length(bent.places @ to_own - on_source).mean() < 0.6 * nearest.mean()


def propeller(count):
    ball = sphere(count)
    x, y, z = ball.vertices.T
    return Shape(ball.vertices * (1 + 0.8 * x**2 + x * y * z + 0.4 * z**3)[:, None], ball.faces)


def test_a_true_symmetry_lowers_the_confidence_and_says_why():
    source, on_source = prepared(propeller(3000), 0)
    target, on_target = prepared(propeller(2500), 1)
    either = codes(on_source) + codes(on_source * HALF_TURN)
    bent = Bend()(source, target, matched(either, codes(on_target)))
    assert confidence(source, target, replace(bent, tie=0.0), ModelConfig())[0] > 0.9
    assert confidence(source, target, bent, ModelConfig())[0] < WARNING_LEVEL
    assert "another placement" in doubt(bent)


def test_features_that_say_nothing_still_give_a_valid_map():
    source, target = prepared(blob(800), 0)[0], prepared(sphere(800), 1)[0]
    bent = Bend()(source, target, matched(np.ones((600, 4)), np.ones((600, 4))))
    assert np.isfinite(bent.places).all()
    assert 0 <= bent.map.min() <= bent.map.max() < 600

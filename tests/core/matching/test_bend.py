"""The `bend` refinement, with made-up features, so that the truth and the mistake are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import Delaunay, KDTree
from scipy.spatial.transform import Rotation

from dpfm_core import Correspondence, Shape
from dpfm_core.config import GeometryConfig, ModelConfig
from dpfm_core.data.examples import blob, sphere
from dpfm_core.data.partiality import submesh
from dpfm_core.fitting.starts import Start
from dpfm_core.geometry.arrays import length, unit
from dpfm_core.geometry.similarity import fit_similarity
from dpfm_core.matching.bend import Bend
from dpfm_core.matching.confidence import WARNING_LEVEL, calibrated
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
    assert bent.tie < 0.5
    covered = KDTree(on_source).query(on_target)[0] < 0.13
    assert ((bent.target_overlap > 0.5) == covered).mean() > 0.85


def test_places_are_nearer_the_truth_than_any_point():
    (source, on_source), (target, on_target) = prepared(blob(3000), 0), prepared(blob(2500), 1)
    noise = np.random.default_rng(0).normal(0, 0.1, on_source.shape)
    bent = Bend()(source, target, matched(codes(on_source + noise), codes(on_target)))
    to_own = np.linalg.lstsq(target.xyz, on_target)[0]
    nearest = KDTree(on_target).query(on_source)[0]
    assert length(bent.places @ to_own - on_source).mean() < 0.6 * nearest.mean()


def test_where_nothing_bends_the_surface_overrules_features_that_have_slid():
    (source, on_source), (target, on_target) = prepared(blob(3000), 0), prepared(blob(2500), 9)
    slid = Rotation.from_rotvec([0, 0, 0.2]).apply(on_source)
    match = matched(codes(slid), codes(on_target))
    before, after = (
        length(on_target[each.map] - on_source).mean()
        for each in (match, Bend()(source, target, match))
    )
    assert after < 0.85 * before


def sheet(span):
    """2 wide and all but flat, so no placement leaves a gap. Its slight dome has an outside."""
    flat = np.mgrid[-span / 2 : span / 2 : 12j * span, -1:1:24j].reshape(2, -1).T
    points = np.column_stack([flat, -0.003 * (flat**2).sum(axis=1)])
    return Shape(points, Delaunay(flat).simplices.astype(np.int64))


def test_a_place_that_needs_no_stretching_beats_one_with_better_features():
    (source, on_source), (target, on_target) = prepared(sheet(2), 0), prepared(sheet(6), 9)
    true, stretched = np.add(on_source, [1.9, 0, 0]), on_source * [1.4, 0.7, 1] - [1.2, 0, 0]
    match = matched(codes(stretched) + 0.74 * codes(true), codes(on_target))
    bent = Bend()(source, target, match)
    assert length(on_target[match.map] - true).mean() > 2
    assert length(on_target[bent.map] - true).mean() < 0.15  # points are 0.14 apart
    assert bent.tie < 0.5


def test_a_placement_that_lies_face_down_loses_despite_better_features():
    (source, on_source), (target, on_target) = prepared(sheet(3), 0), prepared(sheet(3), 9)
    match = matched(codes(on_source * [1, -1, 1]) + 0.7 * codes(on_source), codes(on_target))
    face_down = fit_similarity(source.xyz, target.xyz[match.map], source.mass)
    bent = Bend()(source, target, replace(match, starts=(Start(face_down),)))
    assert length(on_target[match.map] - on_source).mean() > 0.7
    assert length(on_target[bent.map] - on_source).mean() < 0.15


def propeller(count):
    ball = sphere(count)
    x, y, z = ball.vertices.T
    return Shape(ball.vertices * (1 + 0.8 * x**2 + x * y * z + 0.4 * z**3)[:, None], ball.faces)


def test_a_true_symmetry_lowers_the_confidence_and_says_why():
    source, on_source = prepared(propeller(3000), 0)
    target, on_target = prepared(propeller(2500), 1)
    either = codes(on_source) + codes(on_source * HALF_TURN)
    bent = Bend()(source, target, matched(either, codes(on_target)))
    assert calibrated(source, target, replace(bent, tie=0.0), ModelConfig())[0] > 0.9
    assert calibrated(source, target, bent, ModelConfig())[0] < WARNING_LEVEL
    assert "another placement" in calibrated(source, target, bent, ModelConfig()).doubt


def test_features_that_say_nothing_still_give_a_valid_map():
    source, target = prepared(blob(800), 0)[0], prepared(sphere(800), 1)[0]
    bent = Bend()(source, target, matched(np.ones((600, 4)), np.ones((600, 4))))
    assert np.isfinite(bent.places).all()
    assert 0 <= bent.map.min() <= bent.map.max() < 600

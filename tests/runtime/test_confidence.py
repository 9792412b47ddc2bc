import numpy as np
import pytest
from scipy.special import expit, logit

from dpfm_core import Correspondence, Shape
from dpfm_core.config import GeometryConfig, ModelConfig
from dpfm_core.data.examples import sphere
from dpfm_core.geometry.arrays import unit
from dpfm_core.matching.confidence import WARNING_LEVEL, calibrated
from dpfm_core.matching.cues import cues
from dpfm_core.preparation.discretise import discretise
from dpfm_core.toolkit import nearest, submesh
from dpfm_runtime import Matcher
from dpfm_runtime.demo import demo_pair

_, BODY, _, PARTS = demo_pair()
SURFACE = discretise(BODY, GeometryConfig(resolution=200)).surface


def identity(features):
    overlaps = np.full(200, 0.9), np.full(200, 0.5)
    return Correspondence(np.arange(200), np.eye(20), features, features, *overlaps)


def test_each_doubtful_level_shifts_the_confidence_by_its_closed_form():
    plain, by_similarity, by_overlap = (
        logit(calibrated(SURFACE, SURFACE, identity(unit(SURFACE.xyz)), ModelConfig(**levels))[0])
        for levels in ({}, {"doubtful_similarity": 0.8}, {"doubtful_overlap": 0.8})
    )
    assert plain == pytest.approx(10 * (1 - 0.6), abs=0.1)
    assert by_similarity - plain == pytest.approx(5 * (1 - 0.8), abs=1e-3)
    assert by_overlap - plain == pytest.approx(20 * (0.9 * 0.5 - 0.8), abs=1e-3)


def test_a_calibration_is_a_logistic_model_of_the_cues():
    weights = {
        "pair": {"overlap": 2},
        "pair_bias": -1,
        "point": {"similarity": 3},
        "point_bias": -2,
    }
    model = ModelConfig(calibration=weights | {"carry": 0.5})
    pair, points, *_ = calibrated(SURFACE, SURFACE, identity(unit(SURFACE.xyz)), model)
    assert pair == pytest.approx(expit(2 * 0.45 - 1))
    np.testing.assert_allclose(points, expit(3 - 2 + 0.5 * (2 * 0.45 - 1)), atol=1e-5)


def test_features_that_fit_everywhere_are_told_from_those_that_fit_once():
    distinct, alike = (
        cues(SURFACE, SURFACE, identity(features)) for features in (np.eye(200), np.ones((200, 1)))
    )
    for name in ("forward", "backward"):
        assert distinct[name].pair == pytest.approx(0, abs=0.03)
        assert alike[name].pair < np.log(0.15)


@pytest.mark.parametrize("model", ["human", "general"])
def test_one_lost_limb_is_doubted_and_the_rest_is_not(model, monkeypatch):
    matcher = Matcher(model, cache=False, refinements=[])
    pipeline = matcher._pipeline
    made = pipeline.discretise(BODY)
    parts = np.empty(len(made.surface.xyz), PARTS.dtype)
    parts[made.neighbours[made.from_user, 0]] = PARTS

    def lose_an_arm(source, target, match):
        lost, leg = np.isin(parts, ["left arm", "left hand"]), np.flatnonzero(parts == "right leg")
        match.map[lost] = np.resize(leg, lost.sum())
        return match

    monkeypatch.setattr(pipeline, "_refinements", [("lose", lose_an_arm)])
    doubted = matcher.match(BODY, BODY).vertex_confidence < WARNING_LEVEL
    assert doubted[np.isin(PARTS, ["left arm", "left hand"])].mean() > 0.8
    assert doubted[np.isin(PARTS, ["right arm", "left leg", "head"])].mean() < 0.05


def test_a_part_keeps_its_distances_up_to_its_scale_and_is_marked_for_its_size():
    ball = sphere(3000)
    cap = Shape(*submesh(ball.vertices, ball.faces, ball.vertices[:, 2] > 0.5))
    geometry = GeometryConfig(resolution=600, eigenpairs=4, centre=False)
    source, target = (discretise(each, geometry).surface for each in (cap, ball))
    features, present = (unit(source.xyz), unit(target.xyz)), np.ones(600)
    signs = cues(
        source, target, Correspondence(nearest(*features), np.eye(4), *features, present, present)
    )
    assert signs["isometry"].pair > 0.8
    assert signs["size"].pair == pytest.approx(np.log(0.5), abs=0.1)  # a quarter of the area

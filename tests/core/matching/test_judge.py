"""Two opinions, the evidence, and the verdict of the built-in judge."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from dpfm_core import Correspondence
from dpfm_core.geometry.arrays import unit
from dpfm_core.matching import judge
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.matching.evidence import POINT_SIGNS, evidence
from dpfm_core.matching.judge import UNRELATED
from dpfm_core.matching.opinions import pooled
from dpfm_core.plugin.protocols import Verdict
from dpfm_runtime import Matcher, models
from dpfm_runtime.demo import animal_pair, demo_pair


def test_pooled_cosines_are_the_weighted_mean():
    rng = np.random.default_rng(0)
    features = unit(rng.normal(size=(4, 30, 8)))
    first, second = (
        Correspondence((a @ b.T).argmax(1), np.eye(2), a, b, *rng.random((2, 30)))
        for a, b in (features[:2], features[2:])
    )
    both = pooled(first, second, 0.7)
    mean = 0.3 * features[0] @ features[1].T + 0.7 * features[2] @ features[3].T
    np.testing.assert_allclose(both.source_features @ both.target_features.T, mean, atol=1e-6)
    np.testing.assert_array_equal(both.map, mean.argmax(1))


def test_the_evidence_shows_where_opinions_differ_and_where_two_parts_share_a_place():
    steps = models.pipeline("general")
    animal = steps.prepare(animal_pair()[1])
    surface = animal.surface()
    match, own = steps.from_head((animal, animal)), np.arange(len(surface.mass))
    along = surface.xyz[:, np.ptp(surface.xyz, axis=0).argmax()]
    order = np.argsort(along)
    folded = own.copy()
    folded[order[:200]] = order[-200:]
    found = evidence(surface, surface, replace(match, map=folded, opinions=(own, folded)))
    signs = dict(zip(POINT_SIGNS, found.points.T, strict=True))
    middle = order[350:650]
    assert np.median(signs["dispute"][order[:150]]) > np.median(signs["dispute"][middle]) + 2
    crowded = np.median(signs["crowding"][order[-150:]]) - np.median(signs["crowding"][middle])
    assert crowded == pytest.approx(np.log(2), abs=0.25)
    assert np.isnan(signs["strain"]).all()


def test_unrelated_shapes_are_called_that_and_related_ones_are_trusted():
    matcher, (part, animal, _), body = Matcher(), animal_pair(), demo_pair()[1]
    wrong, right = matcher.match(body, animal), matcher.match(part, animal)
    assert wrong.confidence < WARNING_LEVEL < right.confidence
    assert (wrong.doubt, right.doubt) == (UNRELATED, None)
    assert not wrong.mirrored


@pytest.mark.parametrize("together", [True, False], ids=["a limb", "scattered"])
def test_a_lost_piece_is_warned_of_though_the_rest_is_right(together, monkeypatch):
    steps = models.pipeline("general")
    animal = steps.prepare(animal_pair()[1])
    surface = animal.surface()
    along = surface.xyz[:, np.ptp(surface.xyz, axis=0).argmax()]
    points = np.full(len(along), 5.0)
    points[np.argsort(along)[slice(120) if together else slice(None, None, 12)]] = -5
    monkeypatch.setattr(judge, "logits", lambda *_: judge.Logits(points, 3, 3))
    verdict = judge.judged(surface, surface, steps.from_head((animal, animal)))
    assert verdict.confidence > 0.9
    assert ("such as a limb" in verdict.doubt) if together else verdict.doubt is None


@pytest.mark.parametrize("gain", [0.05, 0])
@pytest.mark.parametrize(
    ("lead", "shared", "outcome"),
    [(5, 1, "mirrored"), (5, 0.6, "plain"), (1.5, 1, "hinted"), (0.5, 1, "plain")],
)
def test_only_a_clear_lead_on_a_whole_shape_decides_for_the_mirror_image(
    lead, shared, outcome, gain
):
    def match(logit, cosine):
        overlap = np.full(4, shared)
        found = Correspondence(
            np.arange(4), np.eye(2), cosine * np.eye(4), np.eye(4), overlap, overlap
        )
        return replace(found, verdict=Verdict(0.9, overlap, None, logit))

    surface, plain, mirrored = (
        SimpleNamespace(mass=np.ones(4)),
        match(1, 0.8),
        match(1 + lead, 0.8 + gain),
    )
    if outcome == "mirrored" and not gain:  # the features must agree more too
        outcome = "hinted"
    chosen = judge.better_side(surface, surface, plain, mirrored)
    assert (chosen is mirrored) == (outcome == "mirrored")
    assert (chosen.verdict.doubt is not None) == (outcome == "hinted")

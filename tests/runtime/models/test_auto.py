import json

import numpy as np
import pytest

from dpfm_core.data.datasets import open_dataset
from dpfm_core.evaluation.metrics import geodesic_errors
from dpfm_runtime import Match, Matcher, models
from dpfm_runtime.demo import animal_pair, demo_pair
from dpfm_runtime.matcher import recipe_of
from dpfm_runtime.models import auto


@pytest.fixture(scope="module")
def matcher():
    return Matcher()


@pytest.mark.parametrize(("pair", "model"), [(demo_pair, "human"), (animal_pair, "general")])
def test_auto_asks_human_only_about_people(matcher, pair, model, tmp_path):
    source, target, truth, *_ = pair()
    match = matcher.match(source, target)
    alone = Matcher("general").match(source, target)
    assert np.array_equal(match.map, alone.map) == (model == "general")
    assert geodesic_errors(target, match.map, truth.map).mean() < 4
    assert match.confidence > 0.5
    match.save(tmp_path / "match.npz")
    assert match.model == Match.load(tmp_path / "match.npz", source, target).model == model


@pytest.mark.parametrize(
    ("logits", "boundaries", "people"),
    [
        ([-4, 5], [3, 0], True),  # a lone hand, and a body
        ([3, -4], [3, 0], False),  # a centaur's chest, and the centaur
        ([5, -3], [1.5, 1.4], True),  # two parts of people
        ([1, 1], [0, 0], False),
    ],
)
def test_the_more_complete_shape_has_the_last_word(logits, boundaries, people):
    for order in (1, -1):
        assert auto.are_people(np.array(logits)[::order], np.array(boundaries)[::order]) == people


def test_auto_is_the_default_and_its_results_are_not_taken_for_another_models(matcher):
    assert recipe_of(Matcher("auto")) == recipe_of(matcher) != recipe_of(Matcher("general"))


def test_the_probe_and_the_preparation_belong_to_the_shipped_models(matcher):
    probe = json.loads(auto.PROBE.read_text())
    assert probe["general"] == models.fingerprint(models.locate("general"))
    general, human = (models.pipeline(name).config for name in ("general", "human"))
    assert general.geometry.model_copy(update={"patches": False}) == human.geometry


def test_a_cat_is_matched_with_no_model_named(matcher, shared):
    dataset = open_dataset(shared / "data/cat")
    (pair,) = dataset.pairs()
    match = matcher.match(*map(dataset.shape, pair))
    assert geodesic_errors(match.target, match.map, dataset.truth(*pair).map).mean() < 3

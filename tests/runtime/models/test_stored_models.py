"""The committed checkpoints are format version 1, and must keep opening and matching as they do."""

from pathlib import Path

import pytest

from dpfm_core.data.datasets import open_dataset
from dpfm_core.evaluation.metrics import geodesic_errors
from dpfm_runtime import Matcher

MODELS = Path(__file__).parents[3] / "benchmarks/models"


@pytest.mark.parametrize("name", ["shrec16_cuts", "shrec16_holes"])
def test_the_shrec_models_match_the_cat(shared, name):
    dataset = open_dataset(shared / "data/cat")
    (pair,) = dataset.pairs()
    match = Matcher(MODELS / f"{name}.pt").match(*map(dataset.shape, pair))
    assert geodesic_errors(match.target, match.map, dataset.truth(*pair).map).mean() < 3


def test_the_partialsmal_model_matches_a_training_pair(unpacked):
    dataset = open_dataset(unpacked("partialsmal") / "train")
    pair = dataset.pairs()[0]
    match = Matcher(MODELS / "partialsmal.pt").match(*map(dataset.shape, pair))
    assert geodesic_errors(match.target, match.map, dataset.truth(*pair).map).mean() < 6

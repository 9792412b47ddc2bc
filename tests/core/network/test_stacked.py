import pytest
import torch

from dpfm_core import DpfmError
from dpfm_core.data.examples import blob
from dpfm_core.network.checkpoint import load_model
from dpfm_core.network.stacked import predict_stacked
from dpfm_core.preparation.discretise import discretise
from dpfm_core.training.api import checkpoint_of


@pytest.fixture(scope="module")
def model():
    return load_model(checkpoint_of("human"))


def surfaces(model, *resolutions):
    configs = (model.config.geometry.model_copy(update={"resolution": n}) for n in resolutions)
    return [discretise(blob(500, 0.1 * i), each).surface for i, each in enumerate(configs)]


def test_a_batch_gives_each_pairs_own_prediction(model):
    a, b, c = surfaces(model, 200, 200, 200)
    pairs = [(a, b), (c, a)]
    for pair, stacked in zip(pairs, predict_stacked(model, pairs), strict=True):
        alone = model(*pair)
        for found, expected in (
            (stacked.fmap, alone.fmap),
            (stacked.source.refined, alone.source.refined),
            (stacked.target.overlap_logits, alone.target.overlap_logits),
        ):
            torch.testing.assert_close(found, expected, atol=2e-3, rtol=2e-3)


def test_surfaces_of_different_sizes_are_refused(model):
    a, b = surfaces(model, 200, 210)
    with pytest.raises(DpfmError, match="set `stack` to false"):
        predict_stacked(model, [(a, b), (b, a)])

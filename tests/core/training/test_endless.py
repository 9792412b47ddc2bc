"""Training on a stream of pairs, and the local level that is trained before it."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

from dpfm_core import DpfmError, hookimpl, register, train
from dpfm_core.config import ModelConfig
from dpfm_core.data.examples import blob
from dpfm_core.network.checkpoint import load_model
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.registry import registry
from dpfm_core.preparation.discretise import discretise
from dpfm_core.toolkit import AnchoredShape
from dpfm_core.training.local_level import train_local_level

MODEL = {
    "geometry": {"resolution": 100, "eigenpairs": 12, "patches": True},
    "local": {"name": "harmonics", "channels": 6, "width": 32},
    "extractor": {"name": "diffusionnet", "width": 16, "blocks": 1, "local": True},
    "features": 16,
    "refiner": {"width": 16, "feedback": True},
    "fmap": {"size": 4},
}
TINY = {
    "data": {"name": "twists"},
    "model": MODEL,
    "losses": {"nce": 1},
    "validation": {"pairs": 1},
    "batch": 2,
    "steps": 4,
    "workers": 0,
}
MADE = []


@dataclass(frozen=True)
class Twists:
    shape_options = ()

    def round(self, number):
        return [(f"{3 * number + a}", f"{3 * number + b}") for a, b in [(0, 1), (1, 2), (2, 0)]]

    def pairs(self):
        return self.round(0)

    def anchored_shape(self, name):
        MADE.append(int(name))
        shape = blob(200, int(name) % 11 / 20)
        if name == "4":  # a generator's rare failure
            shape = replace(shape, vertices=0 * shape.vertices)
        return AnchoredShape(shape, np.arange(200), np.arange(200))

    def shape(self, name):
        return self.anchored_shape(name).shape

    def truth(self, source, target):
        return self.anchored_shape(source).truth(self.anchored_shape(target))

    @staticmethod
    @hookimpl
    def dpfm_datasets():
        return {"twists": Twists}


@pytest.fixture(autouse=True)
def twists():
    register(Twists)
    yield
    registry.unregister("Twists")


def weights(folder):
    return torch.load(folder / "last.pt", weights_only=True)["weights"]


def test_a_stream_draws_new_shapes_and_resumes_where_it_stopped(tmp_path):
    constant = {"optimiser.schedule": "halving", "steps": 6}
    train(output=tmp_path / "whole", config=TINY, overrides=constant)
    assert set(range(12)) <= set(MADE)

    class Stop(Exception):
        pass

    def stopping(self, number):
        if number == 2:
            raise Stop
        return rounds(self, number)

    rounds = Twists.round
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stop):
        patch.setattr(Twists, "round", stopping)
        train(output=tmp_path / "parts", config=TINY, overrides=constant | {"save_every": 1})
    train(output=tmp_path / "parts", config=TINY, overrides=constant | {"workers": 1})
    torch.testing.assert_close(weights(tmp_path / "parts"), weights(tmp_path / "whole"))


def test_the_local_level_learns_to_find_a_place_again_in_another_scan():
    torch.manual_seed(0)
    model = Dpfm(ModelConfig.model_validate(MODEL))
    losses = list(train_local_level(model, [blob(600, 0.5)], steps=30, seed=0))
    assert np.mean(losses[-5:]) < np.mean(losses[:3]) - 0.5


def test_new_parts_start_as_no_change_to_the_weights_that_they_are_added_to(tmp_path):
    plain = {"model.local": None, "model.extractor.local": False, "model.refiner.feedback": False}
    first = train(output=tmp_path / "plain", config=TINY, overrides=plain).checkpoint
    grown = {"init": str(first), "init_strict": False, "steps": 0}
    second = train(output=tmp_path / "grown", config=TINY, overrides=grown).checkpoint
    models = [load_model(each).eval() for each in (first, second)]
    assert [each.local is None for each in models] == [True, False]
    pair = [discretise(blob(200, pose), models[1].config.geometry).surface for pose in (0, 0.3)]
    torch.testing.assert_close(*(each(*pair).source.refined for each in models))


def test_local_steps_without_a_local_level_are_refused(tmp_path):
    none = {"model.local": None, "model.extractor.local": False, "local_steps": 2}
    with pytest.raises(DpfmError, match=r"set model\.local"):
        train(output=tmp_path, config=TINY, overrides=none)

"""What the network sees in training is what it sees when matching."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from dpfm_core import Shape
from dpfm_core.data.examples import blob
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.protocols import Truth
from dpfm_core.preparation.discretise import discretise, pair_scales
from dpfm_core.training import examples
from dpfm_core.training.config import merged, presets, read_settings, train_config
from dpfm_core.training.views import Views, surface_inputs

STILL = {"versions": 1, "swap": False, "mirror": False}
UNMOVED = STILL | {"rotate": "none", "scale": 0, "jitter": 0}


class TwoSizes:
    reads = 0

    def shape(self, name):
        shape = blob(300, 0.1)
        return Shape(shape.vertices * (0.4 if name == "small" else 1), shape.faces)

    def truth(self, source, target):
        self.reads += 1
        return Truth(np.arange(300), np.ones(300, bool), np.ones(300, bool))


def setup(preset, augment, folder, dataset, plugin=None):
    changes = {"data": "unread", "augment": augment}
    config = train_config(merged(read_settings(preset), changes), preset)
    model = Dpfm(config.model)
    model.plugin = plugin or model.plugin
    views = Views(dataset, config, folder, surface_inputs(model))
    return model, examples.Examples(dataset, [("small", "large")], views, config, model.tensor)


def when_matching(model):
    made = [discretise(TwoSizes().shape(n), model.config.geometry) for n in ("small", "large")]
    scales = pair_scales(model.config.geometry, *(each.scale for each in made))
    return [each.at_scale(scale) for each, scale in zip(made, scales, strict=True)]


@pytest.mark.parametrize("preset", presets())
def test_every_preset_trains_on_the_inputs_of_inference(preset, tmp_path):
    model, unmoved = setup(preset, UNMOVED, tmp_path, TwoSizes())
    _, moved = setup(preset, STILL, tmp_path, TwoSizes())
    plain, augmented = (each.draw(0, thin=False) for each in (unmoved, moved))
    for side, expected in zip(("source", "target"), when_matching(model), strict=True):
        inputs = model.extractor_inputs(expected)
        torch.testing.assert_close(model.extractor_inputs(getattr(plain, side)), inputs)
        for name in {"grad_x", "grad_y", "descriptors", "mass", "evals", "evecs"} & inputs.keys():
            found = getattr(getattr(augmented, side), name)
            np.testing.assert_array_equal(found, getattr(expected, name), name)


def test_augmentation_spares_what_a_plugin_reads_for_its_own_inputs(tmp_path):
    @dataclass
    class Reader:
        def inputs(self, surface):
            return {"own": surface.descriptors}

    model, moved = setup("paper", STILL, tmp_path, TwoSizes(), Reader())
    found = moved.draw(0, thin=False).source.descriptors
    np.testing.assert_array_equal(found, when_matching(model)[0].descriptors)


@pytest.mark.parametrize(("budget", "reads"), [(4800, 1), (4799, 3)])
def test_maps_are_held_only_within_a_budget_of_bytes(tmp_path, monkeypatch, budget, reads):
    monkeypatch.setattr(examples, "_MAP_BYTES", budget)
    dataset = TwoSizes()
    _, drawn = setup("paper", UNMOVED, tmp_path, dataset)
    for number in range(3):
        drawn.draw(number, thin=False)
    assert dataset.reads == reads

import numpy as np
import pytest
import torch

from dpfm_core import hookimpl, register
from dpfm_core.config import Choice
from dpfm_core.plugin.registry import registry
from dpfm_core.training.api import checkpoint_of
from dpfm_runtime import Matcher
from dpfm_runtime.demo import demo_pair
from dpfm_runtime.matcher import pipeline_of
from dpfm_runtime.reports.masks import pair_masks


class Gap:
    def __call__(self, source_evals, target_evals):
        return torch.abs(source_evals[:, None] - target_evals[None])  # refuses NumPy arrays


class Plugin:
    @hookimpl
    def dpfm_masks(self):
        return {"gap": Gap}


@pytest.fixture(scope="module")
def spectra():
    """What the network itself hands its mask for the demo pair."""
    matcher, seen = Matcher(checkpoint_of("human")), []
    head = pipeline_of(matcher).backend.model.head
    head.mask = lambda *both: seen.append(both) or Gap()(*both)
    matcher.match(*demo_pair()[:2])
    return seen[0]


@pytest.mark.parametrize("mask", [Choice(name="resolvent", gamma=1.0), Choice(name="gap")])
def test_the_drawn_mask_is_the_one_the_network_uses(spectra, mask):
    matcher = Matcher("human")
    pipeline, pair = pipeline_of(matcher), [matcher.prepare(each) for each in demo_pair()[:2]]
    settings = pipeline.config.fmap.model_copy(update={"mask": mask})
    pipeline.config = pipeline.config.model_copy(update={"fmap": settings})
    register(Plugin, "gap")
    try:
        drawn = pair_masks(pipeline, *pair)[f"{mask.name} mask (the model's)"]
        expected = registry.create("mask", mask)(*spectra).numpy()
    finally:
        registry.unregister("gap")
    np.testing.assert_allclose(drawn, expected, atol=2e-3 * expected.max())

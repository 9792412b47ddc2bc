import numpy as np
import pytest
import torch

from dpfm_core import Truth, hookimpl, register
from dpfm_core.config import Choice
from dpfm_core.plugin.registry import registry
from dpfm_core.training.api import checkpoint_of
from dpfm_runtime import Matcher
from dpfm_runtime.demo import demo_pair
from dpfm_runtime.reports.masks import pair_masks, true_fmap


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
    head = matcher._pipeline.backend.model.head
    head.mask = lambda *both: seen.append(both) or Gap()(*both)
    matcher.match(*demo_pair()[:2])
    return seen[0]


def test_the_true_map_is_the_identity_on_one_shape_and_what_the_network_aims_at():
    matcher, (scan, body, truth, _) = Matcher("human"), demo_pair()
    scan, body = matcher.prepare(scan), matcher.prepare(body)
    every = np.arange(len(body.shape.vertices))
    own = true_fmap(body, body, Truth(every, every >= 0, every >= 0), 20)
    np.testing.assert_allclose(own, np.eye(len(own)), atol=0.02)
    true, found = true_fmap(scan, body, truth, 20), matcher.match(scan, body).fmap
    assert np.corrcoef(true.ravel(), found.ravel())[0, 1] > 0.7


@pytest.mark.parametrize("mask", [Choice(name="resolvent", gamma=1.0), Choice(name="gap")])
def test_the_drawn_mask_is_the_one_the_network_uses(spectra, mask):
    matcher = Matcher("human")
    pipeline, pair = matcher._pipeline, [matcher.prepare(each) for each in demo_pair()[:2]]
    settings = pipeline.config.fmap.model_copy(update={"mask": mask})
    pipeline.config = pipeline.config.model_copy(update={"fmap": settings})
    register(Plugin, "gap")
    try:
        drawn = pair_masks(pipeline, *pair)[f"{mask.name} mask (the model's)"]
        expected = registry.create("mask", mask)(*spectra).numpy()
    finally:
        registry.unregister("gap")
    np.testing.assert_allclose(drawn, expected, atol=2e-3 * expected.max())

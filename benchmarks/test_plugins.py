"""Every installed mask and extractor, third-party ones included, with its default options."""

import pytest
import torch

from dpfm_core.config import Choice, ModelConfig
from dpfm_core.data.examples import waves
from dpfm_core.network.fmap import solve_fmap
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.registry import registry
from dpfm_core.preparation.discretise import discretise

GROUP = "plugins, in PyTorch"


def names(kind):
    return [entry.name for entry in registry.entries(kind)]


@pytest.fixture(scope="module")
def surfaces(pair):
    return [discretise(shape, ModelConfig().geometry).surface for shape in pair]


@pytest.mark.parametrize("name", names("mask"))
def test_mask_and_solve(measure, surfaces, name):
    mask = registry.create("mask", Choice(name=name))
    evals = [torch.as_tensor(surface.evals[:50]) for surface in surfaces]
    coefficients = torch.randn(2, 50, 128, generator=torch.Generator().manual_seed(0))
    assert measure(GROUP, lambda: solve_fmap(*coefficients, mask(*evals))).isfinite().all()


@pytest.mark.parametrize("name", names("extractor"))
def test_extractor(measure, pair, name):
    model = Dpfm(ModelConfig(extractor=Choice(name=name))).eval()
    data = waves(pair[1], model.config.vertex_data)
    surface = discretise(pair[1], model.config.geometry, vertex_data=data).surface
    with torch.no_grad():
        assert measure(GROUP, lambda: model.extract(surface)).isfinite().all()

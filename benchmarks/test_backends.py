"""Eager PyTorch against onnxruntime, and the arithmetic rate of each."""

import numpy as np
import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from dpfm_core.training.api import checkpoint_of
from dpfm_runtime.models import pipeline
from dpfm_runtime.threads import core_count

GROUP = "back ends"


@pytest.fixture(scope="module", params=["human", "paper"])
def backends(request, pair):
    if request.param == "human":
        models = checkpoint_of("human"), "human"
    else:
        models = map(request.getfixturevalue, ("paper_checkpoint", "paper_bundle"))
    eager, exported = (pipeline(model, core_count()) for model in models)
    surfaces = [eager.discretise(shape).surface for shape in pair]
    return {"pytorch": eager.backend, "onnxruntime": exported.backend}, surfaces


def gigaflops(work):
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        work()
    return counter.get_total_flops() / 1e9


@pytest.mark.parametrize("name", ["pytorch", "onnxruntime"])
def test_extractor(measure, backends, name):
    each, (_, target) = backends
    count = gigaflops(lambda: each["pytorch"].encode(target))
    assert measure(GROUP, lambda: each[name].encode(target), 10, gigaflops=count)


@pytest.mark.parametrize("name", ["pytorch", "onnxruntime"])
def test_head(measure, backends, name):
    each, surfaces = backends
    eager, own = (list(map(each[key].encode, surfaces)) for key in ("pytorch", name))
    count = gigaflops(lambda: each["pytorch"].head(*eager))
    assert np.isfinite(
        measure(GROUP, lambda: each[name].head(*own), 10, gigaflops=count).fmap
    ).all()


def test_matrix_multiply(measure):
    matrix = torch.ones(1536, 1536)
    assert measure(GROUP, lambda: matrix @ matrix, 10, gigaflops=2 * 1536**3 / 1e9)[0, 0] == 1536

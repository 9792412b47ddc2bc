"""The built-in model on each GPU device, beside the same machine's CPU.

Every call returns arrays on the host, so the times include waiting for the GPU.
"""

from importlib.util import find_spec

import numpy as np
import pytest

from dpfm_core.config import GeometryConfig
from dpfm_core.data.examples import blob
from dpfm_core.gpu.driver import DeviceError, find_gpu
from dpfm_runtime import Matcher
from dpfm_runtime.backends import devices
from dpfm_runtime.backends.sessions import installed_version

pytestmark = pytest.mark.gpu


@pytest.fixture(scope="module", params=devices.NAMES)
def device(request):
    try:
        find_gpu()
    except DeviceError as error:
        pytest.skip(str(error))
    installed = {"cuda": installed_version("onnxruntime-gpu"), "tensorrt": find_spec("tensorrt")}
    if not installed.get(request.param, True):
        pytest.skip(f"the packages for {request.param} are not installed")
    return request.param


@pytest.fixture(scope="module")
def arrays():
    return [(each.vertices, each.faces) for each in (blob(7000, 0.3, cut=True), blob(7000))]


@pytest.fixture(scope="module")
def warm_matcher(device, arrays):
    matcher = Matcher(device=device, cache=False)
    matcher.match(*arrays)
    return matcher


@pytest.mark.benchmark(group="devices: arrays to point map")
def test_cold_match(benchmark, warm_matcher, arrays):
    benchmark.extra_info["gpu"] = str(find_gpu())
    assert len(benchmark(warm_matcher.match, *arrays).map) == len(arrays[0][0])


@pytest.mark.benchmark(group="devices: both shapes prepared")
def test_prepared_match(benchmark, warm_matcher, arrays):
    benchmark.extra_info["gpu"] = str(find_gpu())
    prepared = [warm_matcher.prepare(each) for each in arrays]
    assert len(benchmark(warm_matcher.match, *prepared).map) == len(arrays[0][0])


@pytest.mark.parametrize("count", [1000, 10_000, 50_000])
def test_nearest_neighbours(benchmark, device, count):
    benchmark.group = f"devices: nearest neighbours among {count:,}"
    benchmark.extra_info["gpu"] = str(find_gpu())
    points = np.random.default_rng(0).normal(size=(count, 64)).astype(np.float32)
    nearest = devices.open_device(device, GeometryConfig(), 1).nearest
    found = benchmark.pedantic(nearest, (points, points), rounds=5, warmup_rounds=1)
    assert (found == np.arange(count)).all()

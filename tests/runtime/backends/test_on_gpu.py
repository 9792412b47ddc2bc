"""Each GPU device against the CPU. With a GPU present, a broken install fails and does not skip."""

import gc
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dpfm_core.config import GeometryConfig, ModelConfig
from dpfm_core.data.examples import blob
from dpfm_core.gpu.driver import DeviceError, find_gpu
from dpfm_core.gpu.toolkit import Toolkit
from dpfm_runtime import Matcher, models
from dpfm_runtime.backends import devices
from dpfm_runtime.backends.sessions import installed_version
from dpfm_runtime.doctor import diagnose

pytestmark = pytest.mark.gpu


@pytest.fixture(scope="module", autouse=True)
def gpu():
    try:
        return find_gpu()
    except DeviceError as error:
        pytest.skip(str(error))


def need(device):
    if not (installed_version("onnxruntime-gpu") if device == "cuda" else find_spec("tensorrt")):
        pytest.skip(f"the packages for {device} are not installed")


@pytest.fixture(scope="module", params=["cuda", "tensorrt"])
def device(request):
    need(request.param)
    return request.param


@pytest.fixture(scope="module", params=["diffusionnet", "sparse_unet"])
def checkpoint(request, tmp_path_factory):
    """At full resolution, so that every size differs from shape to shape."""
    import torch

    from dpfm_core.network.checkpoint import save_checkpoint
    from dpfm_core.network.model import Dpfm

    settings = {
        "geometry": {"resolution": None, "eigenpairs": 32},
        "extractor": request.param,
        "features": 32,
        "refiner": {"width": 32},
        "overlap": "cycle",
        "fmap": {"size": 12, "mask_weight": 0.05, "features": "overlap"},
    }
    torch.manual_seed(0)
    path = tmp_path_factory.mktemp("gpu") / "model.pt"
    save_checkpoint(path, Dpfm(ModelConfig.model_validate(settings)))
    return path


@pytest.fixture(scope="module")
def folder(checkpoint):
    from dpfm_export import export

    return export(checkpoint).bundle


def shapes(count):
    return [(each.vertices, each.faces) for each in (blob(count, 0.3, cut=True), blob(count + 7))]


def assert_close(found, wanted, tolerance=2e-3, share=0.97):
    assert (found.map == wanted.map).mean() >= share
    np.testing.assert_allclose(found.source_overlap, wanted.source_overlap, atol=tolerance)
    np.testing.assert_allclose(found.target_overlap, wanted.target_overlap, atol=tolerance)
    assert np.linalg.norm(found.fmap - wanted.fmap) < 5 * tolerance * np.linalg.norm(wanted.fmap)


def test_doctor_finds_the_device_usable(device):
    assert diagnose().devices[device] is None


def test_auto_takes_cuda(folder):
    need("cuda")
    assert Matcher(folder).device == "cuda"


def test_the_built_in_model_agrees_with_the_cpu(device):
    if not models.built_in_models():
        pytest.skip("this install has no built-in model")
    pair = shapes(3000)
    assert_close(Matcher(device=device).match(*pair), Matcher(device="cpu").match(*pair), share=0.9)


def test_every_size_agrees_with_the_cpu(folder, device):
    matcher, reference = Matcher(folder, device), Matcher(folder, "cpu")
    assert matcher.device == device
    for count in (300, 5000, 40_000, 120):  # the third outgrows the first engines
        pair = shapes(count)
        assert_close(matcher.match(*pair), reference.match(*pair), share=0.9)


def test_prepared_shapes_outlive_other_work_and_serve_threads(folder, device):
    matcher = Matcher(folder, device)
    prepared = [matcher.prepare(each) for each in shapes(900)]
    wanted = matcher.match(*prepared)
    matcher.match(*shapes(1500))
    gc.collect()
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: matcher.match(*prepared), range(16)):
            assert_close(found, wanted, tolerance=1e-5, share=0.999)


def test_a_batch_is_matched_as_its_pairs_are(folder, device):
    matcher, pairs = Matcher(folder, device), [shapes(300 + 50 * each) for each in range(11)]
    for pair, found in zip(pairs, matcher.match_many(pairs), strict=True):
        assert_close(found, matcher.match(*pair))


def test_prepared_arrays_are_in_the_gpus_memory(folder):
    need("cuda")
    matcher = Matcher(folder, "cuda")
    encoding = matcher._pipeline.encoded(matcher.prepare(shapes(300)[0]))
    assert {value.device_name() for value in encoding.values()} == {"cuda"}


@pytest.mark.parametrize("width", [3, 128])
def test_the_search_is_exact_in_true_float32(device, width):
    # The offset makes TF32's 10 bits choose wrongly, and float32's 23 not.
    rng = np.random.default_rng(0)
    queries, points = (3 + rng.normal(size=(n, width)).astype(np.float32) for n in (2100, 9000))
    found = devices.open_device(device, GeometryConfig(), 1).nearest(queries, points)
    squares = cdist(queries, points, "sqeuclidean")
    assert (squares[np.arange(len(found)), found] - squares.min(axis=1)).max() < 4e-5 * width


@pytest.mark.parametrize("fp16", [False, True])
def test_exported_engines_are_loaded_and_not_rebuilt(checkpoint, tmp_path, monkeypatch, fp16):
    from dpfm_export import export

    need("tensorrt")
    monkeypatch.setenv("DPFM_CACHE_DIR", str(tmp_path / "cache"))
    folder = export(checkpoint, tmp_path / "bundle", tensorrt=True, fp16=fp16).bundle
    monkeypatch.setattr(Toolkit, "build", lambda *_: pytest.fail("an engine was rebuilt"))
    found, wanted = (Matcher(folder, name).match(*shapes(700)) for name in ("tensorrt", "cpu"))
    assert_close(found, wanted, *((2e-2, 0.8) if fp16 else ()))


def test_a_checkpoint_runs_on_cuda(checkpoint):
    import torch

    if torch.version.cuda is None:
        pytest.skip("this PyTorch is built for the CPU")
    matcher = Matcher(checkpoint, "cuda")
    assert matcher.device == "cuda"
    assert_close(matcher.match(*shapes(700)), Matcher(checkpoint, "cpu").match(*shapes(700)))

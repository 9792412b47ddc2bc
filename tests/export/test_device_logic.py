"""Our side of the GPU paths, with the CPU standing in. None of this is a result from a GPU."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
from scipy.spatial import KDTree

from dpfm_cli.export import main
from dpfm_core import DpfmError
from dpfm_core.config import GeometryConfig
from dpfm_core.data.examples import blob
from dpfm_core.gpu import driver, eager, search
from dpfm_core.gpu.driver import DeviceError, Gpu
from dpfm_core.gpu.engines import Engine
from dpfm_core.network.checkpoint import load_model
from dpfm_export import export
from dpfm_runtime import Matcher
from dpfm_runtime.backends import cuda, cuda_graphs, devices
from dpfm_runtime.backends.sessions import CPU_PROVIDER, CUDA_PROVIDER


@pytest.fixture
def no_driver(monkeypatch):
    monkeypatch.setattr(driver, "_LIBRARY", "libabsent.so")
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)


@pytest.fixture
def bound_cpu(monkeypatch):
    """The CUDA device's real I/O binding, on onnxruntime's CPU provider."""
    monkeypatch.setattr(cuda.Cuda, "_provider", (CPU_PROVIDER, {}))
    monkeypatch.setattr(cuda.Cuda, "_memory", "cpu")
    monkeypatch.setattr(cuda.Cuda, "_prepare_libraries", lambda self: "")


@pytest.fixture
def toolkit(monkeypatch, tmp_path):
    """Its engines are the graph and the ranges, which it holds its callers to."""

    class StandIn:
        identity = "version 10 on one GPU"
        refusals = 0

        def __init__(self):
            self.built = []

        def build(self, graph, ranges):
            self.built.append(graph)
            return json.dumps(ranges).encode() + b"\n" + graph

        def start(self, engine):
            if self.refusals:
                self.refusals -= 1
                raise DeviceError("TensorRT cannot load an engine")
            ranges, _, graph = engine.partition(b"\n")
            session = onnxruntime.InferenceSession(graph, None, [CPU_PROVIDER])
            names = [each.name for each in session.get_outputs()]

            def infer(feed, resident=()):
                for name, (least, usual, most) in json.loads(ranges).items():
                    for sizes in (usual, feed[name].shape):
                        assert np.less_equal(least, sizes).all()
                        assert np.less_equal(sizes, most).all()
                arrays = {name: each.array for name, each in feed.items()}
                found = dict(zip(names, session.run(names, arrays), strict=True))
                return found | {name: self.upload(found[name]) for name in resident}

            return infer

        def upload(self, array):
            return SimpleNamespace(array=array.copy(), shape=array.shape)

        def stack(self, arrays):
            return self.upload(np.stack([each.array for each in arrays]))

    stand_in = StandIn()
    monkeypatch.setenv("DPFM_CACHE_DIR", str(tmp_path / "cache"))
    for module in ("dpfm_runtime.backends.tensorrt", "dpfm_export.gpu"):
        monkeypatch.setattr(f"{module}.Toolkit", lambda: stand_in)
    return stand_in


def test_device_names(exported, checkpoint, no_driver, caplog):
    for model in (exported.bundle, checkpoint):
        assert Matcher(model).device == Matcher(model, "cpu").device == "cpu"
        for name in ("gpu", "CUDA", "cuda:0", None):
            with pytest.raises(DpfmError, match="choose from: auto, cpu, cuda, tensorrt"):
                Matcher(model, name)
        with pytest.raises(DpfmError, match="cannot use device cuda: no NVIDIA driver"):
            Matcher(model, "cuda")
    with pytest.raises(DpfmError, match="cannot use device tensorrt: no NVIDIA driver"):
        Matcher(exported.bundle, "tensorrt")
    with pytest.raises(DpfmError, match="needs a bundle"):
        Matcher(checkpoint, "tensorrt")


def test_engines_without_a_gpu_fail_before_any_work(checkpoint, no_driver, tmp_path, capsys):
    assert main([str(checkpoint), "-o", str(tmp_path / "bundle"), "--tensorrt"]) == 2
    assert "cannot build TensorRT engines: no NVIDIA driver" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_auto_says_why_it_passed_over_the_gpu(exported, no_driver, monkeypatch, caplog):
    monkeypatch.setattr(devices, "offers_cuda", lambda: True)
    assert Matcher(exported.bundle).device == "cpu"
    assert "running on cpu: cannot use device cuda: no NVIDIA driver" in caplog.text


def test_auto_says_that_it_took_cuda(exported, bound_cpu, monkeypatch, caplog):
    monkeypatch.setattr(devices, "offers_cuda", lambda: True)
    with caplog.at_level("INFO", "dpfm"):
        assert Matcher(exported.bundle).device == "cuda"
    assert "running on cuda" in caplog.text


@pytest.mark.parametrize(
    ("providers", "gpu_wheel", "capability", "cause"),
    [
        ([CPU_PROVIDER], None, (8, 6), r"is for the CPU only; run: .*gpu\[cuda,cudnn\]"),
        ([CPU_PROVIDER], "1.32", (8, 6), "has overwritten .*--no-deps onnxruntime-gpu==1.32"),
        ([CUDA_PROVIDER], "1.32", (7, 5), "needs CUDA 13, and the driver stops at 12"),
        ([CUDA_PROVIDER], "1.32", (7, 0), "needs compute capability 7.5, and the GPU has 7.0"),
    ],
)
def test_a_gpu_with_the_wrong_wheel(
    exported, monkeypatch, caplog, providers, gpu_wheel, capability, cause
):
    monkeypatch.setattr(cuda, "find_gpu", lambda: Gpu("GPU", capability, (12, 4)))
    for module in cuda, devices:
        monkeypatch.setattr(module, "installed_version", lambda name: gpu_wheel)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: providers)
    monkeypatch.setattr(onnxruntime, "cuda_version", "13.0", raising=False)
    with pytest.raises(DeviceError, match=cause):
        cuda.Cuda()
    assert Matcher(exported.bundle).device == "cpu"
    assert bool(re.search(f"running on cpu: .*{cause}", caplog.text)) == bool(gpu_wheel)


def test_a_library_that_fails_only_when_run_is_found_when_choosing(
    exported, bound_cpu, monkeypatch, caplog
):
    def without_cudnn(*_):
        raise RuntimeError("while running ReduceMax node: cuDNN is unavailable or disabled")

    monkeypatch.setattr(devices, "offers_cuda", lambda: True)
    monkeypatch.setattr(onnxruntime.InferenceSession, "run_with_iobinding", without_cudnn)
    with pytest.raises(DeviceError, match="for cuDNN run: pip install"):
        Matcher(exported.bundle, "cuda")
    assert Matcher(exported.bundle).device == "cpu"
    assert "for cuDNN run: pip install" in caplog.text


def test_a_pytorch_without_kernels_for_the_gpu_is_passed_over(checkpoint, monkeypatch, caplog):
    def without_kernels(*_):
        raise RuntimeError("CUDA error: no kernel image is available")

    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.nn.Module.to", lambda self, device: self)
    monkeypatch.setattr(eager, "_best", without_kernels)
    with pytest.raises(DeviceError, match="no kernel image"):
        Matcher(checkpoint, "cuda")
    assert Matcher(checkpoint).device == "cpu"
    assert "running on cpu: PyTorch cannot use the GPU" in caplog.text


def test_bound_buffers_give_the_same_match_and_are_uploaded_once(
    exported, pair, bound_cpu, monkeypatch
):
    wanted = Matcher(exported.bundle, "cpu").match(*pair)
    matcher = Matcher(exported.bundle, "cuda")
    prepared = [matcher.prepare(each) for each in pair]
    uploads, upload = [], cuda.Cuda.upload
    monkeypatch.setattr(cuda.Cuda, "upload", lambda self, a: uploads.append(a) or upload(self, a))
    with ThreadPoolExecutor(2) as pool:
        matches = list(pool.map(lambda _: matcher.match(*prepared), range(4)))
    assert not uploads
    for found in matches:
        assert (found.map == wanted.map).mean() > 0.99
        np.testing.assert_allclose(found.fmap, wanted.fmap, atol=1e-5)


def test_a_batch_copies_its_template_once_and_keeps_its_rows_apart(
    exported, pair, bound_cpu, monkeypatch
):
    sources = [blob(300, 0.1 * pose, cut=True) for pose in range(cuda.Cuda.batch + 3)]
    wanted = list(Matcher(exported.bundle, "cpu").match_many(sources, pair[1]))
    matcher = Matcher(exported.bundle, "cuda")
    template, copied, copy = matcher.prepare(pair[1]), [], cuda_graphs._Copier.copy
    monkeypatch.setattr(cuda_graphs._Copier, "copy", lambda *a: copied.append(a[1]) or copy(*a))
    for found, each in zip(matcher.match_many(sources, template), wanted, strict=True):
        np.testing.assert_allclose(found.fmap, each.fmap, atol=1e-5)
    features = matcher._pipeline.encoded(template)["features"]
    assert copied.count(features.data_ptr()) == cuda.Cuda.batch  # to each row, in two runs


@pytest.mark.parametrize(
    ("version", "safe"), [("1.4.0", False), ("1.30.2", False), ("1.31.0", True)]
)
def test_capture_is_tried_only_where_it_is_safe_and_the_graph_runs_without_it(
    exported, pair, bound_cpu, monkeypatch, version, safe
):
    monkeypatch.setattr(onnxruntime, "__version__", version)
    asked, real = [], onnxruntime.InferenceSession

    def session(content, options, providers, **more):
        asked.append("enable_cuda_graph" in providers[0][1])
        if asked[-1]:
            raise RuntimeError("this session cannot use the graph capture feature")
        return real(content, options, providers, **more)

    wanted = Matcher(exported.bundle, "cpu").match(*pair)
    monkeypatch.setattr(onnxruntime, "InferenceSession", session)
    assert (Matcher(exported.bundle, "cuda").match(*pair).map == wanted.map).mean() > 0.99
    assert any(asked) == safe


@pytest.mark.parametrize(("queries", "points"), [(1, 1), (16, 32), (17, 33), (70, 200)])
def test_the_blocked_search_is_exact(bound_cpu, checkpoint, monkeypatch, queries, points):
    monkeypatch.setattr(search, "QUERY_BLOCK", 16)
    monkeypatch.setattr(search, "POINT_BLOCK", 32)
    rng = np.random.default_rng(points)
    first, second = (rng.normal(size=(count, 9))[:, :5] for count in (queries, points))
    device = cuda.Cuda()
    sizes, upload = [], device.upload
    device.upload = lambda array: sizes.append(len(array)) or upload(array)
    for backend in (device, eager.CudaBackend(load_model(checkpoint))):
        assert (backend.nearest(first, second) == KDTree(second).query(first)[1]).all()
    assert max(sizes) <= 32


@pytest.mark.parametrize("fp16", [False, True])
def test_the_runtime_finds_the_engines_that_export_built(
    checkpoint, exported, pair, toolkit, skip_tracing, tmp_path, fp16
):
    result = export(checkpoint, tmp_path / "bundle", tensorrt=True, fp16=fp16)
    head = result.bundle / ("head.fp16.onnx" if fp16 else "head.onnx")
    assert head.read_bytes() in toolkit.built
    assert result.tensorrt_difference < 2e-2
    matcher = Matcher(result.bundle, "tensorrt")
    found, wanted = matcher.match(*pair), Matcher(exported.bundle, "cpu").match(*pair)
    assert (matcher.device, len(toolkit.built)) == ("tensorrt", 4)
    np.testing.assert_allclose(found.source_overlap, wanted.source_overlap, atol=1e-2)
    assert fp16 or (found.map == wanted.map).mean() > 0.99


def test_engines_are_rebuilt_into_the_cache_and_never_read_from_a_bundle(
    folder, replace_member, toolkit, tmp_path
):
    def builds():
        toolkit.built.clear()
        Matcher(folder, "tensorrt")
        return len(toolkit.built)

    replace_member("head.engine", b"from elsewhere")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert (builds(), builds()) == (4, 0)
    engines = tmp_path / "cache" / "engines"
    next(engines.iterdir()).write_bytes(b"damaged")
    assert builds() == 1
    toolkit.refusals = 1
    assert builds() == 1
    toolkit.identity = "version 11 on another GPU"
    assert (builds(), builds()) == (4, 0)
    engines.chmod(0o777)  # anyone could have put an engine there
    assert builds() == 4
    toolkit.refusals = 9
    with pytest.raises(DeviceError, match="cannot use device tensorrt"):
        builds()
    assert before == {path: path.read_bytes() for path in folder.iterdir()}


def test_export_needs_a_cache_for_its_engines(checkpoint, toolkit, monkeypatch, tmp_path):
    monkeypatch.setenv("DPFM_CACHE_MB", "0")
    with pytest.raises(DpfmError, match="cannot keep the engines"):
        export(checkpoint, tmp_path / "bundle", tensorrt=True)


def test_a_larger_shape_gets_a_larger_engine(toolkit):
    engine = Engine(toolkit, search.GRAPH.read_bytes(), "g", GeometryConfig(resolution=50))
    for count, builds in [(200, 1), (1000, 2), (3200, 2), (10, 2)]:
        points = np.arange(count, dtype=np.float32)[:, None]
        feed = {"queries": toolkit.upload(points[:3]), "points": toolkit.upload(points)}
        assert engine.run(["index"], feed)[0].tolist() == [0, 1, 2]
        assert len(toolkit.built) == builds


def test_tensorrt_is_never_left_to_find_a_plugin(toolkit):
    graph = search.GRAPH.read_bytes().replace(b"MatMul", b"Plugin")
    with pytest.raises(DeviceError, match="TensorRT lacks Plugin"):
        Engine(toolkit, graph, "g", GeometryConfig())
    assert not toolkit.built


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done


def test_the_cpu_path_imports_nothing_of_the_rest(exported):
    code = "import sys, dpfm_runtime; dpfm_runtime.Matcher(sys.argv[1], 'cpu'); print(*sys.modules)"
    unwanted = {
        "torch",
        "onnx",
        "cuda.bindings",
        "dpfm_runtime.backends.cuda",
        "dpfm_core.gpu.engines",
    }
    assert not unwanted & set(python(code, exported.bundle).stdout.split())


WITH_THE_GPU_WHEEL = """
import sys
from dpfm_core import DpfmError
from dpfm_core.gpu.driver import Gpu
from dpfm_runtime import Matcher
from dpfm_runtime.backends import cuda
from dpfm_runtime.backends import devices

def attempt(device):
    try:
        print(Matcher(sys.argv[1], device).device)
    except DpfmError as error:
        print(error)

assert devices.offers_cuda()
attempt("auto")
attempt("cuda")
cuda.find_gpu = lambda: Gpu("imagined", (8, 6), (99, 0))  # leaves onnxruntime to fail by itself
attempt("cuda")
"""


def test_the_real_gpu_wheel_without_a_gpu(exported):
    wheel = os.environ.get("DPFM_GPU_WHEEL")
    if not wheel:
        pytest.skip("set DPFM_GPU_WHEEL to a folder that onnxruntime-gpu is installed into")
    done = python(WITH_THE_GPU_WHEEL, exported.bundle, PYTHONPATH=wheel, CUDA_VISIBLE_DEVICES="")
    auto, named, unchecked = done.stdout.splitlines()
    assert auto == "cpu"
    assert "running on cpu: cannot use device cuda" in done.stderr
    assert named.startswith("cannot use device cuda: ")
    assert "NVIDIA driver" in named
    assert unchecked.startswith("cannot use device cuda: ")
    assert "Failed to load library" not in done.stderr

"""Every graph, built by TensorRT for RTX through our own builder. No engine runs."""

from pathlib import Path

import numpy as np
import onnx
import pytest

import dpfm_runtime
from dpfm_core.config import GeometryConfig
from dpfm_core.gpu.driver import DeviceError
from dpfm_core.gpu.engines import Engine, MatchEngine, SearchEngine
from dpfm_core.gpu.toolkit import Toolkit
from dpfm_core.storage import bundle
from dpfm_export.half import to_half

rtx = pytest.importorskip("tensorrt_rtx", reason="run .ci/engines")
SHIPPED = sorted(Path(dpfm_runtime.__file__).parent.glob("bundles/*/*.onnx"))
assert SHIPPED


class WithoutGpu(Toolkit):
    def __init__(self):
        self._trt, self._major, self.identity = rtx, 10, "TensorRT for RTX"

    def start(self, engine):
        self.engine = engine


@pytest.fixture(autouse=True)
def no_kept_engines(monkeypatch):
    monkeypatch.setenv("DPFM_CACHE_MB", "0")


def built(path, graph=None):
    """The engine for a bundle's file, or for a `graph` in its place."""
    toolkit, kind = WithoutGpu(), MatchEngine if path.name == bundle.MATCH else Engine
    content = path.read_bytes() if graph is None else graph.SerializeToString()
    kind(toolkit, content, path, bundle.read_manifest(path.parent).config.geometry)
    return toolkit.engine


def ones(graph, size):
    """Inputs whose free axes all have that size."""
    kinds = {each.name: each.type.tensor_type for each in graph.graph.input}
    return {
        name: np.ones(
            [axis.dim_value or size for axis in kind.shape.dim],
            onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type),
        )
        for name, kind in kinds.items()
    }


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_shipped_graph_builds_and_so_does_its_half(path):
    engine = built(path)
    assert engine
    if path.name in bundle.HALF:
        graph = onnx.load(path)
        half = to_half(graph, ones(graph, 40), ones(graph, 50))
        assert len(half.graph.node) > len(graph.graph.node)
        assert built(path, half)


def test_the_search_graph_builds():
    SearchEngine(toolkit := WithoutGpu())
    assert toolkit.engine


def test_a_fresh_export_builds(exported):
    paths = {path.name: path for path in exported.bundle.glob("*.onnx")}
    assert paths.keys() >= {bundle.MATCH, *bundle.HALF, *bundle.HALF.values()}
    assert all(map(built, paths.values()))


def test_a_graph_that_cannot_be_built_is_named_with_the_cause():
    graph = onnx.parser.parse_model(
        '<ir_version: 10, opset_import: ["" : 18]>'
        "g (float[n, 3] x, float[4, 2] w) => (float[n, 2] y) { y = MatMul(x, w) }"
    )
    with pytest.raises(DeviceError, match=r"odd\.onnx: TensorRT cannot build an engine: .*dimen"):
        Engine(WithoutGpu(), graph.SerializeToString(), "odd.onnx", GeometryConfig())

"""The extras for TensorRT: half-precision graphs and engines, each checked against PyTorch."""

from collections.abc import Callable, Mapping, Sequence

import onnx
import torch

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.surface import Surface
from dpfm_core.gpu.engines import Engine, MatchEngine, SearchEngine, engine_cache
from dpfm_core.gpu.toolkit import Toolkit
from dpfm_core.matching.feeds import HeadOutput
from dpfm_core.network.backend import head_outputs
from dpfm_core.network.model import Dpfm
from dpfm_core.storage import bundle
from dpfm_export.graphs import head_feed
from dpfm_export.half import emulated, to_half
from dpfm_export.matching import Trial
from dpfm_export.verify import TOLERANCE, Arrays, as_arrays, largest_difference, run_on_cpu

Graphs = dict[str, onnx.ModelProto]
_Run = Callable[[str, Arrays, Sequence[str]], Arrays]  # by the graph's file name
_NO_CACHE = "the cache cannot keep the engines; see DPFM_CACHE_DIR and DPFM_CACHE_MB"
_HALF_TOLERANCE = 2e-2
_FMAP_ALLOWANCE = 5  # the solve magnifies any change in the features


@torch.no_grad()
def half_graphs(model: Dpfm, graphs: Graphs, surfaces: list[Surface]) -> tuple[Graphs, float]:
    """By the float32 graphs' names, and their largest difference from PyTorch."""
    first, second = surfaces[:2]
    feeds = {
        bundle.EXTRACTOR: (model.extractor_inputs(first), model.extractor_inputs(second)),
        bundle.HEAD: (head_feed(model, first, second), head_feed(model, second, first)),
    }
    halves = {
        name: to_half(graph, *map(as_arrays, feeds[name]))
        for name, graph in graphs.items()
        if name in feeds
    }

    def run(name: str, feed: Arrays, outputs: Sequence[str]) -> Arrays:
        return run_on_cpu(emulated(halves[name]), feed, outputs)

    try:
        return halves, _end_to_end(model, halves, surfaces, run, "float16", _HALF_TOLERANCE)
    except DpfmError as error:
        raise DpfmError(f"{error}; export without --fp16") from error


def usable_toolkit() -> Toolkit:
    try:
        toolkit = Toolkit()
    except DpfmError as error:
        raise DpfmError(f"cannot build TensorRT engines: {error}") from error
    if engine_cache() is None:
        raise DpfmError(_NO_CACHE)
    return toolkit


def build_engines(
    toolkit: Toolkit, model: Dpfm, graphs: Graphs, surfaces: list[Surface], *, half: bool
) -> float:
    """Put in the cache what `device="tensorrt"` will look for. Returns the largest difference."""
    engines = {
        name: Engine(toolkit, graph.SerializeToString(), name, model.config.geometry)
        for name, graph in graphs.items()
    }
    if not all(engine.is_on_disk for engine in [*engines.values(), SearchEngine(toolkit)]):
        raise DpfmError(_NO_CACHE)

    def run(name: str, feed: Arrays, outputs: Sequence[str]) -> Arrays:
        uploaded = {each: toolkit.upload(feed[each]) for each in engines[name].input_names}
        return dict(zip(outputs, engines[name].run(outputs, uploaded), strict=True))

    tolerance = _HALF_TOLERANCE if half else TOLERANCE
    return _end_to_end(model, graphs, surfaces, run, "TensorRT", tolerance)


def build_match_engine(toolkit: Toolkit, model: Dpfm, graph: onnx.ModelProto, trial: Trial) -> None:
    engine = MatchEngine(toolkit, graph.SerializeToString(), bundle.MATCH, model.config.geometry)

    def run(feed: Arrays, outputs: Sequence[str]) -> Arrays:
        uploaded = {name: toolkit.upload(feed[name]) for name in engine.input_names}
        return dict(zip(outputs, engine.run(outputs, uploaded), strict=True))

    try:
        trial.check(run)
    except DpfmError as error:
        raise DpfmError(f"{bundle.MATCH} on TensorRT: {error}") from error


@torch.no_grad()
def _end_to_end(
    model: Dpfm,
    graphs: Mapping[str, object],
    surfaces: list[Surface],
    run: _Run,
    form: str,
    tolerance: float,
) -> float:
    """The head gets the features of the extractor under test, so that their errors add up."""
    sides = {"source": surfaces[3], "target": surfaces[2]}
    prediction = model(*sides.values())
    expected = as_arrays(dict(zip(HeadOutput._fields, head_outputs(prediction), strict=True)))
    feed = as_arrays(head_feed(model, *sides.values()))
    if bundle.EXTRACTOR in graphs:
        for side, surface in sides.items():
            inputs = as_arrays(model.extractor_inputs(surface))
            feed[f"{side}_features"] = run(bundle.EXTRACTOR, inputs, ["features"])["features"]
    tolerances = dict.fromkeys(expected, tolerance) | {"fmap": _FMAP_ALLOWANCE * tolerance}
    return largest_difference(run(bundle.HEAD, feed, list(expected)), expected, form, tolerances)

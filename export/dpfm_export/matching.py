"""The match graph: tracing it, and checking it against the same steps in NumPy."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from dpfm_core.data.examples import blob, waves
from dpfm_core.errors import DpfmError
from dpfm_core.matching.match_graph import FINISHED_OUTPUTS, UNFINISHED_OUTPUTS, shape_array
from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.matching.prepared import Pair, Prepared
from dpfm_core.network.backend import TorchBackend
from dpfm_core.network.model import Dpfm
from dpfm_core.network.whole_match import INPUTS, WholeMatch
from dpfm_core.preparation.discretise import discretise
from dpfm_export.batching import batched
from dpfm_export.graphs import traced
from dpfm_export.verify import Arrays, run_on_cpu

MOST_POINTS = 2048  # the graph compares all points with all, 16 MB a pair at this size
_SIDES = "source", "target"
# Rounding decides between near ties, and a moved match moves all that follows from it.
_LEAST_AGREEMENT, _MOST_DIFFERENCE = 0.9, 0.05


class _Flat(nn.Module):
    def __init__(self, whole: WholeMatch, outputs: Sequence[str]) -> None:
        super().__init__()
        self.whole, self.outputs = whole, outputs

    def forward(self, *arrays: Tensor) -> tuple[Tensor, ...]:
        halves = arrays[: len(INPUTS)], arrays[len(INPUTS) :]
        found = self.whole(*(dict(zip(INPUTS, half, strict=True)) for half in halves))
        return tuple(found[name] for name in self.outputs)


class Trial:
    """Two pairs of the model's sizes, and what NumPy makes of them."""

    def __init__(self, model: Dpfm) -> None:
        self.whole, geometry = WholeMatch(model), model.config.geometry
        self.outputs = FINISHED_OUTPUTS if self.whole.finishes else UNFINISHED_OUTPUTS
        one_opinion = self.whole.config.model_copy(update={"judge": False})
        host, shapes = Pipeline(one_opinion, TorchBackend(model)), []
        for number in range(2):
            shape = blob(3 * (geometry.resolution or 0), pose=0.2 * number, cut=number == 1)
            data = waves(shape, model.config.vertex_data)
            shapes.append(Prepared(shape, discretise(shape, geometry, vertex_data=data)))
        pairs = (shapes[1], shapes[0]), (shapes[0], shapes[1])
        self._feeds = [_feed(host, pair) for pair in pairs]
        self._expected = [_on_host(host, pair) for pair in pairs]

    def graph(self) -> onnx.ModelProto:
        tensors = {name: torch.as_tensor(array) for name, array in self._feeds[0].items()}
        graph = batched(traced(_Flat(self.whole, self.outputs), tensors, [], self.outputs))
        self.check(partial(run_on_cpu, graph))
        return graph

    def check(self, run: Callable[[Arrays, Sequence[str]], Arrays]) -> None:
        stacked = {name: np.stack([feed[name] for feed in self._feeds]) for name in self._feeds[0]}
        found = run(stacked, self.outputs)
        for row, expected in enumerate(self._expected):
            _compare({name: array[row] for name, array in found.items()}, expected)


def _feed(host: Pipeline, pair: Sequence[Prepared]) -> Arrays:
    feed: dict[str, np.ndarray] = {}
    for side, prepared in zip(_SIDES, pair, strict=True):
        surface, encoding = prepared.surface(), host.encoded(prepared)
        arrays = {name: shape_array(surface, name) for name in INPUTS if name != "features"}
        arrays["features"] = encoding.features.numpy()
        feed |= {f"{side}_{name}": arrays[name] for name in INPUTS}
    return feed


def _on_host(host: Pipeline, pair: Pair) -> Arrays:
    match = host.correspond(pair)
    assert match.verdict is not None
    features = {"source_refined": match.source_features, "target_refined": match.target_features}
    return vars(match) | match.verdict._asdict() | features | {"places": host.places(pair, match)}


def _compare(found: Arrays, expected: Arrays) -> None:
    agree = found["map"] == expected["map"]
    if agree.mean() < _LEAST_AGREEMENT:
        raise DpfmError(f"{1 - agree.mean():.0%} of its map differs from NumPy's")
    for name in sorted(found.keys() - {"map"}):
        rows = agree if name == "places" else ...
        actual, wanted = np.asarray(found[name])[rows], np.asarray(expected[name])[rows]
        size = max(np.abs(wanted).mean(), 1 if "confidence" in name else 1e-6)
        if not np.abs(actual - wanted).mean() <= _MOST_DIFFERENCE * size:
            raise DpfmError(f"its {name} differs from NumPy's")

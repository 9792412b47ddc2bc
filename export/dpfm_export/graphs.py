"""Turning the extractor and the head into ONNX graphs whose point counts are free."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from dpfm_core.feeds import HeadOutput
from dpfm_core.network.backend import head_outputs
from dpfm_core.network.inputs import HeadInput
from dpfm_core.network.model import Dpfm
from dpfm_core.surface import Surface
from dpfm_export.solve import expand_solves

OPSET = 18
Feed = dict[str, Tensor]


class _ByName(nn.Module):
    def __init__(self, extractor: nn.Module, names: Sequence[str]) -> None:
        super().__init__()
        self.extractor, self.names = extractor, names

    def forward(self, *arrays: Tensor) -> Tensor:
        return self.extractor(**dict(zip(self.names, arrays, strict=True)))


class _FlatHead(nn.Module):
    def __init__(self, head: nn.Module) -> None:
        super().__init__()
        self.head = head

    def forward(self, *arrays: Tensor) -> tuple[Tensor, ...]:
        half = len(arrays) // 2
        source, target = HeadInput(*arrays[:half]), HeadInput(*arrays[half:])
        return head_outputs(self.head(source, target))


def head_feed(model: Dpfm, source: Surface, target: Surface) -> Feed:
    with torch.no_grad():
        sides = {"source": model.head_input(source), "target": model.head_input(target)}
    return {
        f"{side}_{name}": array
        for side, arrays in sides.items()
        for name, array in arrays._asdict().items()
    }


def extractor_graph(model: Dpfm, traced: Surface, other: Surface) -> onnx.ModelProto:
    """Axes that differ between the two surfaces become dynamic."""
    feeds = model.extractor_inputs(traced), model.extractor_inputs(other)
    return _graph(_ByName(model.extractor, model.input_names), *feeds, ["features"])


def head_graph(model: Dpfm, first: Surface, second: Surface) -> onnx.ModelProto:
    feeds = head_feed(model, first, second), head_feed(model, second, first)
    return _graph(_FlatHead(model.head), *feeds, HeadOutput._fields)


def _graph(module: nn.Module, feed: Feed, other: Feed, outputs: Sequence[str]) -> onnx.ModelProto:
    dynamic = tuple(
        {
            axis: torch.export.Dim.DYNAMIC
            for axis, size in enumerate(array.shape)
            if size != other[name].shape[axis]
        }
        for name, array in feed.items()
    )
    with _hushed(), torch.no_grad():
        program = torch.onnx.export(
            module.eval(),
            tuple(array.clone() for array in feed.values()),
            input_names=list(feed),
            output_names=list(outputs),
            dynamic_shapes=(dynamic,),
            opset_version=OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    expand_solves(model)
    return _tidied(model)


def _tidied(model: onnx.ModelProto) -> onnx.ModelProto:
    """Without unused inputs, or the exporter's notes, which hold the paths of source files."""
    graph = model.graph
    used = {name for node in graph.node for name in node.input} | {each.name for each in graph.output}
    for unused in [each for each in graph.input if each.name not in used]:
        graph.input.remove(unused)
    parts: list[Any] = [model, graph, *graph.node, *graph.input, *graph.output, *graph.initializer]
    for part in parts:
        del part.metadata_props[:]
        part.doc_string = ""
    del graph.value_info[:]
    onnx.checker.check_model(model)
    return model


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """The exporter warns at length about its own internals."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(before)

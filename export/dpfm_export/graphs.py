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

from dpfm_core.geometry.patches import PATCHES
from dpfm_core.geometry.surface import Surface, scaled
from dpfm_core.matching.feeds import HeadOutput
from dpfm_core.network.backend import head_outputs
from dpfm_core.network.inputs import HeadInput
from dpfm_core.network.model import Dpfm
from dpfm_core.storage.graph_file import standard_operators
from dpfm_export.solve import expand_solves
from dpfm_export.walk import graphs_within, stored_values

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


def extractor_graph(model: Dpfm, surface: Surface, other: Surface) -> onnx.ModelProto:
    """Axes that differ between the two surfaces become dynamic."""
    others = [model.extractor_inputs(other)]
    if hasattr(model.plugin, "inputs"):
        # Its own counts, such as of coarse voxels, can agree by chance on shapes of one area.
        for factor in (0.4, 4.0):
            with contextlib.suppress(Exception):  # it need not cope with such a size
                others.append(model.extractor_inputs(scaled(other, factor)))
    module = _ByName(model.extractor, model.input_names)
    return traced(module, model.extractor_inputs(surface), others, ["features"])


def local_graph(model: Dpfm, surface: Surface, other: Surface) -> onnx.ModelProto:
    assert model.local is not None
    feed, another = ({PATCHES: model.tensor(x.vertex_data[PATCHES])} for x in (surface, other))
    return traced(_ByName(model.local, [PATCHES]), feed, [another], ["features"])


def head_graph(model: Dpfm, first: Surface, second: Surface) -> onnx.ModelProto:
    feed, other = head_feed(model, first, second), head_feed(model, second, first)
    return traced(_FlatHead(model.head), feed, [other], HeadOutput._fields)


def traced(
    module: nn.Module, feed: Feed, others: list[Feed], outputs: Sequence[str]
) -> onnx.ModelProto:
    dynamic = tuple(
        {
            axis: torch.export.Dim.DYNAMIC
            for axis, size in enumerate(array.shape)
            if any(size != other[name].shape[axis] for other in others)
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
    _plain_reshapes(model.graph)
    standard_operators(_tidied(model).SerializeToString(), "the graph")  # as the runtime will
    return model


def _plain_reshapes(graph: onnx.GraphProto) -> None:
    """Drop `allowzero` where it means nothing; TensorRT's support table is silent about it."""
    stored = stored_values(graph)
    for node in graph.node:
        if node.op_type == "Reshape" and node.input[1] in stored:
            sizes = onnx.numpy_helper.to_array(stored[node.input[1]])
            if sizes.all():
                del node.attribute[:]


def _tidied(model: onnx.ModelProto) -> onnx.ModelProto:
    """Without unused inputs, or the exporter's notes, which hold the paths of source files."""
    used = set()
    parts: list[Any] = [model]
    for graph in graphs_within(model.graph):
        used |= {name for node in graph.node for name in node.input}
        used |= {each.name for each in graph.output}
        parts += [graph, *graph.node, *graph.input, *graph.output, *graph.initializer]
        del graph.value_info[:]
    for part in parts:
        del part.metadata_props[:]
        part.doc_string = ""
    for unused in [each for each in model.graph.input if each.name not in used]:
        model.graph.input.remove(unused)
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

"""Several pairs through the network as one batch. On a CPU that about halves a step's time."""

from collections.abc import Sequence
from dataclasses import fields
from functools import partial

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.geometry.surface import Surface
from dpfm_core.network.inputs import HeadInput
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.protocols import Prediction, ShapePrediction

Tensors = dict[str, Tensor]


def predict_stacked(model: Dpfm, pairs: Sequence[tuple[Surface, Surface]]) -> list[Prediction]:
    """What `model` gives for each pair. All the surfaces must have the same sizes."""

    def head(source: HeadInput, target: HeadInput) -> tuple[Tensors, Tensors, Tensor, Tensor]:
        each = model.head(source, target)
        return _tensors(each.source), _tensors(each.target), each.fmap, each.reverse_fmap

    mapped = partial(torch.vmap, randomness="different")
    surfaces = [pair[side] for side in (0, 1) for pair in pairs]
    try:
        inputs = [model.extractor_inputs(surface) for surface in surfaces]
        stacked = {name: torch.stack([each[name] for each in inputs]) for name in inputs[0]}
        columns = [mapped(lambda each: model.extractor(**each))(stacked)]
        for name in HeadInput._fields[1:]:
            columns.append(torch.stack([model.tensor(getattr(each, name)) for each in surfaces]))
        halves = zip(*(column.split(len(pairs)) for column in columns), strict=True)
        with sdpa_kernel(SDPBackend.MATH):  # the fused kernels cannot be mapped over a batch
            source, target, fmaps, reverses = mapped(head)(*map(HeadInput._make, halves))
    except RuntimeError as error:
        raise DpfmError(
            f"this model cannot run its pairs as one batch ({first_line(error)}); "
            "set `stack` to false"
        ) from error
    return list(map(Prediction, _unstacked(source), _unstacked(target), fmaps, reverses))


def _tensors(side: ShapePrediction) -> Tensors:
    values = {each.name: getattr(side, each.name) for each in fields(side)}
    return {name: value for name, value in values.items() if value is not None}


def _unstacked(side: Tensors) -> list[ShapePrediction]:
    return [
        ShapePrediction(**{"overlap_logits": None, **dict(zip(side, row, strict=True))})  # type: ignore[arg-type]
        for row in zip(*side.values(), strict=True)
    ]

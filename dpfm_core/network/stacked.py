"""Several pairs through the network as one batch. On a CPU that about halves a step's time."""

from collections.abc import Sequence
from dataclasses import fields

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from dpfm_core.errors import DpfmError, first_line
from dpfm_core.geometry.surface import Surface
from dpfm_core.network.inputs import HeadInput
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.protocols import Prediction, ShapePrediction

Tensors = dict[str, Tensor]
_Outputs = tuple[Tensors, Tensors, Tensor, Tensor]


def predict_stacked(
    model: Dpfm, pairs: Sequence[tuple[Surface, Surface]], *, compiled: bool = False
) -> list[Prediction]:
    """What `model` gives for each pair. All the surfaces must have the same sizes."""
    surfaces = [pair[side] for side in (0, 1) for pair in pairs]
    try:
        inputs = [model.extractor_inputs(surface) for surface in surfaces]
        stacked = {name: torch.stack([each[name] for each in inputs]) for name in inputs[0]}
        columns = [
            torch.stack([model.tensor(getattr(each, name)) for each in surfaces])
            for name in HeadInput._fields[1:]
        ]
        run = torch.compile(_mapped, dynamic=False) if compiled else _mapped
        with sdpa_kernel(SDPBackend.MATH):  # the fused kernels cannot be mapped over a batch
            source, target, fmaps, reverses = run(model, stacked, columns)
    except RuntimeError as error:
        raise DpfmError(
            f"this model cannot run its pairs as one batch ({first_line(error)}); "
            "set `stack` to false"
        ) from error
    return list(map(Prediction, _unstacked(source), _unstacked(target), fmaps, reverses))


def _mapped(model: Dpfm, inputs: Tensors, columns: list[Tensor]) -> _Outputs:
    """The first half of every batch is the sources."""

    def head(source: list[Tensor], target: list[Tensor]) -> _Outputs:
        each = model.head(HeadInput(*source), HeadInput(*target))
        return _tensors(each.source), _tensors(each.target), each.fmap, each.reverse_fmap

    features = torch.vmap(lambda each: model.extractor(**each), randomness="different")(inputs)
    halves = [column.chunk(2) for column in (features, *columns)]
    sides = [[each[side] for each in halves] for side in (0, 1)]
    return torch.vmap(head, randomness="different")(*sides)


def _tensors(side: ShapePrediction) -> Tensors:
    values = {each.name: getattr(side, each.name) for each in fields(side)}
    return {name: value for name, value in values.items() if value is not None}


def _unstacked(side: Tensors) -> list[ShapePrediction]:
    return [
        ShapePrediction(**{"overlap_logits": None, **dict(zip(side, row, strict=True))})  # type: ignore[arg-type]
        for row in zip(*side.values(), strict=True)
    ]

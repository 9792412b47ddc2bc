"""The network and its weighted losses as one module, which is what DDP wraps."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from dpfm_core.config import Choice
from dpfm_core.errors import PluginError
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.registry import registry
from dpfm_core.training.config import LossTerm
from dpfm_core.training.examples import Example


class Objective(nn.Module):
    def __init__(self, model: Dpfm, losses: Mapping[str, LossTerm]) -> None:
        super().__init__()
        self.model = model
        self._terms = [
            (
                name,
                term.weight,
                registry.create("loss", Choice(**term.model_extra or {}, name=name)),
            )
            for name, term in losses.items()
        ]

    def forward(self, draw: Callable[[], Example]) -> dict[str, Tensor]:
        """Each loss, and under "total" their weighted sum.

        The example comes through a function because Fabric casts whatever it finds in the
        arguments to bfloat16, and the labels must stay exact.
        """
        example = draw()
        prediction = self.model(example.source, example.target)
        values, total = {}, prediction.fmap.new_zeros(())
        with torch.autocast(prediction.fmap.device.type, enabled=False):
            for name, weight, loss in self._terms:
                value = loss(prediction, example.labels)
                if not isinstance(value, Tensor) or value.ndim:
                    raise PluginError(f"loss {name!r} must return a scalar tensor")
                values[name], total = value, total + weight * value
        return values | {"total": total}

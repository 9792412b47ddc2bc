"""The network and its weighted losses as one module, which is what DDP wraps."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from dpfm_core.config import Choice
from dpfm_core.errors import PluginError
from dpfm_core.network.model import Dpfm, head_plugins, with_geometry
from dpfm_core.network.stacked import predict_stacked
from dpfm_core.plugin.protocols import Prediction
from dpfm_core.plugin.registry import registry
from dpfm_core.training.config import LossTerm
from dpfm_core.training.examples import Example


class Objective(nn.Module):
    def __init__(self, model: Dpfm, losses: Mapping[str, LossTerm], steps: int = 1) -> None:
        super().__init__()
        self.model = model
        self.step, self._steps = 0, steps  # for the losses
        self._terms = [
            (
                name,
                term.weight,
                registry.create("loss", Choice(**term.model_extra or {}, name=name)),
            )
            for name, term in losses.items()
        ]
        by_name = sorted(self._terms, key=lambda term: term[0])  # a resumed run may reorder them
        self.losses = nn.ModuleList(loss for *_, loss in by_name if isinstance(loss, nn.Module))
        if lazy := [name for name, value in model.state_dict().items() if is_lazy(value)]:
            raise _built_late(lazy[0])

    def try_out(self, draw: Callable[[], Example]) -> None:
        """Lets losses build their layers, and refuses weights that training would lose."""
        built = set(self.model.state_dict())
        self.eval()
        first, second = (_leaves(self(draw)["total"]) for _ in range(2))
        if late := sorted(self.model.state_dict().keys() - built):
            raise _built_late(late[0])
        # A tensor that wants a gradient and outlives one call is a weight.
        if strays := (first & second) - set(self.parameters()):
            names = [name for name, _, _ in self._terms]
            config = self.model.config
            raise PluginError(
                f"a weight of shape {tuple(strays.pop().shape)} would never be trained or saved: "
                f"{head_plugins(config)}, extractor {config.extractor.name!r} or one of "
                f"the losses ({', '.join(names)}) holds it outside a torch.nn.Module. Make that "
                "plugin a Module that creates it in __init__, or turn off its requires_grad"
            )

    def forward(self, *draws: Callable[[], Example]) -> dict[str, Tensor]:
        """Each loss's mean over the examples, and under "total" their weighted sum.

        Examples come through functions because Fabric casts whatever it finds in the arguments to
        bfloat16, and the labels must stay exact.
        """
        examples = [draw() for draw in draws]
        pairs = [(example.source, example.target) for example in examples]
        predictions = (
            predict_stacked(self.model, pairs) if len(pairs) > 1 else [self.model(*pairs[0])]
        )
        rows = list(map(self._values, predictions, examples))
        return {name: torch.stack([row[name] for row in rows]).mean() for name in rows[0]}

    def _values(self, prediction: Prediction, example: Example) -> dict[str, Tensor]:
        prediction = with_geometry(prediction, *example.unmoved or (example.source, example.target))
        prediction = replace(prediction, step=self.step, steps=max(self._steps, 1))
        values, total = {}, prediction.fmap.new_zeros(())
        with torch.autocast(prediction.fmap.device.type, enabled=False):
            for name, weight, loss in self._terms:
                value = loss(prediction, example.labels)
                if not isinstance(value, Tensor) or value.ndim:
                    raise PluginError(f"loss {name!r} must return a scalar tensor")
                values[name], total = value.to(total.dtype), total + weight * value
        return values | {"total": total}


def _built_late(name: str) -> PluginError:
    kind = name.split(".")[1] if name.startswith("head.") else "extractor"
    return PluginError(
        f"the {kind} creates {name} on its first call, so no checkpoint of it could be loaded; "
        "create it, with its size, in __init__"
    )


def _leaves(value: Tensor) -> set[Tensor]:
    """Every tensor that `value.backward()` would give a gradient."""
    seen: set[Any] = set()
    waiting: list[Any] = [value.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return {node.variable for node in seen if hasattr(node, "variable")}

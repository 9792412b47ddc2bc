"""An extractor that wraps a trained one, and a loss that changes as training goes on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from dpfm_core import Labels, Prediction, hookimpl
from dpfm_example import Margin

if TYPE_CHECKING:
    from torch import Tensor, nn


@dataclass(frozen=True)
class Adapter:
    """Another extractor's features, plus a small learned correction."""

    wrapped: Any = "diffusionnet"  # arrives as that plugin; with `init`, as the model's own
    width: Annotated[int, Field(ge=1)] = 32

    def build(self, features: int) -> nn.Module:
        from dpfm_example.network import AdapterModule

        return AdapterModule(self.wrapped.build(features), self.width, features)


@dataclass(frozen=True)
class RisingMargin:
    """The margin loss, with a margin that rises from 0 over the run."""

    last: Annotated[float, Field(ge=0)] = 0.2

    def __call__(self, prediction: Prediction, labels: Labels | None) -> Tensor:
        return Margin(self.last * prediction.step / prediction.steps)(prediction, labels)


@hookimpl
def dpfm_extractors() -> dict[str, type]:
    return {"adapter": Adapter}


@hookimpl
def dpfm_losses() -> dict[str, type]:
    return {"rising_margin": RisingMargin}

"""An extractor that sees the colours in the user's files."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import Field

from dpfm_core import hookimpl, toolkit

if TYPE_CHECKING:
    from torch import nn

BLUR_TIMES = 1e-3, 1e-2  # heat spreads over a few points, and over a limb


@dataclass(frozen=True)
class Colour:
    """A small network on each point's descriptors, its colour, and the colours around it."""

    width: Annotated[int, Field(ge=1)] = 64
    # What to read with each shape, and how wide it is. `{"dino": 384}` would read SHAPE.dino.npy.
    vertex_data: ClassVar = {"colours": 3}

    def build(self, features: int) -> "nn.Module":
        import torch  # only here, so that the package loads without it
        from torch import Tensor, nn

        class ColourModule(nn.Module):
            def __init__(self, width: int) -> None:
                super().__init__()
                self.from_shape = nn.Linear(toolkit.DESCRIPTOR_COUNT, width)
                self.from_colour = nn.Linear(3 * (1 + len(BLUR_TIMES)), width)
                self.layers = nn.Sequential(
                    nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, features)
                )

            def forward(
                self,
                colours: Tensor,
                descriptors: Tensor,
                mass: Tensor,
                evals: Tensor,
                evecs: Tensor,
            ) -> Tensor:
                signal = 4 * colours - 2  # (n, 3), from 0..1 to about unit spread
                spectrum = evecs.T @ (mass[:, None] * signal)
                blurred = [evecs @ ((-t * evals).exp()[:, None] * spectrum) for t in BLUR_TIMES]
                seen = self.from_colour(torch.cat([signal, *blurred], dim=1))
                return self.layers(seen + self.from_shape(descriptors))

        return ColourModule(self.width)


@hookimpl
def dpfm_extractors() -> dict[str, type]:
    return {"colour": Colour}

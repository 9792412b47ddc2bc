"""An overlap head that compares the two shapes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from dpfm_core import hookimpl

if TYPE_CHECKING:
    from torch import nn

USUAL_COSINE = 0.9  # of a true match, which is where the threshold starts


@dataclass(frozen=True)
class Dustbin:
    """A point is in the overlap if its best match beats a learned score for having none."""

    temperature: Annotated[float, Field(gt=0)] = 0.05

    def build(self, features: int) -> "nn.Module":
        from torch import Tensor, nn  # only here, so that the package loads without it
        from torch.nn.functional import normalize

        from dpfm_core.nn import HeadInput

        class DustbinModule(nn.Module):
            def __init__(self, temperature: float) -> None:
                super().__init__()
                self.temperature = temperature
                self.threshold = nn.Linear(features, 1)

            def forward(self, source: HeadInput, target: HeadInput) -> tuple[Tensor, Tensor]:
                return self.logits(source, target), self.logits(target, source)

            def logits(self, side: HeadInput, other: HeadInput) -> Tensor:  # (n,)
                own = normalize(side.features)
                # Against the other's samples alone, so that memory stays linear in n.
                similarity = own @ normalize(other.at_samples(other.features)).T
                best = (similarity.amax(dim=1) - USUAL_COSINE) / self.temperature
                return best - self.threshold(own)[:, 0]

        return DustbinModule(self.temperature)


@hookimpl
def dpfm_overlaps() -> dict[str, type]:
    return {"dustbin": Dustbin}

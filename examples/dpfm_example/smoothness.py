"""A loss that uses the shapes' geometry, and needs no ground truth."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from dpfm_core import Labels, Prediction, hookimpl

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Smoothness:
    """The soft map's Dirichlet energy: neighbouring points should land near each other.

    An isometry of a shape of unit area has 2. A map that sends every point to one place has 0, so
    use this beside a loss that forbids that.
    """

    temperature: Annotated[float, Field(gt=0)] = 0.07

    def __call__(self, prediction: Prediction, labels: Labels | None) -> "Tensor":
        from torch.nn.functional import normalize

        source, target = prediction.source, prediction.target
        similarity = normalize(source.refined) @ normalize(target.refined).T
        images = (similarity / self.temperature).softmax(dim=1) @ target.xyz  # (n_source, 3)
        tails, heads = source.edges.T
        weights = source.edge_weights
        if source.overlap_logits is not None:  # a point with no match may land anywhere
            inside = source.overlap_logits.detach().sigmoid()
            weights = weights * inside[tails] * inside[heads]
        return weights @ (images[tails] - images[heads]).square().sum(dim=1)


@hookimpl
def dpfm_losses() -> dict[str, type]:
    return {"smoothness": Smoothness}

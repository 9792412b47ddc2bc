"""A functional map solved from the soft point map, and fed back into the features."""

import math

import torch
from torch import Tensor, nn

from dpfm_core.nn import HeadInput
from dpfm_plugins.vectors import unit_rows

_TEMPERATURE = 0.05  # the one that features are trained at


class MapFeedback(nn.Module):
    """The map carries the other shape's features over. Where they differ smoothly from a shape's
    own, as between two builds, that difference says how to correct every point, sure or not."""

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.carried = nn.Linear(features, width, bias=False)
        self.log_time = nn.Parameter(torch.linspace(math.log(1e-3), math.log(0.05), width))
        self.hidden = nn.Linear(features + width + 1, features)
        self.output = nn.Linear(features, features)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, source: HeadInput, target: HeadInput) -> tuple[Tensor, Tensor]:
        sides = source, target
        units = [unit_rows(side.features) for side in sides]
        own = [side.at_samples(each) for side, each in zip(sides, units, strict=True)]
        scores = own[0] @ own[1].T / _TEMPERATURE
        there, back = scores.softmax(dim=1), scores.T.softmax(dim=1)
        signals = [self.carried(each) * 8 for each in own]  # about unit size
        return (
            self._updated(source, units[0], there, back, *signals),
            self._updated(target, units[1], back, there, *signals[::-1]),
        )

    def _updated(
        self, side: HeadInput, unit: Tensor, out: Tensor, back: Tensor, own: Tensor, other: Tensor
    ) -> Tensor:
        """`out` (m, m') and `back` (m', m) are soft maps between the samples."""
        returns = (out * back.T).sum(dim=1, keepdim=True).detach()  # trust in each match
        # With P = `out` and trust W, this is C g - f for the map C = evecs^T M W P evecs'.
        project = side.at_samples(side.evecs).T * side.mass.sum() / out.shape[0]
        coefficients = project @ (returns * (out @ other - own))
        decay = torch.exp((-side.evals[:, None] * self.log_time.exp()).clamp(min=-20))
        cues = [
            8 * unit,
            6 * side.evecs @ (decay * coefficients),
            4 * side.evecs @ (project @ returns),
        ]
        return side.features + self.output(self.hidden(torch.cat(cues, dim=1)).relu())

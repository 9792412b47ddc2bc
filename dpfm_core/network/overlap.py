"""Overlap predictors: for each point, the logit of its existing on the other shape."""

import torch
from torch import Tensor, nn

from dpfm_core.network.inputs import HeadInput
from dpfm_core.network.rows import unit_rows


class MlpOverlap(nn.Module):
    """The paper's (section 3.3): two layers on each point's refined feature."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(features, features), nn.ReLU(), nn.Linear(features, 1)
        )

    def forward(self, source: HeadInput, target: HeadInput) -> tuple[Tensor, Tensor]:
        first, second = (self.layers(unit_rows(side.features))[:, 0] for side in (source, target))
        return first, second


class CycleOverlap(nn.Module):
    """Also asks whether the soft map there and back returns to a point's neighbourhood.

    The idea is EchoMatch's (CVPR 2025). Soft maps end on the attention samples, so memory is linear
    in the number of points.
    """

    _TEMPERATURE = 0.05
    _RADIUS = 0.07  # of a neighbourhood, on a shape of unit area
    _SMOOTHING_TIMES = (1e-3, 1e-2)
    _CUES = 5

    def __init__(self, features: int) -> None:
        super().__init__()
        context = self._CUES * (len(self._SMOOTHING_TIMES) + 3)
        self.layers = nn.Sequential(
            nn.Linear(features + context, 96),
            nn.ReLU(),
            nn.Linear(96, 64),
            nn.ReLU(),
            nn.Linear(64, 1),
        )

    def forward(self, source: HeadInput, target: HeadInput) -> tuple[Tensor, Tensor]:
        source = source._replace(features=unit_rows(source.features))
        target = target._replace(features=unit_rows(target.features))
        source_cues, target_cues = self._cues(source, target), self._cues(target, source)
        return (
            self._logits(source, source_cues, _mean(target, target_cues)),
            self._logits(target, target_cues, _mean(source, source_cues)),
        )

    def _cues(self, here: HeadInput, there: HeadInput) -> Tensor:  # (n, _CUES)
        # Detached: features learn from the matching losses, and this stays cheap to train.
        similarity = here.features.detach() @ there.at_samples(there.features.detach()).T
        out = torch.softmax(similarity / self._TEMPERATURE, dim=1)  # (n, m')
        back = torch.softmax(here.at_samples(similarity).T / self._TEMPERATURE, dim=1)  # (m', m)
        xyz = here.xyz - here.xyz.mean(dim=0)
        points = here.at_samples(xyz)
        squares = (points * points).sum(dim=1, keepdim=True)
        nearness = torch.exp((2 * points @ points.T - squares - squares.T) / (2 * self._RADIUS**2))
        home = (nearness @ back.T).index_select(0, here.sample_neighbours[:, 0])  # (n, m')
        moments = out @ (back @ torch.cat([points, squares], dim=1))  # of where the trip ends
        mean, mean_square = moments[:, :3], moments[:, 3]
        miss = ((mean - xyz) ** 2).sum(dim=1)
        scatter = (mean_square - (mean * mean).sum(dim=1)).clamp(min=0)
        cues = [
            4 * (out * home).sum(dim=1) - 2,
            torch.log(miss + 1e-4) / 2 + 3,
            torch.log(scatter + 1e-4) / 2 + 3,
            6 * similarity.amax(dim=1) - 4,
            4 * out.amax(dim=1) - 2,
        ]
        return torch.stack(cues, dim=1)

    def _logits(self, side: HeadInput, cues: Tensor, other_mean: Tensor) -> Tensor:
        coefficients = side.evecs.T @ (side.mass[:, None] * cues)
        smoothed = [
            side.evecs @ (torch.exp(-time * side.evals)[:, None] * coefficients)
            for time in self._SMOOTHING_TIMES
        ]
        means = [mean.expand_as(cues) for mean in (_mean(side, cues), other_mean)]
        return self.layers(torch.cat([4 * side.features, cues, *smoothed, *means], dim=1))[:, 0]


def _mean(side: HeadInput, values: Tensor) -> Tensor:  # (n, c) -> (1, c)
    return side.mass[None] @ values / side.mass.sum()

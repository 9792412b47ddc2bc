"""Overlap predictors: for each point, the logit of its existing on the other shape."""

import torch
from torch import Tensor, nn

from dpfm_core.nn import HeadInput
from dpfm_plugins.vectors import unit_rows

# Stored weights were trained with these values, so none can change.
_TEMPERATURE = 0.05  # of the soft maps; the one that features are trained at
_RADIUS = 0.07  # of a neighbourhood: about the samples' spacing on a shape of unit area
_SMOOTHING_TIMES = (1e-3, 1e-2)  # heat spreads over about one neighbourhood, and over a limb
_HIDDEN_WIDTHS = 96, 64  # small beside the extractor, since the cues carry most of the answer
_LEAST_SQUARE = 1e-4  # squared distances below a third of the points' spacing all look alike
# Each cue is brought to about zero mean and unit spread, as gain * cue + shift.
_PROBABILITY_GAIN, _PROBABILITY_SHIFT = 4, -2  # 0..1 to -2..2
_COSINE_GAIN, _COSINE_SHIFT = 6, -4  # best cosines lie between 1/3 and 1
_LOG_DISTANCE_SHIFT = 3  # a miss of 0.05 is typical
_FEATURE_GAIN = 4  # entries of a unit vector would be drowned by the cues
_CUES = 5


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

    def __init__(self, features: int) -> None:
        super().__init__()
        context = _CUES * (len(_SMOOTHING_TIMES) + 3)  # also as they are, and two means
        first, second = _HIDDEN_WIDTHS
        self.layers = nn.Sequential(
            nn.Linear(features + context, first),
            nn.ReLU(),
            nn.Linear(first, second),
            nn.ReLU(),
            nn.Linear(second, 1),
        )

    def forward(self, source: HeadInput, target: HeadInput) -> tuple[Tensor, Tensor]:
        source = source._replace(features=unit_rows(source.features.to(source.xyz.dtype)))
        target = target._replace(features=unit_rows(target.features.to(target.xyz.dtype)))
        # The cues subtract nearly equal squares, of which bfloat16 leaves only rounding error.
        with torch.autocast(source.xyz.device.type, enabled=False):
            source_cues, target_cues = self._cues(source, target), self._cues(target, source)
        return (
            self._logits(source, source_cues, _mean(target, target_cues)),
            self._logits(target, target_cues, _mean(source, source_cues)),
        )

    def _cues(self, side: HeadInput, other: HeadInput) -> Tensor:  # (n, _CUES)
        # Detached: features learn from the matching losses, and this stays cheap to train.
        similarity = side.features.detach() @ other.at_samples(other.features.detach()).T
        out = torch.softmax(similarity / _TEMPERATURE, dim=1)  # (n, m')
        back = torch.softmax(side.at_samples(similarity).T / _TEMPERATURE, dim=1)  # (m', m)
        xyz = side.xyz - side.xyz.mean(dim=0)
        points = side.at_samples(xyz)
        squares = (points * points).sum(dim=1, keepdim=True)
        nearness = torch.exp((2 * points @ points.T - squares - squares.T) / (2 * _RADIUS**2))
        home = (nearness @ back.T).index_select(0, side.sample_neighbours[:, 0])  # (n, m')
        moments = out @ (back @ torch.cat([points, squares], dim=1))  # of where the trip ends
        mean, mean_square = moments[:, :3], moments[:, 3]
        miss = ((mean - xyz) ** 2).sum(dim=1)
        scatter = (mean_square - (mean * mean).sum(dim=1)).clamp(min=0)
        cues = [
            _PROBABILITY_GAIN * (out * home).sum(dim=1) + _PROBABILITY_SHIFT,
            torch.log(miss + _LEAST_SQUARE) / 2 + _LOG_DISTANCE_SHIFT,
            torch.log(scatter + _LEAST_SQUARE) / 2 + _LOG_DISTANCE_SHIFT,
            _COSINE_GAIN * similarity.amax(dim=1) + _COSINE_SHIFT,
            _PROBABILITY_GAIN * out.amax(dim=1) + _PROBABILITY_SHIFT,
        ]
        return torch.stack(cues, dim=1)

    def _logits(self, side: HeadInput, cues: Tensor, other_mean: Tensor) -> Tensor:
        coefficients = side.evecs.T @ (side.mass[:, None] * cues)
        smoothed = [
            side.evecs @ (torch.exp(-time * side.evals)[:, None] * coefficients)
            for time in _SMOOTHING_TIMES
        ]
        means = [mean.expand_as(cues) for mean in (_mean(side, cues), other_mean)]
        inputs = [_FEATURE_GAIN * side.features, cues, *smoothed, *means]
        return self.layers(torch.cat(inputs, dim=1))[:, 0]


def _mean(side: HeadInput, values: Tensor) -> Tensor:  # (n, c) -> (1, c)
    return side.mass[None] @ values / side.mass.sum()

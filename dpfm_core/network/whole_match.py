"""From two shapes' features to the refined match, as one module to export."""

from collections.abc import Mapping
from itertools import takewhile

import torch
from torch import Tensor, nn

from dpfm_core.matching.confidence import calibration_of
from dpfm_core.network.backend import head_outputs
from dpfm_core.network.inputs import HeadInput
from dpfm_core.network.model import Dpfm
from dpfm_core.network.tensor_confidence import confidence
from dpfm_core.network.tensor_match import TensorMatch, TensorShape, blended
from dpfm_core.plugin.registry import registry

Tensors = Mapping[str, Tensor]
INPUTS = tuple(dict.fromkeys([*HeadInput._fields, *TensorShape._fields]))  # of each shape


class WholeMatch(nn.Module):
    """It goes as far as the model's refinements have a graph form. Past the last, it `finishes`
    with places and confidence; otherwise it gives the features that the host will need."""

    def __init__(self, model: Dpfm) -> None:
        super().__init__()
        chosen = model.config.refinements
        plugins = (registry.create("refinement", choice) for choice in chosen)
        self.head = model.head
        judge = model.config.judge  # its opinions are pooled before any refinement
        self._refinements = [*takewhile(lambda each: hasattr(each, "graph") and not judge, plugins)]
        self.finishes = len(self._refinements) == len(chosen) and not judge
        self.config = model.config.refined_by(chosen[: len(self._refinements)])

    def forward(self, source_arrays: Tensors, target_arrays: Tensors) -> dict[str, Tensor]:
        sides = source_arrays, target_arrays
        source, target = (TensorShape(*map(each.get, TensorShape._fields)) for each in sides)  # type: ignore[arg-type]
        prediction = self.head(*(HeadInput(*map(each.get, HeadInput._fields)) for each in sides))  # type: ignore[arg-type]
        source_refined, target_refined, source_overlap, target_overlap, fmap = head_outputs(
            prediction
        )
        present = self.config.all_present
        features = _unit(source_refined), _unit(target_refined)
        match = TensorMatch(
            source.landmarks,  # no map yet
            fmap,
            *features,
            source_overlap.clamp(min=float(present != "neither")),
            target_overlap.clamp(min=float(present == "both")),
            features[0] @ features[1].T,
        )
        match = match._replace(map=self._scores(source, target, match).argmax(dim=1))
        for refinement in self._refinements:
            match = refinement.graph(source, target, match)
        outputs = {
            name: getattr(match, name)
            for name in ("map", "fmap", "source_overlap", "target_overlap")
        }
        if not self.finishes:
            return outputs | {
                "source_refined": match.source_features,
                "target_refined": match.target_features,
            }
        sure, sure_at = confidence(source, target, match, calibration_of(self.config))
        places = _places(target, match.map, self._scores(source, target, match))
        return outputs | {"places": places, "confidence": sure, "point_confidence": sure_at}

    def _scores(self, source: TensorShape, target: TensorShape, match: TensorMatch) -> Tensor:
        """(n_source, n_target) minus half the squared distance, up to a constant in each row."""
        if self.config.point_map == "features":
            return match.similarity
        rows, columns = match.fmap.shape
        keys = target.evecs[:, :columns] @ match.fmap.T
        return source.evecs[:, :rows] @ keys.T - (keys * keys).sum(dim=1) / 2


def _unit(rows: Tensor) -> Tensor:
    return rows * (rows * rows).sum(dim=1, keepdim=True).clamp(min=1e-30).rsqrt()


def _places(target: TensorShape, point_map: Tensor, scores: Tensor) -> Tensor:
    """`lift.places_by_features` on tensors."""
    ring, filled = target.around(point_map)
    nearby, counted = scores.gather(1, ring), filled.to(scores.dtype)
    costs = (torch.where(filled, nearby, -1e9).amax(dim=1, keepdim=True) - nearby) * counted
    typical = costs.sum(dim=1, keepdim=True) / counted.sum(dim=1, keepdim=True)
    weights = (-2 * costs / (typical + 1e-12)).exp() * counted
    oriented = torch.cat([target.xyz, target.normals], dim=1)
    return blended(oriented, ring, weights / weights.sum(dim=1, keepdim=True))

"""The functional map evens out a point map that features alone have chosen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import Field

from dpfm_core import Correspondence, Surface
from dpfm_core.toolkit import rings
from dpfm_plugins.refinements.zoomout import LEAST_OVERLAP, LEAST_RANK, source_rank
from dpfm_plugins.vectors import dot, unit, unit_rows

if TYPE_CHECKING:
    from dpfm_core.nn import TensorMatch, TensorShape

_LEAST_WEIGHT = 0.01  # of a point outside the overlap


@dataclass(frozen=True)
class Fmap:
    """Adds the functional map's aligned eigenvectors to the features, and matches again nearby."""

    weight: Annotated[float, Field(gt=0)] = 0.7  # of the eigenvectors; the features have 1
    prior: Annotated[float, Field(ge=0, le=1)] = 0.5  # trust in the network's functional map

    def __call__(self, source: Surface, target: Surface, match: Correspondence) -> Correspondence:
        weights = source.mass * (match.source_overlap + _LEAST_WEIGHT)
        rank = source_rank(source, target, weights, match, float(target.evals[-1]))
        basis = source.evecs[:, :rank]
        # The point map supplies the frequencies that the network's functional map does not reach.
        fmap = (basis * weights[:, None]).T @ target.evecs.take(match.map, axis=0)
        low = fmap[: len(match.fmap), : len(match.fmap)]
        low += self.prior * (match.fmap[: len(low)] - low)

        damping = np.exp(-source.evals[:rank] / max(source.evals[rank - 1], 1e-9))
        queries = self._joined(match.source_features, basis * damping)
        keys = self._joined(match.target_features, target.evecs @ (fmap.T * damping))
        # Only neighbours compete: eigenvectors are sure of the spacing, but not of the side.
        nearby = rings(target)[match.map].T
        scores = np.stack([dot(queries, keys.take(each, axis=0)) for each in nearby])
        best = np.where(nearby >= 0, scores, -np.inf).argmax(axis=0)
        found = np.take_along_axis(nearby, best[None], axis=0)[0]
        return replace(match, map=found, source_features=queries, target_features=keys)

    def _joined(self, features: np.ndarray, spectral: np.ndarray) -> np.ndarray:
        return unit(np.hstack([features, self.weight * unit(spectral)], dtype=np.float32))

    def graph(self, source: TensorShape, target: TensorShape, match: TensorMatch) -> TensorMatch:
        """Sizes are fixed, so the eigenvectors beyond the rank are multiplied by zero."""
        import torch

        weights = source.mass * (match.source_overlap + _LEAST_WEIGHT)
        scale = weights.sum() / (target.mass * match.target_overlap.clamp(min=LEAST_OVERLAP)).sum()
        used = source.evals * scale < target.evals[-1]
        used = (used | (torch.arange(len(used)) < LEAST_RANK)).to(weights.dtype)
        fmap = (source.evecs * weights[:, None]).T @ target.evecs.index_select(0, match.map)
        size = len(match.fmap)
        low = torch.eye(len(fmap))[:, :size]
        fmap = fmap + self.prior * (low @ (match.fmap - fmap[:size, :size]) @ low.T)

        highest = (used * source.evals).amax(dim=0).clamp(min=1e-9)
        damping = used * (-source.evals / highest).exp()
        own = (1 + self.weight**2) ** -0.5  # of the features, in joined rows of unit length
        queries = own * self.weight * unit_rows(source.evecs * damping)
        keys = own * self.weight * unit_rows(target.evecs @ (fmap.T * damping))
        similarity = own**2 * match.similarity + queries @ keys.T
        ring, filled = target.around(match.map)
        best = torch.where(filled, similarity.gather(1, ring), -2).argmax(dim=1, keepdim=True)
        return match._replace(
            map=ring.gather(1, best).flatten(),
            source_features=torch.cat([own * match.source_features, queries], dim=1),
            target_features=torch.cat([own * match.target_features, keys], dim=1),
            similarity=similarity,
        )

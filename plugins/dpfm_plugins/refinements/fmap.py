"""The functional map evens out a point map that features alone have chosen."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from dpfm_core import Correspondence, Surface
from dpfm_core.toolkit import rings
from dpfm_plugins.refinements.zoomout import source_rank
from dpfm_plugins.vectors import dot, unit


@dataclass(frozen=True)
class Fmap:
    """Adds the functional map's aligned eigenvectors to the features, and matches again nearby."""

    weight: Annotated[float, Field(gt=0)] = 0.7  # of the eigenvectors; the features have 1
    prior: Annotated[float, Field(ge=0, le=1)] = 0.5  # trust in the network's functional map

    def __call__(self, source: Surface, target: Surface, match: Correspondence) -> Correspondence:
        weights = source.mass * (match.source_overlap + 0.01)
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

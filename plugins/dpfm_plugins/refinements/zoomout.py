"""Partial ZoomOut (Melzi et al. 2019)."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from dpfm_core import Correspondence, Surface
from dpfm_core.toolkit import nearest

LEAST_OVERLAP, LEAST_RANK = 1e-3, 4


@dataclass(frozen=True)
class ZoomOut:
    """Alternates between point map and functional map while the basis grows."""

    step: Annotated[int, Field(ge=1)] = 10  # eigenvectors added in each round

    def __call__(self, source: Surface, target: Surface, match: Correspondence) -> Correspondence:
        start, most = len(match.fmap), len(target.evals)
        weights = source.mass * np.maximum(match.source_overlap, LEAST_OVERLAP)
        point_map = match.map
        for size in [*range(start, most, self.step), most]:
            pulled = target.evecs[point_map, :size]
            rank = source_rank(source, target, weights, match, 1.2 * target.evals[size - 1])
            basis = source.evecs[:, :rank]
            fmap = (basis * weights[:, None]).T @ pulled  # (rank, size)
            smoothed = basis @ fmap / np.maximum(basis @ (basis.T @ weights), 0.1)[:, None]
            point_map = nearest(smoothed, target.evecs[:, :size])
        weighted = source.evecs[:, :start] * weights[:, None]
        return replace(match, map=point_map, fmap=weighted.T @ target.evecs[point_map, :start])


def source_rank(
    source: Surface, target: Surface, weights: np.ndarray, match: Correspondence, limit: float
) -> int:
    """How many of the source's eigenvectors reach the target's eigenvalue `limit`.

    A part needs fewer than the whole. The overlap puts the two spectra on one scale.
    """
    scale = weights.sum() / (target.mass @ np.maximum(match.target_overlap, LEAST_OVERLAP))
    return max(int(np.searchsorted(source.evals * scale, limit)), LEAST_RANK)

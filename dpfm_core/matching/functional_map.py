"""The functional map that a point map stands for."""

import numpy as np

from dpfm_core.geometry.surface import Surface


def fmap_of(
    source: Surface, target: Surface, point_map: np.ndarray, overlap: np.ndarray, size: int
) -> np.ndarray:
    """(size, size) target coefficients -> source coefficients. `overlap` is the source's."""
    weighted = source.evecs[:, :size] * (source.mass * overlap)[:, None]
    return weighted.T @ target.evecs[point_map, :size]

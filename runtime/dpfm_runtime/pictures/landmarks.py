"""Landmarks as a page shows them: on both shapes, each with a word on how far to trust it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpfm_core.matching.confidence import WARNING_LEVEL

MISSING, DOUBTFUL, DISPUTED, CORRECTED = "missing", "doubtful", "disputed", "corrected"


@dataclass(frozen=True, eq=False)
class ShownLandmarks:
    names: Sequence[str]
    on_source: np.ndarray  # (m, 3) in its coordinates; nan where missing
    on_target: np.ndarray
    states: Sequence[str]  # one of the words above, or empty


def labels_of(names: Sequence[str]) -> list[str]:
    """One with no name goes by its number."""
    return [name or str(number) for number, name in enumerate(names, 1)]


def landmark_states(points: np.ndarray, confidence: np.ndarray | None) -> list[str]:
    low = np.zeros(len(points), bool) if confidence is None else confidence < WARNING_LEVEL
    return np.where(np.isfinite(points).all(axis=1), np.where(low, DOUBTFUL, ""), MISSING).tolist()

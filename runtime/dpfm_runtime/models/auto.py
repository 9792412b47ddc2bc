"""`auto`: `general` matches every pair, and on people `human` gives the second opinion."""

import json
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.matching.prepared import Pair
from dpfm_core.plugin.protocols import Correspondence

AUTO, GENERAL, HUMAN = "auto", "general", "human"
PROBE = Path(__file__).parents[1] / "bundles" / "people.json"  # from scripts/install_model.py
# Above 0, because `general` does nearly as well on the people that the probe is unsure of,
# while `human` fails on all that is not a person.
_LEAST_LOGIT = 1.5
_CUT = 1.0  # of boundary, on a shape of unit area: about the rim of one cut through a trunk


def are_people(logits: np.ndarray, boundaries: np.ndarray) -> bool:
    """One person is enough, since a lone hand or a patch could be anything. But a part that looks
    like one, such as a centaur's chest, does not outvote a whole shape that does not."""
    other, person = np.argsort(logits)
    outvoted = logits[other] < 0 and boundaries[other] + _CUT < boundaries[person]
    return bool(logits[person] >= _LEAST_LOGIT and not outvoted)


def mean_features(pair: Pair, match: Correspondence) -> np.ndarray:
    """(2, c) what the probe sees of each shape."""
    sides = zip(pair, (match.source_features, match.target_features), strict=True)
    return np.array([side.discretised.surface.mass @ features for side, features in sides])


class Chooser:
    """A linear probe on `general`'s features recognises people, since neither model's confidence
    says which of them is the better. Both models prepare shapes alike."""

    def __init__(self, load_human: Callable[[], Pipeline]) -> None:
        probe = json.loads(PROBE.read_text("utf-8"))
        self._weights, self._bias = np.array(probe["weights"]), probe["bias"]
        self._human, self._lock = cache(load_human), threading.Lock()

    def adviser(self, pair: Pair, match: Correspondence) -> Pipeline | None:
        if not self._are_people(pair, match):
            return None
        with self._lock:
            return self._human()

    def _are_people(self, pair: Pair, match: Correspondence) -> bool:
        logits = mean_features(pair, match) @ self._weights + self._bias
        return are_people(logits, np.array([x.discretised.surface.boundary.sum() for x in pair]))

"""`auto`: people go to the `human` model, and everything else to `general`."""

import json
import threading
from collections.abc import Callable, Sequence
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

    def __init__(self, general: Pipeline, load_human: Callable[[], Pipeline]) -> None:
        probe = json.loads(PROBE.read_text("utf-8"))
        self._weights, self._bias = np.array(probe["weights"]), probe["bias"]
        self._pipelines, self._load_human = {GENERAL: general}, load_human
        self._lock = threading.Lock()

    def pipeline(self, name: str) -> Pipeline:
        with self._lock:
            if name not in self._pipelines:
                self._pipelines[name] = self._load_human()
            return self._pipelines[name]

    def predict(
        self, pairs: Sequence[Pair], *, steerable: bool
    ) -> list[tuple[Pipeline, Correspondence]]:
        """Each pair's prediction, and the pipeline to go on with."""
        general = self.pipeline(GENERAL)
        found = [(general, each) for each in general.predict(pairs, steerable=True)]
        people = [i for i, pair in enumerate(pairs) if self._are_people(pair, found[i][1])]
        if people:
            human = self.pipeline(HUMAN)
            again = human.predict([pairs[i] for i in people], steerable=steerable)
            for place, match in zip(people, again, strict=True):
                found[place] = human, match
        return found

    def _are_people(self, pair: Pair, match: Correspondence) -> bool:
        logits = mean_features(pair, match) @ self._weights + self._bias
        return are_people(logits, np.array([x.discretised.surface.boundary.sum() for x in pair]))

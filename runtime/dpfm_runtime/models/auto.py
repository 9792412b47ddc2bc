"""`auto`: people go to the `human` model, and everything else to `general`."""

import json
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpfm_core.matching.match_graph import Begun, Settled
from dpfm_core.matching.pipeline import Pair, Pipeline

AUTO, GENERAL, HUMAN = "auto", "general", "human"
PROBE = Path(__file__).parent / "bundles" / "people.json"  # from scripts/install_model.py
# Above 0, because `general` does nearly as well on the people that the probe is unsure of,
# while `human` fails on all that is not a person.
_LEAST_LOGIT = 1.5
_CUT = 1.0  # of boundary, on a shape of unit area: about the rim of one cut through a trunk


class Draft(NamedTuple):
    """A match that a model has started, and the pipeline to finish it."""

    model: str
    pipeline: Pipeline
    match: Begun | Settled


def are_people(logits: np.ndarray, boundaries: np.ndarray) -> bool:
    """One person is enough, since a lone hand or a patch could be anything. But a part that looks
    like one, such as a centaur's chest, does not outvote a whole shape that does not."""
    other, person = np.argsort(logits)
    outvoted = logits[other] < 0 and boundaries[other] + _CUT < boundaries[person]
    return bool(logits[person] >= _LEAST_LOGIT and not outvoted)


def mean_features(pipeline: Pipeline, pair: Pair, draft: Begun | Settled) -> np.ndarray:
    """(2, c) what the probe sees of each shape."""
    assert isinstance(draft, Begun)  # `bend` has no graph form
    sides = zip(pair, (draft.match.source_features, draft.match.target_features), strict=True)
    return np.array([pipeline.encoded(side)[0].mass @ features for side, features in sides])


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

    def drafts(self, pairs: Sequence[Pair], *, steerable: bool) -> list[Draft]:
        general = self.pipeline(GENERAL)
        drafts = [Draft(GENERAL, general, each) for each in general.drafts(pairs, steerable=True)]
        people = [i for i, pair in enumerate(pairs) if self._are_people(pair, drafts[i].match)]
        if people:
            human = self.pipeline(HUMAN)
            again = human.drafts([pairs[i] for i in people], steerable=steerable)
            for place, match in zip(people, again, strict=True):
                drafts[place] = Draft(HUMAN, human, match)
        return drafts

    def _are_people(self, pair: Pair, draft: Begun | Settled) -> bool:
        general = self.pipeline(GENERAL)
        logits = mean_features(general, pair, draft) @ self._weights + self._bias
        return are_people(logits, np.array([general.encoded(x)[0].boundary.sum() for x in pair]))

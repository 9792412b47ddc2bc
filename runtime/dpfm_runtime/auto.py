"""`auto`: people go to the `human` model, and everything else to `general`."""

import json
import threading
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dpfm_core.geometry.arrays import unit
from dpfm_core.matching.feeds import HeadOutput
from dpfm_core.matching.pipeline import Pipeline, Prepared, Result

AUTO, GENERAL, HUMAN = "auto", "general", "human"
PROBE = Path(__file__).parent / "bundles" / "people.json"  # from scripts/install_model.py
# Above 0, because `general` does as well on the people that the probe is unsure of, those in
# clothes, while `human` fails on all that is not a person.
_LEAST_LOGIT = 1.5
_CUT = 1.0  # of boundary, on a shape of unit area: about the rim of one cut through a trunk


def are_people(logits: np.ndarray, boundaries: np.ndarray) -> bool:
    """One person is enough, since a lone hand or a patch could be anything. But a part that looks
    like one, such as a centaur's chest, does not outvote a whole shape that does not."""
    other, person = np.argsort(logits)
    outvoted = logits[other] < 0 and boundaries[other] + _CUT < boundaries[person]
    return bool(logits[person] >= _LEAST_LOGIT and not outvoted)


def mean_features(
    pipeline: Pipeline, pair: tuple[Prepared, Prepared], output: HeadOutput
) -> np.ndarray:
    """(2, c) what the probe sees of each shape."""
    sides = zip(pair, (output.source_refined, output.target_refined), strict=True)
    return np.array([pipeline.encoded(side)[0].mass @ unit(features) for side, features in sides])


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

    def match(
        self, source: Prepared, target: Prepared, hints: np.ndarray | None
    ) -> tuple[str, Result]:
        general = self.pipeline(GENERAL)
        output = general.head(source, target)
        logits = mean_features(general, (source, target), output) @ self._weights + self._bias
        boundaries = np.array(
            [general.encoded(side)[0].boundary.sum() for side in (source, target)]
        )
        if are_people(logits, boundaries):
            return HUMAN, self.pipeline(HUMAN).match(source, target, hints)
        return GENERAL, general.match(source, target, hints, output)

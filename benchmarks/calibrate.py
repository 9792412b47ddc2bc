"""Fits the calibration of a model without the judge, such as `human`, on the validation sets.

python benchmarks/calibrate.py MODEL [--people]

It needs the public data. It prints the `calibration` for the model's preset, and the warning's
rates on sets left out of the fit one at a time. No test set is used. `human` is fitted with
--people, as the many animals that it fails on are easy to doubt, and would swamp its mistakes.
"""

import argparse
import logging
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import yaml
from scipy.optimize import minimize
from scipy.special import expit

from dpfm_core.config import Calibration
from dpfm_core.data.datasets import open_dataset
from dpfm_core.data.make_pairs import write_pairs
from dpfm_core.data.public.recipes import FAUST_KINDS, FAUST_TRAIN, faust_pairs
from dpfm_core.evaluation.metrics import geodesic_errors
from dpfm_core.matching.confidence import WARNING_LEVEL, weighed, with_tie
from dpfm_core.matching.cues import Cue, cues
from dpfm_core.matching.lift import lift_values
from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.plugin.protocols import Dataset
from dpfm_runtime import models
from dpfm_runtime.reports.comparison import RIGHT
from workloads import SCRATCH, markdown, public_set, unpacked

MARKS, MOST_PAIRS = 64, 100  # for each pair, and for each set
FALSE_ALARMS = 0.025  # among the right pairs of the fit; other shapes will have a few more
FALSE_ALARMS_ON_PEOPLE = 0.02  # at the other share, a right match of a real side view is doubted
PEOPLE = "clothed", "kids", "captures", "faust"
WRONG = 10  # the error from which a pair counts as wrong
KINDS = "species", "poses", "others", "skulls", "femurs", "clothed"
VALIDATION = [*(name for kind in KINDS for name in (kind, f"{kind}-cuts")), "kids", "captures"]
RIDGE = 1.0  # on weights of cues with unit spread


@dataclass(frozen=True)
class Case:
    data: str
    errors: np.ndarray  # (marks,)
    signs: dict[str, Cue]  # at the marks
    tie: float


def datasets() -> dict[str, Dataset]:
    sets = {name: public_set(name) for name in (*VALIDATION, "shrec16-cuts", "shrec16-holes")}
    sets["partialsmal/train"] = open_dataset(unpacked("partialsmal") / "train")
    unpacked("faust_r")
    for kind in FAUST_KINDS:
        if not (folder := SCRATCH / f"faust-{kind}-validation").exists():
            write_pairs(faust_pairs(kind, FAUST_TRAIN), folder)
        sets[f"faust {kind}"] = open_dataset(folder)
    return sets


def cases_of(pipeline: Pipeline, name: str, dataset: Dataset) -> list[Case]:
    pairs, cases = dataset.pairs(), []
    prepared = lru_cache(maxsize=8)(lambda shape: pipeline.prepare(dataset.shape(shape)))
    for pair in pairs[:: max(len(pairs) // MOST_PAIRS, 1)]:
        source, target = map(prepared, pair)
        true = dataset.truth(*pair).map
        marks = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(true >= 0))[:MARKS])
        if len(marks):
            both = source, target
            match = pipeline.refine(both, pipeline.place(both, pipeline.from_head(both)))
            found, made = pipeline.lift(both, match), source.discretised
            signs = cues(*pipeline.surfaces(both), match)
            signs = {k: Cue(lift_values(made, v.points)[marks], v.pair) for k, v in signs.items()}
            errors = geodesic_errors(target.shape, found[marks], true[marks])
            cases.append(Case(name, errors, signs, match.tie))
    return cases


def logistic(rows: np.ndarray, right: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """No weight is negative, so that a worse cue never raises the confidence."""
    centre, spread = rows.mean(axis=0), rows.std(axis=0) + 1e-9
    signed = np.column_stack([(rows - centre) / spread, np.ones(len(rows))])
    signed *= np.where(right, 1, -1)[:, None]

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        ridge = RIDGE * np.append(x[:-1], 0)
        value = weights @ np.logaddexp(0, -signed @ x) + ridge @ x / 2
        return value, ridge - (weights * expit(-signed @ x)) @ signed

    bounds = [(0, None)] * rows.shape[1] + [(None, None)]
    x = minimize(loss, np.zeros(signed.shape[1]), jac=True, bounds=bounds).x
    return x[:-1] / spread, x[-1] - x[:-1] / spread @ centre


def fitted(cases: list[Case], people: bool = False) -> Calibration:
    names = list(cases[0].signs)
    rows = np.array([[case.signs[name].pair for name in names] for case in cases])
    errors = np.array([case.errors.mean() for case in cases])
    used = np.array([case.data.startswith(PEOPLE) or not people for case in cases])
    clear = used & ((errors < RIGHT) | (errors >= WRONG))
    pair, _ = logistic(rows[clear], errors[clear] < RIGHT, np.ones(clear.sum()))
    alarms = FALSE_ALARMS_ON_PEOPLE if people else FALSE_ALARMS
    bias = -np.quantile(rows[errors < RIGHT] @ pair, alarms)

    counts = [len(case.errors) for case in cases]
    points = np.vstack([np.array([case.signs[n].points for n in names]).T for case in cases])
    points = np.column_stack([points, np.repeat(rows @ pair + bias, counts)])
    right = np.concatenate([case.errors for case in cases]) < WRONG
    (*point, carry), point_bias = logistic(points, right, np.repeat(1 / np.array(counts), counts))

    def named(weights: object) -> dict[str, float]:
        return {n: w for n, w in zip(names, np.round(weights, 2).tolist(), strict=True) if w}

    return Calibration(
        pair=named(pair),
        pair_bias=round(bias, 2),
        point=named(point),
        point_bias=round(point_bias, 2),
        carry=round(carry, 2),
    )


def rates(cases: list[Case], people: bool = False) -> str:
    pairs, points = [], []
    for data in dict.fromkeys(case.data for case in cases):
        calibration = fitted([case for case in cases if case.data != data], people)
        for case in (case for case in cases if case.data == data):
            sure, sure_at, *_ = with_tie(weighed(case.signs, calibration), case.tie)
            pairs.append((case.errors.mean(), sure))
            points += zip(case.errors, sure_at, strict=True)
    rows: list[list[object]] = []
    for name, (errors, sure) in ("pairs", np.array(pairs).T), ("vertices", np.array(points).T):
        for kind, among in ("wrong", errors >= WRONG), ("right", errors < RIGHT):
            rows.append([f"{kind} {name}", among.sum(), 100 * (sure[among] < WARNING_LEVEL).mean()])
    return markdown(["", "count", "doubted, %"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument(
        "--people", action="store_true", help="fit the pair's weights on people only"
    )
    args = parser.parse_args()
    logging.getLogger("dpfm").setLevel(logging.ERROR)
    pipeline = models.pipeline(args.model)
    cases = [case for each in datasets().items() for case in cases_of(pipeline, *each)]
    settings = {"calibration": fitted(cases, args.people).model_dump()}
    print(
        yaml.safe_dump(settings, default_flow_style=None, sort_keys=False),
        rates(cases, args.people),
        sep="\n",
    )

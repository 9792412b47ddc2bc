"""`fit_judge.py [ROUNDS]` fits the judge to what the installed `auto` does on generated pairs.

It needs the public data and the [anny] extra. No validation or test set is used.
"""

import json
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.distortion import Landmarks
from dpfm_core.matching import judge
from dpfm_core.matching.evidence import Evidence, evidence
from dpfm_core.matching.prepared import Pair
from dpfm_runtime import Matcher

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from failures import groups

GOOD, BAD = 5, 8  # errors
HIDDEN, POINTS, STEPS, DECAY = 24, 64, 600, 1e-3
# Chosen on the validation sets, for the logits of the points, the pair and its being related.
SHIFTS = 0.0, -0.5, 0.0
UNLIKE = ("people", "hands", "busts", "birds", "aircraft", "fish", "crowns", "herds")


class Case(NamedTuple):
    kind: str
    found: Evidence
    errors: np.ndarray | None  # (n_source,) nan outside the overlap; None for unrelated shapes


def attempt(matcher: Matcher, pair: Pair) -> tuple[Evidence | None, np.ndarray]:
    """The evidence, unless congruence makes the judge needless, and the matched points."""
    steps, chooser = matcher._pipeline, matcher._chooser
    match = steps.predict([pair])[0]
    match = steps.reconsider(pair, match, chooser and chooser.adviser(pair, match))
    match = steps.refine(pair, steps.place(pair, match, steps.survey(pair)))
    return None if match.motion else evidence(*steps.surfaces(pair), match), match.map


def errors_of(pair: Pair, found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """At working resolution, which serves for clouds too."""
    source, target = (side.discretised for side in pair)
    true = truth[source.vertex_of]
    marks, wanted = Landmarks.of(target.surface), target.point_of[true]
    around = np.take_along_axis(marks.from_points(found), marks.neighbours[wanted], axis=1)
    straight = length(target.surface.xyz[found] - target.surface.xyz[wanted])
    return np.where(true < 0, np.nan, 100 * np.maximum(straight, around.min(axis=1)))


def cases(matcher: Matcher, number: int) -> Iterator[Case]:
    rng, seen = np.random.default_rng(number), {}
    for shapes, pairs in groups(number):
        prepared = {name: matcher.prepare(each.shape) for name, each in shapes.items()}
        kind = next(iter(shapes)).partition(":")[0]
        for at in rng.permutation(len(pairs))[:8]:
            source, target = pairs[at][:: -1 if rng.random() < 0.2 else 1]
            pair = prepared[source], prepared[target]
            found, points = attempt(matcher, pair)
            errors = errors_of(pair, points, shapes[source].truth(shapes[target]).map)
            if found is not None and np.isfinite(errors).any():
                yield Case(kind, found, errors)
        if kind in UNLIKE:
            seen[kind] = list(prepared.values())[:4]
        if others := [each for name, each in seen.items() if name != kind]:
            for _ in range(2 * (kind in UNLIKE)):
                sides = seen[kind], others[rng.integers(len(others))]
                pair = tuple(each[rng.integers(4)] for each in sides[:: rng.choice([1, -1])])
                if (found := attempt(matcher, pair)[0]) is not None:
                    yield Case("unrelated", found, None)


def fitted(known: list[Case]) -> judge.Weights:
    points = np.vstack([case.found.points[:POINTS] for case in known])
    pairs = np.array([case.found.pair for case in known])
    weights = {"point_mean": np.nanmean(points, 0), "point_spread": np.nanstd(points, 0)}
    weights |= {"pair_mean": pairs.mean(0), "pair_spread": pairs.std(0) + 0.01}
    return weights | _network(known, weights)


def _network(known: list[Case], scales: judge.Weights) -> judge.Weights:
    rng, rows = np.random.default_rng(0), []
    for _, found, errors in known:
        points, context = judge.inputs(found, scales)
        errors = np.full(len(points), np.inf) if (unrelated := errors is None) else errors
        # The first half stands for the pair; the second has what the overlap wrongly leaves out.
        chances = found.weights, ~np.isnan(errors)
        drawn = np.hstack([rng.choice(len(p), POINTS, p=p / p.sum(dtype=float)) for p in chances])
        rows.append((points[drawn], context, errors[drawn], np.nanmean(errors), not unrelated))
    points, context, errors, means, related = (
        torch.tensor(np.array(each), dtype=torch.float32) for each in zip(*rows, strict=True)
    )
    torch.manual_seed(0)
    sizes = {"own": (points.shape[2], HIDDEN), "context": (context.shape[1], HIDDEN)}
    sizes |= {"bias": (HIDDEN,), "outputs": (HIDDEN, 3), "output_bias": (3,)}
    w = {name: (0.1 * torch.randn(size)).requires_grad_() for name, size in sizes.items()}
    optimiser = torch.optim.Adam(w.values(), 0.02, weight_decay=DECAY)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.01, STEPS)

    def loss(logits: torch.Tensor, errors: torch.Tensor) -> torch.Tensor:
        clear = (errors < GOOD) | (errors > BAD)
        return cross_entropy(logits[clear], (errors[clear] < GOOD).float())

    for _ in range(STEPS):
        hidden = (points @ w["own"] + (context @ w["context"])[:, None] + w["bias"]).relu()
        outputs = hidden @ w["outputs"] + w["output_bias"]
        pair, of_a_kind = outputs[:, :POINTS, 1:].mean(1).T
        total = loss(outputs[..., 0], errors) + loss(pair, means)
        optimiser.zero_grad()
        (total + cross_entropy(of_a_kind, related)).backward()
        optimiser.step()
        schedule.step()
    found = {name: each.detach().numpy() for name, each in w.items()}
    return found | {"output_bias": found["output_bias"] + SHIFTS}


def save(weights: judge.Weights) -> None:
    rounded = {name: each.astype(float).round(4).tolist() for name, each in weights.items()}
    judge.WEIGHTS.write_text(json.dumps(rounded) + "\n", "utf-8")


if __name__ == "__main__":
    logging.getLogger("dpfm").setLevel(logging.ERROR)
    matcher, rounds = Matcher(device="cpu"), int(sys.argv[1]) if sys.argv[1:] else 3
    save(fitted([case for number in range(rounds) for case in cases(matcher, number)]))

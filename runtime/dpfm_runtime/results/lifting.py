"""The last step of a match: from working resolution to the user's own vertices."""

import hashlib
from dataclasses import replace

import numpy as np

from dpfm_core.matching.lift import lift_chances
from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.matching.prepared import Pair, other_side
from dpfm_core.matching.transfer import wall_to_wall
from dpfm_core.plugin.protocols import Correspondence
from dpfm_runtime.results.match import Match, obeying
from dpfm_runtime.results.provenance import Recipe
from dpfm_runtime.results.workings import Workings


def lifted(
    steps: Pipeline, pair: Pair, found: Correspondence, hints: np.ndarray | None, recipe: Recipe
) -> Match:
    assert found.verdict is not None
    source, target = (side.discretised for side in pair)
    if hints is not None:
        recipe = recipe.with_options(hints=hashlib.sha256(hints.tobytes()).hexdigest())
    seen = other_side(pair) if found.mirrored else pair
    inner_walls = source.inner_wall, target.inner_wall
    match = Match(
        map=wall_to_wall(steps.lift(seen, found), pair[1].shape, *inner_walls),
        source_overlap=lift_chances(source, found.source_overlap),
        target_overlap=lift_chances(target, found.target_overlap),
        fmap=found.fmap,
        confidence=found.verdict.confidence,
        source=pair[0].shape,
        target=pair[1].shape,
        model=found.adviser or steps.name,
        mirrored=found.mirrored,
        doubt=found.verdict.doubt,
        hints=hints,
        recipe=recipe,
        vertex_confidence=lift_chances(source, found.verdict.point_confidence),
        source_aside=source.aside.copy(),
        target_aside=target.aside.copy(),
    )
    match = obeying(match)
    return replace(match, workings=Workings.of(pair, found, steps.config, match.map))

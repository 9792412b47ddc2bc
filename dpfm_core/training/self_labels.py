"""What a model's own matches among unlabelled shapes say: maps to learn from, and its quality."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from dpfm_core.fitting.pairing import Guide
from dpfm_core.fitting.register import register
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.confidence import WARNING_LEVEL
from dpfm_core.matching.lift import lift_values
from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.matching.prepared import Prepared, body_of
from dpfm_core.matching.transfer import in_overlap
from dpfm_core.network.backend import TorchBackend
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.protocols import Truth
from dpfm_core.preparation.discretise import Discretised

_HOME = 0.05  # of the root of the area: a round trip that ends this near has returned
_RETURNING = 0.8  # share of the overlap that must return for a map to be learnt from
_LEAST_OVERLAP = 0.15


class SelfMatches:
    """Shapes are known by their place in the list."""

    def __init__(self, model: Dpfm, shapes: Sequence[tuple[Shape, Discretised]]) -> None:
        self._pipeline = Pipeline(model.config, TorchBackend(model))
        self._prepared = [Prepared(*each) for each in shapes]
        self._shapes = shapes
        self._match = cache(self._matched)

    def _matched(
        self, source: int, target: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The map and both overlaps on the shapes' own vertices, and the confidence."""
        pair = self._prepared[source], self._prepared[target]
        match = self._pipeline.correspond(pair)
        assert match.verdict is not None
        return (
            self._pipeline.lift(pair, match),
            lift_values(pair[0].discretised, match.source_overlap),
            lift_values(pair[1].discretised, match.target_overlap),
            match.verdict.confidence,
        )

    def _round_trip(self, *route: int) -> tuple[np.ndarray, np.ndarray]:
        """For each vertex of the first shape: how far from home it ends, and if it never left
        the overlap."""
        shape, made = self._shapes[route[0]]
        at, inside = np.arange(len(shape.vertices)), np.ones(len(shape.vertices), bool)
        for source, target in zip(route, (*route[1:], route[0]), strict=True):
            found, overlap, *_ = self._match(source, target)
            at, inside = found[at], inside & in_overlap(overlap)[at]
        return length(shape.vertices[at] - shape.vertices) / made.scale, inside

    def trusted(self, source: int, target: int) -> Truth | None:
        """The match, if it is confident and the match the other way undoes it.

        Its map is that of a registration, which is finer than any that the model makes alone.
        """
        found, on_source, on_target, confidence = self._match(source, target)
        if confidence < WARNING_LEVEL:
            return None
        misses, inside = self._round_trip(source, target)
        returns = inside.mean() > _LEAST_OVERLAP and (misses[inside] < _HOME).mean() > _RETURNING
        if not returns:
            return None
        bodies = body_of(self._prepared[source]), body_of(self._prepared[target])
        fit = register(*bodies, Guide(found, on_source, on_target))
        fitted = fit.forward.places.nearest_vertices(self._shapes[target][0])
        found, present = np.where(fit.forward.found, fitted, found), in_overlap(on_source)
        return Truth(np.where(present, found, -1), present, in_overlap(on_target))

    def round_trip_error(self, routes: Sequence[Sequence[int]]) -> float | None:
        """The mean miss over the root of the area, times 100. None if no route has an overlap.

        A flip undoes itself between two shapes, so routes should pass through three.
        """
        trips = (self._round_trip(*route) for route in routes)
        means = [misses[inside].mean() for misses, inside in trips if inside.any()]
        return 100 * float(np.mean(means)) if means else None


def candidate_pairs(
    made: Sequence[Discretised], rng: np.random.Generator
) -> Iterator[tuple[int, int]]:
    """Every pair once, in rounds of one for each shape, the most complete targets first."""
    rims = np.array([each.surface.boundary.sum() for each in made])
    partners = np.argsort(rims + rng.random((len(made), len(made))), axis=1)
    seen = set()
    for column in partners.T:
        for source, target in enumerate(column.tolist()):
            if source != target and (target, source) not in seen:
                seen.add((source, target))
                yield source, target


def routes_along(
    pairs: Sequence[tuple[int, int]], count: int, rng: np.random.Generator
) -> list[tuple[int, ...]]:
    """Up to `count` round trips among shapes that `pairs` shows to be of one kind."""
    links = [*pairs, *(pair[::-1] for pair in pairs)]
    triples = [(a, b, d) for a, b in links for c, d in links if b == c and a < d]
    routes: Sequence[tuple[int, ...]] = triples or pairs
    return [routes[each] for each in rng.permutation(len(routes))[:count]]

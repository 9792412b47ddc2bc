"""The steps of a match for one model, around whichever back end runs its network.

`Matcher` takes them in order. From `predict` to `judge`, each gives a `Correspondence`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from dpfm_core.config import ModelConfig
from dpfm_core.errors import DpfmError, PluginError
from dpfm_core.fitting.consensus import Consensus
from dpfm_core.fitting.starts import Start, as_given
from dpfm_core.formats.vertex_data import vertex_data_of, with_vertex_data
from dpfm_core.geometry.arrays import unit
from dpfm_core.geometry.cores import for_both
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.similarity import Similarity
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching import overlap
from dpfm_core.matching.bend import Bend
from dpfm_core.matching.confidence import by_congruence, calibrated
from dpfm_core.matching.congruence import Congruence, congruence, moved_vertices, placed
from dpfm_core.matching.feeds import Backend
from dpfm_core.matching.functional_map import fmap_of
from dpfm_core.matching.hints import steer
from dpfm_core.matching.judge import judged
from dpfm_core.matching.lift import Landing, lift_map, places_at, places_by_features
from dpfm_core.matching.local_level import (
    ANY_SCALE,
    details,
    in_one_unit,
    in_other_units,
    scale_by_map,
)
from dpfm_core.matching.match_graph import correspondence_of, serves
from dpfm_core.matching.opinions import agreed, likeness, pooled
from dpfm_core.matching.prepared import Pair, Prepared, mirror_image, other_side
from dpfm_core.plugin.protocols import Correspondence
from dpfm_core.plugin.registry import registry
from dpfm_core.preparation.discretise import (
    PREPARATION_VERSION,
    Discretised,
    discretise,
    pair_scales,
)
from dpfm_core.storage.cache import Cache, content_key

_SMALL_PART = 0.15  # of the target's area: about a leg
_OPEN = 0.3  # of boundary, on a shape of unit area: the rim of a cut through a limb
_NEARLY = 0.015  # congruent: the mean gap at which a placement is still a start for `bend`
_ADVISERS_SAY = 0.75
_ONE_SIDE = 0.92  # the features' cosine; a left and a right reach 0.88
_LEAST_GAIN = 0.015  # in that cosine, for the source's mirror image to be worth a fit
# The features hardly tell the sides of a knee apart, so a less sure match gives it more chance.
_SURE, _MOST_LOSS = 0.9, 0.01


class Survey(NamedTuple):
    """What the local level finds if both files are in one unit."""

    proposals: list[Consensus]
    congruence: Congruence | None


class Pipeline:
    def __init__(
        self,
        config: ModelConfig,
        backend: Backend,
        cache: Cache | None = None,
        find_subject: bool = True,
        name: str | None = None,
    ) -> None:
        self.config = config
        self.backend = backend
        self.find_subject = find_subject
        self.name = name
        self._cache = cache
        self._refinements, self._for_small_parts = (
            [(each.name, registry.create("refinement", each, installed=False)) for each in choices]
            for choices in (config.refinements, config.small_part_refinements)
        )
        graph = backend.match_graph
        self._graph = graph if graph is not None and serves(graph, config) else None

    @property
    def preparation(self) -> str:
        """Pipelines with the same digest discretise a shape alike."""
        settings = self.config.geometry.model_dump(), self.config.vertex_data, self.find_subject
        return content_key(*settings, PREPARATION_VERSION)

    def prepare(self, shape: Shape, made: Discretised | None = None) -> Prepared:
        """The network sees it only when a step asks for that."""
        shape = with_vertex_data(shape, self.config.vertex_data)
        return Prepared(shape, made or self.discretise(shape), self)

    def survey(self, pair: Pair, aligned: bool = False) -> Survey | None:
        """None if the local level has no say."""
        if aligned or self.config.local is None or "bend" not in dict(self._refinements):
            return None
        proposals = in_one_unit(pair, self.backend)
        given = self._given_placement(pair)
        return Survey(proposals, congruence(pair, proposals, given, scaling=False))

    def unasked(self, pair: Pair, survey: Survey | None) -> Correspondence | None:
        """In place of a prediction that nothing would read: a blank one, with no features."""
        if survey is None or survey.congruence is None or self._refinements[-1][0] != "bend":
            return None
        own, other = (np.zeros(len(each.mass), np.float32) for each in self.surfaces(pair))
        fmap = np.eye(self.config.fmap.size, dtype=np.float32)
        features = own[:, None][:, :0], other[:, None][:, :0]
        return Correspondence(own.astype(np.int64), fmap, *features, own, other)

    def predict(self, pairs: Sequence[Pair], *, steerable: bool = False) -> list[Correspondence]:
        """The network's match of each pair. Hints need a `steerable` one.

        A match graph runs them together, and may have done some of the later steps too.
        """
        graph, found = self._graph, {}
        if graph is not None and not (steerable and graph.finishes):
            encodings = {place: self.encodings(pair) for place, pair in enumerate(pairs)}
            taken = {k: both for k, both in encodings.items() if all(map(graph.takes, both))}
            for place, outputs in zip(taken, graph.run(list(taken.values())), strict=True):
                _require_finite(outputs.values(), pairs[place])
                match = correspondence_of(outputs, len(graph.config.refinements))
                if not self._is_small_part(pairs[place], match):
                    found[place] = match
        return [found.get(place) or self.from_head(pair) for place, pair in enumerate(pairs)]

    def reconsider(
        self, pair: Pair, match: Correspondence, adviser: "Pipeline | None" = None
    ) -> Correspondence:
        """With a second opinion: the adviser's, or else its own on both shapes' mirror images."""
        if not self.config.judge or not match.source_features.size:
            return match
        if adviser is not None:
            match = pooled(match, adviser.from_head(pair), _ADVISERS_SAY)
            return replace(match, adviser=adviser.name)
        return pooled(match, self.predict([(mirror_image(pair[0]), mirror_image(pair[1]))])[0])

    def mirror_prediction(self, pair: Pair, first: Correspondence) -> Correspondence | None:
        """That of the source's mirror image, unless the features agree too well to need it."""
        if not self.config.judge or not first.source_features.size:
            return None
        if likeness(self.surfaces(pair)[0], first) > _ONE_SIDE:
            return None
        return self.predict([other_side(pair)])[0]

    def could_beat(
        self, pair: Pair, rival: Correspondence, first: Correspondence, finished: Correspondence
    ) -> bool:
        """Whether that `rival` is worth a fit, beside the `first` prediction, now `finished`."""
        assert finished.verdict is not None
        source, sure = self.surfaces(pair)[0], finished.verdict.confidence > _SURE
        gain = likeness(source, rival) - likeness(source, first)
        return finished.motion is None and gain > (_LEAST_GAIN if sure else -_MOST_LOSS)

    def place(self, pair: Pair, match: Correspondence, survey: Survey | None) -> Correspondence:
        """The local level's say. If it makes the surfaces coincide, nothing is left to bend."""
        if survey is None:
            return match
        names, (proposals, found) = [name for name, _ in self._refinements], survey
        if found is None:
            others = in_other_units(pair, self.backend, self._likely_scales(pair, match))
            found = congruence(pair, others, self._given_placement(pair), scaling=True)
            proposals = [*proposals, *others]
        if found is None:
            if proposals and match.adviser is None:
                best = max(proposals, key=lambda each: each.votes).placement
                match = replace(match, starts=(*match.starts, Start(best, farthest=_NEARLY)))
            return replace(match, details=partial(details, pair, self.backend))
        match = _with_own_fmap(placed(pair, match, found), *self.surfaces(pair))
        return replace(match, refinements_done=names.index("bend") + 1)

    def refine(self, pair: Pair, match: Correspondence, aligned: bool = False) -> Correspondence:
        """Through the model's refinements, but for those that its graph has done.

        With `aligned`, they end in a `bend` that keeps to the pose that the shapes came in.
        """
        surfaces, done = self.surfaces(pair), match.refinements_done
        small = not done and self._is_small_part(pair, match)
        refinements = self._for_small_parts if small else self._refinements[done:]
        if match.adviser is not None:  # a fused limb breaks the distances that this one keeps
            refinements = [each for each in refinements if each[0] != "consistency"] or refinements
        if aligned and "bend" not in dict(refinements[-1:]):
            refinements = [*refinements, ("bend", Bend())]
        given = as_given(self._given_placement(pair), insist=aligned)
        match = replace(match, starts=(*match.starts, given))
        for name, refinement in refinements:
            refined = refinement(*surfaces, replace(match, map=match.map.copy()))
            check_refined(name, refined, *surfaces)
            match = _without_leftovers(refined, match, *surfaces)
        return match

    def steer(self, pair: Pair, match: Correspondence, hints: np.ndarray | None) -> Correspondence:
        """After all else that changes the map, so that hints have the last word."""
        if hints is None:
            return match
        surfaces = self.surfaces(pair)
        steered = steer(pair[0].discretised, pair[1].discretised, match, hints)
        steered = _without_leftovers(steered, match, *surfaces)
        return _with_own_fmap(
            replace(steered, tie=0.0, pose=None, motion=None, opinions=None), *surfaces
        )

    def judge(self, pair: Pair, match: Correspondence) -> Correspondence:
        if match.verdict is not None:  # the graph's
            return match
        if match.motion is not None:
            verdict = by_congruence(match)
        elif self.config.judge:
            verdict = judged(*self.surfaces(pair), match)
        else:
            verdict = calibrated(*self.surfaces(pair), match, self.config)
        return replace(match, verdict=verdict, details=None)  # which would keep the model alive

    def lift(self, pair: Pair, match: Correspondence) -> np.ndarray:
        """(u,) for each of the user's source vertices, their target vertex."""
        source, target = (side.discretised for side in pair)
        found = match.map
        if match.motion is not None:
            found = moved_vertices(pair, match.motion)
        elif source.resampled:
            landing = kept(pair[1], _landing)
            found = lift_map(source, landing, self.places(pair, match))
        return target.to_user[found[source.from_user]]

    def correspond(self, pair: Pair) -> Correspondence:
        """From `predict` to `judge`, for callers that have no hints and want no `Match`."""
        survey = self.survey(pair)
        match = self.reconsider(pair, self.unasked(pair, survey) or self.predict([pair])[0])
        return self.judge(pair, self.refine(pair, self.place(pair, match, survey)))

    @property
    def batch(self) -> int:
        """How many pairs are best given to `predict` at once."""
        return 1 if self._graph is None else self._graph.batch

    def discretise(self, shape: Shape) -> Discretised:
        geometry, data = self.config.geometry, vertex_data_of(shape, self.config.vertex_data)

        def compute() -> Discretised:
            return discretise(shape, geometry, find_subject=self.find_subject, vertex_data=data)

        if self._cache is None:
            return compute()
        content = shape.vertices, shape.faces, shape.normals, *chain(*data.items())
        key = content_key(*content, geometry.model_dump(), PREPARATION_VERSION, self.find_subject)
        arrays = self._cache.get(key, lambda: compute().to_arrays())
        return Discretised.from_arrays(arrays)

    def encoded(self, prepared: Prepared, scale: float = 1.0) -> Any:
        return prepared.encoded(self.backend, scale)

    def scales(self, pair: Pair) -> tuple[float, float]:
        return pair_scales(self.config.geometry, *(side.discretised.scale for side in pair))

    def surfaces(self, pair: Pair) -> tuple[Surface, Surface]:
        source, target = map(Prepared.surface, pair, self.scales(pair))
        return source, target

    def encodings(self, pair: Pair) -> tuple[Any, Any]:
        scales = self.scales(pair)
        if all(side.is_encoded(self.backend, at) for side, at in zip(pair, scales, strict=True)):
            return self.encoded(pair[0], scales[0]), self.encoded(pair[1], scales[1])
        return for_both(self.encoded, pair, scales)

    def from_head(self, pair: Pair) -> Correspondence:
        """`predict` without the match graph."""
        output, present = self.backend.head(*self.encodings(pair)), self.config.all_present
        _require_finite(output, pair)
        features = unit(output.source_refined), unit(output.target_refined)
        sides = (
            (output.source_overlap, present != "neither"),
            (output.target_overlap, present == "both"),
        )
        on_source, on_target = (
            overlap.revised(opinion, overlap.GIVEN, whole, rest_absent=False)
            for opinion, whole in sides
        )
        found = self.backend.nearest(*self._embeddings(pair, output.fmap, *features))
        return Correspondence(found, output.fmap, *features, on_source, on_target)

    def places(self, pair: Pair, match: Correspondence) -> np.ndarray:
        """(n_source, 6) the position and normal of each match, between the target's points."""
        landing = kept(pair[1], _landing)
        if match.places is None:
            features = match.source_features, match.target_features
            embeddings = self._embeddings(pair, match.fmap, *features)
            return places_by_features(landing, match.map, *embeddings)
        if match.place_normals is None:
            return places_at(landing, match.map, match.places)
        return np.hstack([match.places, match.place_normals])

    def _likely_scales(self, pair: Pair, match: Correspondence) -> Sequence[float]:
        """That of the network's map; or, as it may have lost a partial shape, every one."""
        surfaces = self.surfaces(pair)
        is_open = any(each.boundary.sum() > _OPEN for each in surfaces)
        if is_open and not agreed(*surfaces, match):
            return ANY_SCALE
        return [scale_by_map(*surfaces, match)]

    def _given_placement(self, pair: Pair) -> Similarity:
        """Between the two surfaces, if the files' coordinates mean the same."""
        (source, target), scales = (side.discretised for side in pair), self.scales(pair)
        ratio = source.scale / target.scale
        shift = ratio * (source.offset - source.shift) - (target.offset - target.shift)
        return Similarity.unturned(ratio * scales[1] / scales[0], scales[1] * shift)

    def _embeddings(
        self, pair: Pair, fmap: np.ndarray, *features: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Coordinates in which matching points are near each other."""
        if self.config.point_map == "features":
            return features
        source, target = self.surfaces(pair)
        return source.evecs[:, : fmap.shape[0]], target.evecs[:, : fmap.shape[1]] @ fmap.T

    def _is_small_part(self, pair: Pair, match: Correspondence) -> bool:
        """And one that the model has other refinements for."""
        if not self._for_small_parts:
            return False
        sides = zip((match.source_overlap, match.target_overlap), self.surfaces(pair), strict=True)
        source, target = (np.average(shares, weights=side.mass) for shares, side in sides)
        return bool(source > 0.5 and target < _SMALL_PART)


def _landing(target: Prepared) -> Landing:
    return Landing(target.discretised)


def _require_finite(arrays: Iterable[np.ndarray], pair: Pair) -> None:
    if not all(np.isfinite(each).all() for each in arrays):
        raise DpfmError(
            f"{pair[0].shape.name}, {pair[1].shape.name}: the model's output is not finite; "
            "the shapes may lie far from the position and size it was trained on"
        )


def _without_leftovers(
    match: Correspondence, before: Correspondence, source: Surface, target: Surface
) -> Correspondence:
    """A step hands on the fields that it knows nothing of, though they describe the old map."""
    moved = match.map != before.map
    if match.pose is before.pose and moved.any():
        match = replace(match, pose=None, motion=None)
    if match.places is None:
        return match
    if match.places is before.places:
        match = replace(match, places=np.where(moved[:, None], target.xyz[match.map], match.places))
    # Models without places keep the network's matrix, as those stored by every release have.
    return _with_own_fmap(match, source, target) if match.fmap is before.fmap else match


def _with_own_fmap(match: Correspondence, source: Surface, target: Surface) -> Correspondence:
    fmap = fmap_of(source, target, match.map, match.source_overlap, len(match.fmap))
    return replace(match, fmap=fmap)


def check_refined(name: str, match: object, source: Surface, target: Surface) -> None:
    if not isinstance(match, Correspondence):
        raise PluginError(f"refinement {name!r} must return a Correspondence")
    found = np.asarray(match.map)
    if found.shape != source.mass.shape or found.dtype.kind not in "iu":
        raise PluginError(f"refinement {name!r} must give one whole number for each source point")
    if found.min() < 0 or found.max() >= len(target.mass):
        raise PluginError(f"refinement {name!r} gave a point that the target does not have")
    width = np.shape(match.source_features)[-1:]
    shapes = np.shape(match.source_features), np.shape(match.target_features)
    if shapes != (source.mass.shape + width, target.mass.shape + width):
        raise PluginError(f"refinement {name!r} must give features of one width for all points")
    if match.places is not None and np.shape(match.places) != source.xyz.shape:
        raise PluginError(f"refinement {name!r} must give x, y and z for each of its places")

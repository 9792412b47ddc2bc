"""From shapes to a match, around whichever back end runs the network."""

import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from dpfm_core.config import ModelConfig
from dpfm_core.errors import DpfmError, PluginError
from dpfm_core.formats.vertex_data import vertex_data_of, with_vertex_data
from dpfm_core.geometry.arrays import unit
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.confidence import confidence, doubt
from dpfm_core.matching.feeds import Backend, HeadOutput
from dpfm_core.matching.hints import steer
from dpfm_core.matching.lift import Landing, lift_map, lift_values, places_at, places_by_features
from dpfm_core.matching.match_graph import Begun, Settled, draft_of, serves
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


class Prepared:
    """All that can be known of one shape before it meets another. Keep it to match it again."""

    def __init__(self, shape: Shape, discretised: Discretised, pipeline: "Pipeline") -> None:
        self.shape = shape
        self._discretised = discretised
        self._pipeline = pipeline
        self._lock = threading.Lock()
        self._encodings: dict[tuple[Backend, float], tuple[Surface, Any]] = {}
        self._kept_landing: Landing | None = None

    @property
    def repairs(self) -> tuple[str, ...]:
        """What had to be mended in the mesh, in words."""
        return self._discretised.repairs

    def __repr__(self) -> str:
        return f"<Prepared {self.shape.name!r}, {len(self.shape.vertices):,} vertices>"

    def _encoded(self, backend: Backend, scale: float) -> tuple[Surface, Any]:
        with self._lock:
            if (backend, scale) not in self._encodings:
                # Under shared scaling the size depends on the partner; a template stays at 1.
                self._encodings = {k: v for k, v in self._encodings.items() if k[1] == 1}
                surface = self._discretised.at_scale(scale)
                self._encodings[backend, scale] = surface, backend.encode(surface)
            return self._encodings[backend, scale]

    def _landing(self) -> Landing:
        with self._lock:
            self._kept_landing = self._kept_landing or Landing(self._discretised)
            return self._kept_landing


Pair = tuple[Prepared, Prepared]


def held_bytes(prepared: Prepared) -> int:
    """Roughly: the features and search tree come to about as much again."""
    shape = prepared.shape
    arrays = [*prepared._discretised.to_arrays().values(), shape.vertices, shape.faces]
    data = sum(each.nbytes for each in shape.vertex_data.values())
    return 2 * sum(each.nbytes for each in arrays) + data


@dataclass(frozen=True, eq=False)
class Result:
    """On the user's vertices."""

    map: np.ndarray
    source_overlap: np.ndarray
    target_overlap: np.ndarray
    fmap: np.ndarray
    confidence: float
    doubt: str | None = None  # one sentence on why the confidence is low
    vertex_confidence: np.ndarray | None = None
    source_aside: np.ndarray | None = None
    target_aside: np.ndarray | None = None


class Pipeline:
    def __init__(
        self,
        config: ModelConfig,
        backend: Backend,
        cache: Cache | None = None,
        threads: int = 1,
        find_subject: bool = True,
    ) -> None:
        self.config = config
        self.backend = backend
        self.find_subject = find_subject
        self._cache = cache
        self._threads = threads
        self._refinements, self._for_small_parts = (
            [(each.name, registry.create("refinement", each, installed=False)) for each in choices]
            for choices in (config.refinements, config.small_part_refinements)
        )
        graph = backend.match_graph
        self._graph = graph if graph is not None and serves(graph, config) else None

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

    def prepare(self, shape: Shape) -> Prepared:
        shape = with_vertex_data(shape, self.config.vertex_data)
        prepared = Prepared(shape, self.discretise(shape), self)
        if self.config.geometry.scaling == "each":
            self.encoded(prepared)
        return prepared

    def owns(self, prepared: Prepared) -> bool:
        return prepared._pipeline is self

    def encoded(self, prepared: Prepared, scale: float = 1.0) -> tuple[Surface, Any]:
        """The surface at that scale, and the back end's encoding of it."""
        return prepared._encoded(self.backend, scale)

    def scales(self, source: Prepared, target: Prepared) -> tuple[float, float]:
        sizes = source._discretised.scale, target._discretised.scale
        return pair_scales(self.config.geometry, *sizes)

    def _both(self, source: Prepared, target: Prepared) -> tuple[tuple[Any, ...], ...]:
        """The two surfaces, and the two encodings."""
        sides = map(self.encoded, (source, target), self.scales(source, target))
        return tuple(zip(*sides, strict=True))

    def head(self, source: Prepared, target: Prepared) -> HeadOutput:
        output = self.backend.head(*self._both(source, target)[1])
        _require_finite(output, source, target)
        return output

    @property
    def batch(self) -> int:
        """How many pairs are best given to `drafts` at once."""
        return 1 if self._graph is None else self._graph.batch

    def drafts(self, pairs: Sequence[Pair], *, steerable: bool = False) -> list[Begun | Settled]:
        """Each pair as far as the back end takes it. Hints need a `steerable` one."""
        graph, found = self._graph, {}
        if graph is not None and not (steerable and graph.finishes):
            encodings = {place: self._both(*pair)[1] for place, pair in enumerate(pairs)}
            taken = {k: both for k, both in encodings.items() if all(map(graph.takes, both))}
            for place, outputs in zip(taken, graph.run(list(taken.values())), strict=True):
                _require_finite(outputs.values(), *pairs[place])
                overlaps = outputs["source_overlap"], outputs["target_overlap"]
                if not self._is_small_part(pairs[place], *overlaps):
                    found[place] = draft_of(outputs, len(graph.config.refinements))
        return [found.get(place) or self._begun(*pair) for place, pair in enumerate(pairs)]

    def _is_small_part(self, pair: Pair, *overlaps: np.ndarray) -> bool:
        """And one that the model has other refinements for."""
        if not self._for_small_parts:
            return False
        masses = (surface.mass for surface in self._both(*pair)[0])
        source, target = (o @ m / m.sum() for o, m in zip(overlaps, masses, strict=True))
        return bool(source > 0.5 and target < _SMALL_PART)

    def _begun(self, source: Prepared, target: Prepared) -> Begun:
        output, present = self.head(source, target), self.config.all_present
        features = unit(output.source_refined), unit(output.target_refined)
        embeddings = self._embeddings(*self._both(source, target)[0], output.fmap, *features)
        match = Correspondence(
            self.backend.nearest(*embeddings),
            output.fmap,
            *features,
            np.maximum(output.source_overlap, present != "neither"),
            np.maximum(output.target_overlap, present == "both"),
        )
        return Begun(match, 0)

    def match(
        self,
        source: Prepared,
        target: Prepared,
        hints: np.ndarray | None = None,
        draft: Begun | Settled | None = None,
    ) -> Result:
        """`draft` is the pair's, if the caller has it already."""
        draft = draft or self.drafts([(source, target)], steerable=hints is not None)[0]
        if isinstance(draft, Settled):
            return self.lifted(source, target, draft)
        match = self.refined(source, target, draft)
        if hints is not None:  # after all that changes the map, so that they have the last word
            steered = steer(source._discretised, target._discretised, match, hints)
            target_surface = self._both(source, target)[0][1]
            match = _without_stale_places(replace(steered, tie=0.0), match, target_surface)
        return self.lifted(source, target, self.settled(source, target, match))

    def refined(
        self, source: Prepared, target: Prepared, begun: Begun | None = None
    ) -> Correspondence:
        """The match at working resolution, with what is left of it done on the host."""
        match, done = begun or self._begun(source, target)
        source_surface, target_surface = self._both(source, target)[0]
        overlaps = match.source_overlap, match.target_overlap
        small = not done and self._is_small_part((source, target), *overlaps)
        for name, refine in self._for_small_parts if small else self._refinements[done:]:
            refined = refine(source_surface, target_surface, match)
            check_refined(name, refined, source_surface, target_surface)
            match = _without_stale_places(refined, match, target_surface)
        return match

    def settled(self, source: Prepared, target: Prepared, match: Correspondence) -> Settled:
        source_surface, target_surface = self._both(source, target)[0]
        places = None
        if source._discretised.resampled:
            places = self._places(source_surface, target_surface, match, target._landing())
        sure = confidence(source_surface, target_surface, match, self.config)
        overlaps = match.source_overlap, match.target_overlap
        return Settled(match.map, match.fmap, *overlaps, places, *sure, doubt(match))

    def lifted(self, source: Prepared, target: Prepared, match: Settled) -> Result:
        source_mesh, target_mesh = source._discretised, target._discretised
        vertex_map = match.map
        if match.places is not None:
            vertex_map = lift_map(source_mesh, target._landing(), match.places, self._threads)
        return Result(
            target_mesh.to_user[vertex_map[source_mesh.from_user]],
            lift_values(source_mesh, match.source_overlap).clip(0, 1),
            lift_values(target_mesh, match.target_overlap).clip(0, 1),
            match.fmap,
            match.confidence,
            match.doubt,
            lift_values(source_mesh, match.point_confidence).clip(0, 1),
            source_mesh.aside.copy(),
            target_mesh.aside.copy(),
        )

    def _places(
        self, source: Surface, target: Surface, match: Correspondence, landing: Landing
    ) -> np.ndarray:
        if match.places is not None:
            return places_at(landing, match.map, match.places)
        features = match.source_features, match.target_features
        embeddings = self._embeddings(source, target, match.fmap, *features)
        return places_by_features(landing, match.map, *embeddings)

    def _embeddings(
        self, source: Surface, target: Surface, fmap: np.ndarray, *features: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Coordinates in which matching points are near each other."""
        if self.config.point_map == "features":
            return features
        return source.evecs[:, : fmap.shape[0]], target.evecs[:, : fmap.shape[1]] @ fmap.T


def _require_finite(arrays: Iterable[np.ndarray], source: Prepared, target: Prepared) -> None:
    if not all(np.isfinite(each).all() for each in arrays):
        raise DpfmError(
            f"{source.shape.name}, {target.shape.name}: the model's output is not finite; "
            "the shapes may lie far from the position and size it was trained on"
        )


def _without_stale_places(
    match: Correspondence, before: Correspondence, target: Surface
) -> Correspondence:
    """A step that knows nothing of places leaves the old ones on the matches that it moves."""
    if match.places is None or match.places is not before.places:
        return match
    moved = (match.map != before.map)[:, None]
    return replace(match, places=np.where(moved, target.xyz[match.map], match.places))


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

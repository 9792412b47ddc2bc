"""From shapes to a match, around whichever back end runs the network."""

import threading
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dpfm_core.config import ModelConfig
from dpfm_core.errors import DpfmError, PluginError
from dpfm_core.geometry.arrays import unit
from dpfm_core.geometry.discretise import PREPARATION_VERSION, Discretised, discretise, pair_scales
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.confidence import confidence
from dpfm_core.matching.feeds import Backend
from dpfm_core.matching.hints import steer
from dpfm_core.matching.lift import Landing, lift_map, lift_values
from dpfm_core.plugin.protocols import Correspondence
from dpfm_core.plugin.registry import registry
from dpfm_core.storage.cache import Cache, content_key


class Prepared:
    """All that can be known of one shape before it meets another. Keep it to match it again."""

    def __init__(self, shape: Shape, discretised: Discretised, pipeline: "Pipeline") -> None:
        self.shape = shape
        self._discretised = discretised
        self._pipeline = pipeline
        self._lock = threading.Lock()
        self._encodings: dict[float, tuple[Surface, Any]] = {}
        self._kept_landing: Landing | None = None

    @property
    def repairs(self) -> tuple[str, ...]:
        """What had to be mended in the mesh, in words."""
        return self._discretised.repairs

    def __repr__(self) -> str:
        return f"<Prepared {self.shape.name!r}, {len(self.shape.vertices):,} vertices>"

    def _encoded(self, scale: float) -> tuple[Surface, Any]:
        with self._lock:
            if scale not in self._encodings:
                # Under shared scaling the size depends on the partner; a template stays at 1.
                self._encodings = {1.0: self._encodings[1]} if 1 in self._encodings else {}
                surface = self._discretised.at_scale(scale)
                self._encodings[scale] = surface, self._pipeline.backend.encode(surface)
            return self._encodings[scale]

    def _landing(self) -> Landing:
        with self._lock:
            self._kept_landing = self._kept_landing or Landing(self._discretised)
            return self._kept_landing


def held_bytes(prepared: Prepared) -> int:
    """Roughly: the features and search tree come to about as much again."""
    shape = prepared.shape
    arrays = [*prepared._discretised.to_arrays().values(), shape.vertices, shape.faces]
    return 2 * sum(each.nbytes for each in arrays)


@dataclass(frozen=True, eq=False)
class Result:
    """On the user's vertices."""

    map: np.ndarray
    source_overlap: np.ndarray
    target_overlap: np.ndarray
    fmap: np.ndarray
    confidence: float
    doubt: str | None = None  # one sentence on why the confidence is low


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
        self._refinements = [
            (choice.name, registry.create("refinement", choice, installed=False))
            for choice in config.refinements
        ]

    def discretise(self, shape: Shape) -> Discretised:
        geometry = self.config.geometry
        compute = partial(discretise, shape, geometry, find_subject=self.find_subject)
        if self._cache is None:
            return compute()
        content = shape.vertices, shape.faces, shape.normals
        key = content_key(*content, geometry.model_dump(), PREPARATION_VERSION, self.find_subject)
        arrays = self._cache.get(key, lambda: compute().to_arrays())
        return Discretised.from_arrays(arrays)

    def prepare(self, shape: Shape) -> Prepared:
        prepared = Prepared(shape, self.discretise(shape), self)
        if self.config.geometry.scaling == "each":
            prepared._encoded(1.0)
        return prepared

    def owns(self, prepared: Prepared) -> bool:
        return prepared._pipeline is self

    def encoded(self, prepared: Prepared, scale: float = 1.0) -> tuple[Surface, Any]:
        """The surface at that scale, and the back end's encoding of it."""
        return prepared._encoded(scale)

    def scales(self, source: Prepared, target: Prepared) -> tuple[float, float]:
        sizes = source._discretised.scale, target._discretised.scale
        return pair_scales(self.config.geometry, *sizes)

    def match(self, source: Prepared, target: Prepared, hints: np.ndarray | None = None) -> Result:
        source_scale, target_scale = self.scales(source, target)
        source_surface, source_encoding = source._encoded(source_scale)
        target_surface, target_encoding = target._encoded(target_scale)
        output = self.backend.head(source_encoding, target_encoding)
        if not all(np.isfinite(each).all() for each in output):
            raise DpfmError(
                f"{source.shape.name}, {target.shape.name}: the model's output is not finite; "
                "the shapes may lie far from the position and size it was trained on"
            )
        present = self.config.all_present
        features = unit(output.source_refined), unit(output.target_refined)
        match = Correspondence(
            self.backend.nearest(
                *self._embeddings(source_surface, target_surface, output.fmap, *features)
            ),
            output.fmap,
            *features,
            np.maximum(output.source_overlap, present != "neither"),
            np.maximum(output.target_overlap, present == "both"),
        )
        for name, refine in self._refinements:
            match = refine(source_surface, target_surface, match)
            check_refined(name, match, source_surface, target_surface)

        source_mesh, target_mesh = source._discretised, target._discretised
        if hints is not None:  # after all that changes the map, so that they have the last word
            match = steer(source_mesh, target_mesh, match, hints)
        vertex_map = match.map
        if source_mesh.resampled:
            features = match.source_features, match.target_features
            queries, keys = self._embeddings(source_surface, target_surface, match.fmap, *features)
            vertex_map = lift_map(
                source_mesh, target._landing(), match.map, queries, keys, self._threads
            )
        return Result(
            target_mesh.to_user[vertex_map[source_mesh.from_user]],
            lift_values(source_mesh, match.source_overlap).clip(0, 1),
            lift_values(target_mesh, match.target_overlap).clip(0, 1),
            match.fmap,
            confidence(source_surface, target_surface, match, self.config),
        )

    def _embeddings(
        self, source: Surface, target: Surface, fmap: np.ndarray, *features: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Coordinates in which matching points are near each other."""
        if self.config.point_map == "features":
            return features
        return source.evecs[:, : fmap.shape[0]], target.evecs[:, : fmap.shape[1]] @ fmap.T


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

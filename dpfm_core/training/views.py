"""Shapes prepared for training, several versions of each, kept on disk."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from itertools import chain
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from dpfm_core.data.examples import blob, waves
from dpfm_core.data.partiality import part_of, plane_cut
from dpfm_core.formats.vertex_data import vertex_data_of
from dpfm_core.geometry import surface as surfaces
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.surface import Surface
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.protocols import Dataset, GeneratedDataset
from dpfm_core.preparation.discretise import at_scale, discretise
from dpfm_core.storage.cache import Arrays, Cache, content_key
from dpfm_core.training.config import TrainConfig

_PROBE_VERTICES = 600  # more than the most eigenpairs that a model may ask for
_HELD_BYTES = 512 * 2**20  # of views that stay in memory; the others are read each time


@dataclass(frozen=True, eq=False)
class View:
    """One version of a shape, tied to its anchors: the file's vertices, or a generator's."""

    surface: Surface
    scale: float
    anchors: np.ndarray  # (n,) the anchor at each point
    present: np.ndarray  # (a,) bool: the anchors that this version has
    neighbours: np.ndarray  # (a, j) the points around each anchor
    weights: np.ndarray  # (a, j)
    faces: np.ndarray  # (f, 3) at full resolution, else none

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "View":
        arrays.setdefault("view_faces", np.empty((0, 3), np.int64))  # older stores have none
        own = (arrays[f"view_{each.name}"] for each in fields(cls)[2:])
        return cls(surfaces.from_arrays(arrays), float(arrays["view_scale"]), *own)

    def at_scale(self, factor: float) -> "View":
        return replace(self, surface=at_scale(self.surface, self.faces, factor))


class Views:
    def __init__(
        self,
        dataset: Dataset,
        config: TrainConfig,
        folder: Path,
        inputs: tuple[str, ...],
        vertex_data: Mapping[str, int] | None = None,
    ) -> None:
        self._dataset = dataset
        self._config = config
        self._derived = [name for name in surfaces.DERIVED if name in inputs]
        self._widths = dict(sorted((vertex_data or {}).items()))
        self._cache = Cache(folder)
        self._identities: dict[str, str] = {}
        self._held: dict[str, Arrays] = {}
        self._held_bytes = 0

    def get(self, name: str, version: int) -> View:
        key = self._key(name, version)
        if (arrays := self._held.get(key)) is None:
            arrays = self._cache.get(key, lambda: self.compute(name, version))
            size = sum(each.nbytes for each in arrays.values())
            if self._held_bytes + size <= _HELD_BYTES:
                self._held[key] = arrays
                self._held_bytes += size
        return View.from_arrays(arrays)

    def derive(self, surface: Surface) -> None:
        """Compute the properties that the network reads, before augmentation can distort them."""
        for name in self._derived:
            getattr(surface, name)

    def is_ready(self, name: str, version: int) -> bool:
        return self._cache.path(self._key(name, version)).exists()

    def _identity(self, name: str) -> str:
        if name not in self._identities:
            if isinstance(self._dataset, GeneratedDataset):
                recipe = self._config.data.model_dump(
                    include={"name", *self._dataset.shape_options}
                )
                return content_key(sorted(recipe.items()), name)
            shape = self._with_data(self._dataset.shape(name))
            data = chain(*shape.vertex_data.items())
            self._identities[name] = content_key(shape.vertices, shape.faces, *data)
        return self._identities[name]

    def _with_data(self, shape: Shape) -> Shape:
        """With the vertex data that the network reads, and no other."""
        return replace(shape, vertex_data=vertex_data_of(shape, self._widths))

    def _key(self, name: str, version: int) -> str:
        augment, geometry = self._config.augment, self._config.model.geometry.model_dump()
        changes = (augment.crop, augment.crop_least, augment.warp) if version else None
        extras = self._derived + ([] if geometry["resolution"] else ["faces"])
        return content_key(
            self._identity(name), version, changes, geometry, extras, *self._widths.items()
        )

    def compute(self, name: str, version: int = 0) -> Arrays:
        rng = np.random.default_rng([int(self._identity(name), 16), version])
        geometry = self._config.model.geometry
        if isinstance(self._dataset, GeneratedDataset):
            anchored = self._dataset.anchored_shape(name)
            shape = self._with_data(anchored.shape)
            made = discretise(shape, geometry, rng, vertex_data=shape.vertex_data)
            present, vertex = anchored.vertices >= 0, made.from_user[anchored.vertices]
            anchors = anchored.anchors[made.vertex_of]
        else:
            shape, present = self._altered(self._with_data(self._dataset.shape(name)), version, rng)
            start = rng if version else None
            made = discretise(shape, geometry, start, vertex_data=shape.vertex_data)
            vertex = made.from_user[np.maximum(np.cumsum(present) - 1, 0)]
            anchors = np.flatnonzero(present)[made.vertex_of]
        self.derive(made.surface)
        return surfaces.to_arrays(made.surface) | {
            "view_scale": np.asarray(made.scale),
            "view_anchors": anchors,
            "view_present": present,
            "view_neighbours": made.neighbours[vertex],
            "view_weights": made.weights[vertex],
            "view_faces": made.faces,
        }

    def _altered(
        self, shape: Shape, version: int, rng: np.random.Generator
    ) -> tuple[Shape, np.ndarray]:
        augment = self._config.augment
        vertices, present = shape.vertices, np.ones(len(shape.vertices), bool)
        if version and not shape.is_cloud and rng.random() < augment.crop:
            present = plane_cut(vertices, shape.faces, rng, keep=(augment.crop_least, 0.95))
        if version and augment.warp:
            vertices = _warped(vertices, augment.warp, rng)
        return part_of(replace(shape, vertices=vertices), present), present


def surface_inputs(model: Dpfm) -> tuple[str, ...]:
    """What the extractor reads of a surface: by name, or within its plugin's own `inputs`."""
    if not hasattr(model.plugin, "inputs"):
        return model.input_names
    shape, config = blob(_PROBE_VERTICES), model.config
    probe = discretise(shape, config.geometry, vertex_data=waves(shape, config.vertex_data)).surface
    model.extractor_inputs(probe)
    return tuple(surfaces.to_arrays(probe))


def _warped(vertices: np.ndarray, strain: float, rng: np.random.Generator) -> np.ndarray:
    """A stretch and a few long waves, which change proportions and bend a little."""
    centred = vertices - vertices.mean(axis=0)
    radius = np.sqrt((centred**2).sum(axis=1).mean())
    frequencies = rng.normal(size=(3, 6)) * 1.5 / radius
    ripples = np.sin(centred @ frequencies + rng.uniform(0, 2 * np.pi, 6))
    amplitudes = rng.normal(size=(6, 3)) / np.linalg.norm(frequencies, axis=0)[:, None] / 2
    return vertices + strain * (centred * rng.normal(size=3) + ripples @ amplitudes)


def filled(points: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`values` with each -1 that is `wanted` replaced from the nearest point that has a value."""
    known, missing = values >= 0, wanted & (values < 0)
    if not (known.any() and missing.any()):
        return values
    result = values.copy()
    result[missing] = values[known][KDTree(points[known]).query(points[missing])[1]]
    return result

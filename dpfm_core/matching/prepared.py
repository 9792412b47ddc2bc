"""One shape, ready to meet others."""

import threading
from dataclasses import replace
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from dpfm_core.fitting.body import Body
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.surface import Surface, mirrored
from dpfm_core.matching.feeds import Backend
from dpfm_core.preparation.discretise import Discretised
from dpfm_core.storage.files import PathLike

if TYPE_CHECKING:
    from dpfm_core.matching.pipeline import Pipeline


class Prepared:
    """All that can be known of one shape before it meets another. Keep it to match it again.

    `shape`, `repairs`, `save` and `load` are public. What more is computed goes through `kept`.
    """

    def __init__(
        self, shape: Shape, discretised: Discretised, maker: "Pipeline | None" = None
    ) -> None:
        self.shape = shape
        self.discretised = discretised
        self.maker = maker  # whose settings it was prepared with
        self.settings = "" if maker is None else maker.preparation  # a digest of them
        self._lock = threading.RLock()
        self._surfaces: dict[float, Surface] = {}
        self._encodings: dict[tuple[Backend, float], Any] = {}

    @property
    def repairs(self) -> tuple[str, ...]:
        """What had to be mended in the mesh, in words."""
        return self.discretised.repairs

    def save(self, file: PathLike | BinaryIO) -> None:
        """Write it, with the content of its shape's file, to a path or a binary stream."""
        from dpfm_core.matching.prepared_file import write_prepared

        write_prepared(file, self.shape, self.discretised, self.settings)

    @staticmethod
    def load(file: PathLike | BinaryIO | bytes) -> "Prepared":
        """What `save` wrote. A model that prepares shapes otherwise prepares it again."""
        from dpfm_core.matching.prepared_file import read_prepared

        shape, made, settings = read_prepared(file)
        loaded = Prepared(shape, made)
        loaded.settings = settings
        return loaded

    def __repr__(self) -> str:
        return f"<Prepared {self.shape.name!r}, {len(self.shape.vertices):,} vertices>"

    def surface(self, scale: float = 1.0) -> Surface:
        if scale == 1:
            return self.discretised.surface
        with self._lock:
            if scale not in self._surfaces:
                # Under shared scaling the size depends on the partner; a template stays at 1.
                self._encodings = {k: v for k, v in self._encodings.items() if k[1] == 1}
                self._surfaces = {scale: self.discretised.at_scale(scale)}
            return self._surfaces[scale]

    def is_encoded(self, backend: Backend, scale: float) -> bool:
        return (backend, scale) in self._encodings

    def encoded(self, backend: Backend, scale: float = 1.0) -> Any:
        """The back end's encoding of the surface at that scale."""
        with self._lock:
            if not self.is_encoded(backend, scale):
                encoding = backend.encode(self.surface(scale))
                self._encodings[backend, scale] = encoding
            return self._encodings[backend, scale]


Pair = tuple[Prepared, Prepared]


def held_bytes(prepared: Prepared) -> int:
    """Roughly: the features and search tree come to about as much again."""
    shape = prepared.shape
    arrays = [*prepared.discretised.to_arrays().values(), shape.vertices, shape.faces]
    data = sum(each.nbytes for each in shape.vertex_data.values())
    return 2 * sum(each.nbytes for each in arrays) + data


def without_model(prepared: Prepared) -> Prepared:
    """For a result to hold, since it keeps neither the model nor device memory alive.

    All the results of one template get the same, and so share what is computed from it.
    """
    return kept(prepared, _without_model)


def _without_model(prepared: Prepared) -> Prepared:
    return Prepared(prepared.shape, prepared.discretised)


def body_of(prepared: Prepared) -> Body:
    """The levels that a registration needs, from the mesh that was cleaned already."""
    return kept(prepared, _body)


def _body(prepared: Prepared) -> Body:
    return Body(prepared.shape, prepared.discretised.cleaned)


def mirror_image(prepared: Prepared) -> Prepared:
    """Reflected in x, with the same points and eigenvectors, so its maps hold for the original."""
    return kept(prepared, _mirror_image)


def other_side(pair: Pair) -> Pair:
    return mirror_image(pair[0]), pair[1]


def _mirror_image(prepared: Prepared) -> Prepared:
    shape, made, flip = prepared.shape, prepared.discretised, np.array([-1, 1, 1], np.float32)
    normals = None if shape.normals is None else shape.normals * flip
    surface = mirrored(made.surface)
    moved: dict[str, Any] = {k: getattr(made, k) * flip for k in ("vertices", "shift", "offset")}
    moved["grains"] = made.grains * np.concatenate([flip, flip, [1]])
    return Prepared(
        replace(shape, vertices=shape.vertices * flip, faces=shape.faces[:, ::-1], normals=normals),
        replace(made, surface=surface, triangles=made.triangles[:, ::-1], **moved),
        prepared.maker,
    )

"""A source moved onto a target, and the arrays that it is stored as."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays.objects import without_torch
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.kept import kept_property
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.mesh.weld import first_duplicates
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.similarity import fit_similarity
from dpfm_core.storage.files import PathLike, atomic_file, check_writable
from dpfm_core.storage.streams import check_no_format, save_to_stream, suffix_for
from dpfm_runtime.results.symmetry import symmetry_of

if TYPE_CHECKING:
    from dpfm_core.fitting.warp import Warp
    from dpfm_core.rigging.overlay import Overlay


@dataclass(frozen=True, eq=False, repr=False)
class Registration:
    """`source` with its vertices moved onto `target`. Made by `Match.register`."""

    vertices: np.ndarray  # (n_source, 3) in the target's coordinates and unit
    has_counterpart: np.ndarray  # (n_source,) bool; the others only follow their neighbours
    confidence: float
    mirrored: bool  # the map is a mirror image; `save` turns the faces over to point outward
    source: Shape
    target: Shape
    # Not public:
    doubt: str | None
    stiffness: str | None
    on_target: SurfacePoints  # of each source vertex
    on_source: SurfacePoints  # of each target vertex
    covered: np.ndarray  # (n_target,) bool
    ignored: np.ndarray | None = None  # (n_source,) bool
    # Public, and None unless the source is an atlas:
    deviations: np.ndarray | None = None  # (n_source,) how far each vertex is expected to be off

    @kept_property
    def distances(self) -> np.ndarray:
        """(n_source,) from each vertex to its place on the target; nan without a counterpart."""
        gaps = length(self.vertices - self.on_target.blend(self.target.vertices))
        return np.where(self.has_counterpart, gaps, np.nan)

    @property
    def residual(self) -> float:
        """The mean of `distances`; nan if no vertex has a counterpart."""
        gaps = self.distances[self.has_counterpart]
        return float(gaps.mean()) if len(gaps) else np.nan

    @property
    def largest_distance(self) -> float:
        """The largest of `distances`; nan if no vertex has a counterpart."""
        gaps = self.distances[self.has_counterpart]
        return float(gaps.max()) if len(gaps) else np.nan

    @kept_property
    def folded(self) -> np.ndarray:
        """(f,) bool: the rows of `source.faces` that the fit has collapsed or turned over."""
        from dpfm_core.geometry.mesh.flaws import folded_faces

        return self._flawed(folded_faces)

    @kept_property
    def crossing(self) -> np.ndarray:
        """(f,) bool: those that pass through another, and did not in the source."""
        from dpfm_core.geometry.mesh.flaws import newly_crossing_faces

        return self._flawed(newly_crossing_faces)

    def _flawed(self, find: Callable[[Mesh, Mesh], np.ndarray]) -> np.ndarray:
        finite = np.isfinite(self.vertices).all(axis=1)
        flawed = finite[self.source.faces].all(axis=1) & (self.matrix is None)
        if flawed.any():
            rest = np.nan_to_num(self.source.vertices) * self._flip
            same = first_duplicates(rest, finite).astype(np.int32)
            mesh = Mesh(rest, same[self.source.faces][flawed])
            flawed[flawed] = find(mesh, mesh.moved(np.nan_to_num(self.vertices)))
        return flawed

    @property
    def _flip(self) -> np.ndarray:
        return np.array([-1 if self.mirrored else 1, 1, 1])

    @kept_property
    def matrix(self) -> np.ndarray | None:
        """(4, 4) that takes a column (x, y, z, 1) to the target; None if the fit bends."""
        if self.stiffness not in ("rigid", "similarity"):
            return None
        finite = np.isfinite(self.vertices).all(axis=1)
        rest, scale = self.source.vertices[finite], 1.0 if self.stiffness == "rigid" else None
        weights = self.has_counterpart[finite] + 1e-12  # a stray may lie too far off to be exact
        motion = fit_similarity(rest * self._flip, self.vertices[finite], weights, scale)
        linear = motion.scale * motion.rotation * self._flip
        return np.vstack([np.column_stack([linear, motion.shift]), [0, 0, 0, 1]])

    def warp(self, points: ArrayLike) -> np.ndarray:
        """Any (m, 3) points in the source's coordinates, moved with it: on, in or around it."""
        given = as_points(points)
        if (matrix := self.matrix) is not None:
            return given @ matrix[:3, :3].T + matrix[:3, 3]
        return self._warp(given)

    @kept_property
    def _warp(self) -> "Warp":
        from dpfm_core.fitting.warp import Warp

        return Warp(self.source, self.vertices, self.mirrored)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_warp"}

    def __repr__(self) -> str:
        return (
            f"<Registration {Path(self.source.name).name!r} -> {Path(self.target.name).name!r}, "
            f"residual {self.residual:.3g}, {self.has_counterpart.mean():.0%} with a counterpart, "
            f"confidence {self.confidence:.2f}>"
        )

    def save(self, path: PathLike | BinaryIO, format: str | None = None) -> None:
        """Write the source's file with these vertices, in the format that the extension names.

        A .png is a picture of the fit. For a binary stream, `format` is the extension; by default
        its name's, or else the source's.
        """
        from dpfm_core.formats import write_moved

        if not isinstance(path, str | os.PathLike):
            suffix = suffix_for(path, format, fitted_suffix(self.source))
            return save_to_stream(path, f"fitted{suffix}", self.save)
        check_no_format(path, format)
        check_writable(path, [self.source.name, self.target.name])
        if Path(path).suffix.lower() == ".png":
            from dpfm_runtime.pictures.image import render_registration

            image = render_registration(self)
            with atomic_file(path) as stream:
                image.save(stream, "PNG")
            return
        marks = {"has_counterpart": self.has_counterpart, "residual": self.distances}
        if self.deviations is not None:
            marks["standard_deviation"] = self.deviations
        if (symmetry := symmetry_of(self)) is not None:
            marks["asymmetry"] = symmetry.asymmetry
        write_moved(
            path,
            self.source,
            self.vertices,
            marks,
            onto=self.target,
            mirrored=self.mirrored,
            overlay=partial(overlay_of, self) if self.matrix is None else None,
        )


def overlay_of(fit: Registration) -> "Overlay":
    from dpfm_core.rigging.overlay import Overlay

    own = fit.vertices, fit.source.faces, fit.has_counterpart
    return Overlay(*own, fit.target, fit.covered, fit.mirrored)


def as_points(points: ArrayLike) -> np.ndarray:
    """(m, 3), with nan for what is masked."""
    try:
        given: np.ndarray = np.ma.filled(np.ma.asarray(without_torch(points), float), np.nan)
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.ndim != 2 or given.shape[1] != 3:
        raise DpfmError("points must be rows of x, y and z")
    return given


def unwarped(registration: Registration, points: np.ndarray) -> np.ndarray:
    """`warp` the other way: from the target's coordinates to the source's."""
    from dpfm_core.fitting.warp import Warp

    source = registration.source
    fitted = Shape(registration.vertices, source.faces)
    return Warp(fitted, source.vertices, registration.mirrored)(points)


def fitted_suffix(source: Shape) -> str:
    """The format that loses least of the source's file."""
    from dpfm_core.formats import writable_suffixes

    suffix = Path(source.name).suffix.lower().replace(".gltf", ".glb")
    # An STL numbers no vertices, and a study needs the same ones in every mesh.
    return suffix if suffix in writable_suffixes() and suffix != ".stl" else ".ply"

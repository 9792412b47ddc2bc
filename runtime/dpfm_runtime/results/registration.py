"""A source moved onto a target, and the arrays that it is stored as."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.mesh.surface_points import SurfacePoints
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike, check_writable


@dataclass(frozen=True, eq=False, repr=False)
class Registration:
    """`source` with its vertices moved onto `target`. Made by `Match.register`."""

    vertices: np.ndarray  # (n_source, 3) in the target's coordinates and unit
    has_counterpart: np.ndarray  # (n_source,) bool; the others only follow their neighbours
    confidence: float
    mirrored: bool  # the map is a mirror image, and so the fitted faces are inside out
    source: Shape
    target: Shape
    # Not public:
    doubt: str | None
    stiffness: str | None
    on_target: SurfacePoints  # of each source vertex
    on_source: SurfacePoints  # of each target vertex
    covered: np.ndarray  # (n_target,) bool

    @cached_property
    def distances(self) -> np.ndarray:
        """(n_source,) from each vertex to its place on the target; nan without a counterpart."""
        gaps = length(self.vertices - self.on_target.blend(self.target.vertices))
        return np.where(self.has_counterpart, gaps, np.nan)

    @property
    def residual(self) -> float:
        """The mean of `distances`; nan if no vertex has a counterpart."""
        gaps = self.distances[self.has_counterpart]
        return float(gaps.mean()) if len(gaps) else np.nan

    def __repr__(self) -> str:
        return (
            f"<Registration {Path(self.source.name).name!r} -> {Path(self.target.name).name!r}, "
            f"residual {self.residual:.3g}, {self.has_counterpart.mean():.0%} with a counterpart, "
            f"confidence {self.confidence:.2f}>"
        )

    def save(self, path: PathLike) -> None:
        """Write the source's file with these vertices, in the format that the extension names."""
        from dpfm_core.formats import write_moved

        check_writable(path, [self.source.name, self.target.name])
        marks = {"has_counterpart": self.has_counterpart, "residual": self.distances}
        write_moved(path, self.source, self.vertices, marks, onto=self.target)


def fitted_suffix(source: Shape) -> str:
    """The format that loses least of the source's file."""
    from dpfm_core.formats import writable_suffixes

    suffix = Path(source.name).suffix.lower().replace(".gltf", ".glb")
    # An STL numbers no vertices, and a study needs the same ones in every mesh.
    return suffix if suffix in writable_suffixes() and suffix != ".stl" else ".ply"

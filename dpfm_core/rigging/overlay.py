"""A giver that has been fitted to a receiver, as two surfaces to search on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpfm_core.geometry.arrays import dot, unit
from dpfm_core.geometry.mesh.orientation import inward_faces
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.mesh.weld import first_duplicates
from dpfm_core.geometry.search.closest import ClosestPoints
from dpfm_core.geometry.shape import Shape
from dpfm_core.rigging.samples import SkinSamples, size_of, usable_surface

_TURN = 0.005  # of the root of the area: the gap that counts as a difference of 1 between normals


class FacingSearch:
    """Closest points on a surface, among those that face the same way."""

    def __init__(self, mesh: Mesh) -> None:
        self.size, self.normals = size_of(mesh), unit(mesh.vector_areas)
        self._closest = ClosestPoints(mesh.vertices, mesh.faces)

    def __call__(self, points: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._closest(points, normals, _TURN * self.size)


@dataclass(frozen=True, eq=False)
class Overlay:
    moved: np.ndarray  # (v, 3) the giver's vertices, in the receiver's coordinates
    faces: np.ndarray  # (f, 3) the giver's, as in its file
    found: np.ndarray  # (v,) which have a counterpart
    target: Shape  # the receiver
    covered: np.ndarray  # (n,) which of its vertices have one
    mirrored: bool = False

    @cached_property
    def giver(self) -> Mesh:
        """Wound as in its file, without the faces that have no position."""
        faces = self.faces[:, ::-1] if self.mirrored else self.faces
        return usable_surface(self.moved, faces, np.isfinite(self.moved).all(axis=1))

    @cached_property
    def stand_in(self) -> np.ndarray:
        """(n,) for each of the receiver's vertices, the first in its place."""
        return first_duplicates(self.target.vertices, np.isfinite(self.target.vertices).all(axis=1))

    @cached_property
    def receiver(self) -> Mesh:
        """Welded, and wound as the giver is."""
        points, faces = self.target.vertices, self.stand_in[self.target.faces]
        faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
        mesh = usable_surface(points, faces, np.isfinite(points).all(axis=1))
        if not mesh.area:
            return mesh
        faces = np.where(inward_faces(mesh)[:, None], mesh.faces[:, ::-1], mesh.faces)
        samples = SkinSamples.of(mesh := Mesh(mesh.vertices, faces))
        points = samples.blend @ mesh.vertices
        near, _ = ClosestPoints(self.giver.vertices, self.giver.faces)(points)
        agreement = dot(unit(self.giver.vector_areas[near]), unit(mesh.vector_areas[samples.faces]))
        return mesh if agreement.sum() >= 0 else Mesh(mesh.vertices, faces[:, ::-1].copy())

    @property
    def has_surfaces(self) -> bool:
        """Neither is a point cloud."""
        return bool(self.giver.area and self.receiver.area)

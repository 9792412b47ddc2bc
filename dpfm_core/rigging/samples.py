"""Points spread over a skinned surface, so that every bone has some."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dpfm_core.geometry.mesh.triangles import Mesh

_COUNT = 3000


@dataclass(frozen=True, eq=False)
class SkinSamples:
    faces: np.ndarray  # (s,)
    blend: sparse.csr_array  # (s, v)
    areas: np.ndarray  # (s,) that each stands for, as shares of the whole

    @classmethod
    def of(cls, mesh: Mesh, weights: sparse.csr_array | None = None) -> "SkinSamples":
        areas = mesh.face_areas / mesh.area if mesh.area > 0 else np.ones(len(mesh.faces))
        density = np.ones(len(areas))
        if weights is not None:
            on_faces = blend_matrix(mesh, slice(None), np.full(mesh.faces.shape, 1 / 3)) @ weights
            owned = areas @ on_faces
            density += on_faces @ (1 / (owned * np.count_nonzero(owned) + 1e-12))
        running = np.cumsum(areas * density)
        faces = np.searchsorted(running, (np.arange(_COUNT) + 0.5) * running[-1] / _COUNT)
        blend = blend_matrix(mesh, faces, np.random.default_rng(0).dirichlet(np.ones(3), _COUNT))
        return cls(faces, blend, 1 / density[faces] / (1 / density[faces]).sum())


def blend_matrix(mesh: Mesh, faces: np.ndarray | slice, weights: np.ndarray) -> sparse.csr_array:
    """(n, v), which takes values at the vertices to the points with those barycentric weights."""
    rows = np.arange(0, weights.size + 1, 3)
    shape = len(weights), len(mesh.vertices)
    return sparse.csr_array((weights.ravel(), mesh.faces[faces].ravel(), rows), shape)


def usable_surface(points: np.ndarray, faces: np.ndarray, known: np.ndarray) -> Mesh:
    """The faces whose corners are all `known`. If there are none, each point stands for one."""
    faces = faces[known[faces].all(axis=1)]
    if not len(faces):
        faces = np.repeat(np.flatnonzero(known)[:, None], 3, axis=1)
    return Mesh(np.where(known[:, None], points, points[known.argmax()]), faces)


def size_of(mesh: Mesh) -> float:
    """The root of the area; for a cloud, as if it were a sphere."""
    return float(np.sqrt(mesh.area or 4 * np.pi * mesh.vertices.var(axis=0).sum())) or 1.0

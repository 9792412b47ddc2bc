"""A triangle mesh and the quantities that follow from it directly."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import (
    components,
    length,
    unit,
    unit_normals,
)

_LONE = 1.2  # faces at an edge, counted by their shares, below which it is on the boundary
_TOPOLOGY = "pieces", "on_boundary"  # what no movement changes
_DIMENSIONS = {"edge_lengths": 1, "vector_areas": 2, "face_areas": 2, "mass": 2}


@dataclass(frozen=True, eq=False)
class Mesh:
    """Side j of a face runs from its corner j to its corner j + 1.

    A point cloud becomes overlapping local triangulations; `face_weights` then counts each
    triangle's share, and `open_vertices` says where the surface really ends.
    """

    vertices: np.ndarray  # (v, 3) float64
    faces: np.ndarray  # (f, 3) int64
    face_weights: np.ndarray | None = None  # (f,)
    open_vertices: np.ndarray | None = None  # (v,) bool

    @cached_property
    def _edge_table(self) -> tuple[np.ndarray, np.ndarray]:
        edges, which = kernels.edge_table(self.faces, len(self.vertices))
        return edges, which.reshape(-1, 3)

    @property
    def edges(self) -> np.ndarray:  # (e, 2)
        return self._edge_table[0]

    @property
    def face_edges(self) -> np.ndarray:  # (f, 3) the edge of each side
        return self._edge_table[1]

    @cached_property
    def edge_lengths(self) -> np.ndarray:
        return kernels.edge_lengths(self.vertices, self.edges)

    @cached_property
    def pieces(self) -> np.ndarray:  # (v,) connected component
        return components(self.edges[:, 0], self.edges[:, 1], len(self.vertices))

    @property
    def shares(self) -> np.ndarray:  # (f,)
        return np.ones(len(self.faces)) if self.face_weights is None else self.face_weights

    @cached_property
    def _face_measures(self) -> tuple[np.ndarray, np.ndarray]:
        areas, cones = kernels.face_measures(self.vertices, self.faces)
        if self.face_weights is None:
            return areas, cones
        return areas * self.face_weights[:, None], cones * self.face_weights

    @cached_property
    def vector_areas(self) -> np.ndarray:  # (f, 3) normal times area
        return self._face_measures[0]

    @property
    def cone_volumes(self) -> np.ndarray:  # (f,) signed, from the origin to each face
        return self._face_measures[1]

    @cached_property
    def face_areas(self) -> np.ndarray:
        return length(self.vector_areas)

    @property
    def area(self) -> float:
        return float(self.face_areas.sum())

    def sum_at_vertices(self, face_values: np.ndarray) -> np.ndarray:
        """(f, c) -> (v, c)."""
        return kernels.sum_by(self.faces, face_values, len(self.vertices))

    @cached_property
    def mass(self) -> np.ndarray:
        """Barycentric lumped mass, never zero."""
        mass = self.sum_at_vertices(self.face_areas[:, None])[:, 0] / 3
        return np.maximum(mass, 1e-8 * mass.mean())

    @cached_property
    def normals(self) -> np.ndarray:
        return unit_normals(self.sum_at_vertices(unit(self.vector_areas)))

    def damped_normals(self) -> np.ndarray:
        """Faces with an area near 1e-6 or less count for less, as the authors' weights expect."""
        damped = self.vector_areas / (self.face_areas + 5e-7)[:, None]
        return unit_normals(self.sum_at_vertices(damped))

    @cached_property
    def on_boundary(self) -> np.ndarray:  # (e,) bool
        shares = None if self.face_weights is None else np.repeat(self.face_weights, 3)
        lone = np.bincount(self.face_edges.ravel(), shares) < _LONE
        if self.open_vertices is None:
            return lone
        return lone & self.open_vertices[self.edges].all(axis=1)

    @cached_property
    def boundary(self) -> np.ndarray:
        """(v,) the length of boundary that belongs to each vertex."""
        halves = np.repeat(self.edge_lengths[self.on_boundary] / 2, 2)
        ends = self.edges[self.on_boundary].ravel()
        return np.bincount(ends, halves, len(self.vertices)).astype(np.float64)

    def moved(self, vertices: np.ndarray) -> "Mesh":
        """The same connectivity on other positions, without sorting the edges again."""
        mesh = replace(self, vertices=vertices)
        mesh.__dict__["_edge_table"] = self._edge_table
        mesh.__dict__.update({name: vars(self)[name] for name in _TOPOLOGY if name in vars(self)})
        return mesh

    def drop_measures(self) -> None:
        """Those of faces and edges, which are large and quick to make again."""
        for name in ("_face_measures", "vector_areas", "face_areas", "edge_lengths"):
            self.__dict__.pop(name, None)

    def standardised(self, centre: np.ndarray, size: float) -> "Mesh":
        """With `centre` at the origin and `size` as its unit. Its measures are handed over and
        scaled where they are, so that a large mesh never has two copies of them."""
        mesh = self.moved((self.vertices - centre) / size)
        for name, power in _DIMENSIONS.items():
            if name in vars(self):
                mesh.__dict__[name] = self.__dict__.pop(name)
                mesh.__dict__[name] /= size**power
        self.__dict__.pop("_face_measures", None)  # it shares the vector areas
        return mesh


def split_long_edges(mesh: Mesh, longest: float, vertex_limit: int) -> Mesh:
    """Halve edges until none is longer than `longest`. Old vertices keep their numbers."""
    if not (mesh.edge_lengths > longest).any():
        return mesh
    is_open = (
        np.ones(len(mesh.vertices), bool) if mesh.open_vertices is None else mesh.open_vertices
    )
    vertices, faces, parents, is_open = kernels.split_edges(
        mesh.vertices, mesh.faces, mesh.shares, is_open, _LONE, longest, int(vertex_limit)
    )
    if len(vertices) == len(mesh.vertices):
        return mesh
    if mesh.face_weights is None or mesh.open_vertices is None:
        return Mesh(vertices, faces)
    return Mesh(vertices, faces, mesh.face_weights[parents], is_open)

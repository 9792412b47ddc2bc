"""A triangle mesh and the quantities that follow from it directly."""

from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arrays import components, unit_normals
from dpfm_core.geometry.kept import kept_property

_LONE = 1.2  # faces at an edge, counted by their shares, below which it is on the boundary
_TOPOLOGY = "pieces", "on_boundary"  # what no movement changes
_MEASURES = "_face_measures", "vector_areas", "face_areas", "edge_lengths"
_EDGES = "_edge_table", "edges", "face_edges"
_DIMENSIONS = {"longest_edge": 1, "face_areas": 2, "mass": 2}


@dataclass(frozen=True, eq=False)
class Mesh:
    """Side j of a face runs from its corner j to its corner j + 1.

    A point cloud becomes overlapping local triangulations; `face_weights` then counts each
    triangle's share, and `open_vertices` says where the surface really ends.
    """

    vertices: np.ndarray  # (v, 3) float64
    faces: np.ndarray  # (f, 3) int32 once cleaned, which the kernels read without a copy
    face_weights: np.ndarray | None = None  # (f,)
    open_vertices: np.ndarray | None = None  # (v,) bool

    @kept_property
    def _edge_table(self) -> tuple[np.ndarray, np.ndarray]:
        edges, which = kernels.edge_table(self.faces, len(self.vertices))
        return edges, which.reshape(-1, 3)

    @property
    def compact_edges(self) -> np.ndarray:  # (e, 2) int32, for meshes that may be large
        return self._edge_table[0]

    @property
    def compact_face_edges(self) -> np.ndarray:  # (f, 3) int32: the edge of each side
        return self._edge_table[1]

    @kept_property
    def edges(self) -> np.ndarray:
        return self.compact_edges.astype(np.int64)

    @kept_property
    def face_edges(self) -> np.ndarray:
        return self.compact_face_edges.astype(np.int64)

    @kept_property
    def edge_lengths(self) -> np.ndarray:
        return kernels.edge_lengths(self.vertices, self.compact_edges)

    @kept_property
    def longest_edge(self) -> float:
        lengths = kernels.edge_lengths(self.vertices, self.compact_edges)
        return float(np.fmax.reduce(lengths, initial=0))

    @kept_property
    def pieces(self) -> np.ndarray:  # (v,) connected component
        ends = self.compact_edges
        return components(ends[:, 0], ends[:, 1], len(self.vertices))

    @property
    def shares(self) -> np.ndarray:  # (f,), or (1,) for all alike
        return np.ones(1) if self.face_weights is None else self.face_weights

    @kept_property
    def _face_measures(self) -> tuple[np.ndarray, np.ndarray]:
        return kernels.face_measures(self.vertices, self.faces, self.shares)

    @kept_property
    def vector_areas(self) -> np.ndarray:  # (f, 3) normal times area
        return self.vector_areas_of(slice(None))

    def vector_areas_of(self, rows: np.ndarray | slice) -> np.ndarray:
        """Of some faces, without keeping those of all."""
        shares = self.shares if self.face_weights is None else self.face_weights[rows]
        return kernels.vector_areas(self.vertices, self.faces[rows], shares)

    def vector_areas_around(self) -> np.ndarray:
        """(v, 3) summed over each vertex's faces."""
        return kernels.normal_sums(self.vertices, self.faces, self.shares, True)

    @property
    def cone_volumes(self) -> np.ndarray:  # (f,) signed, from the origin to each face
        return self._face_measures[1]

    @kept_property
    def face_areas(self) -> np.ndarray:
        return self._face_measures[0]

    @property
    def area(self) -> float:
        return float(self.face_areas.sum())

    def sum_at_vertices(self, face_values: np.ndarray) -> np.ndarray:
        """(f, c) -> (v, c)."""
        return kernels.sum_by(self.faces, face_values, len(self.vertices))

    @kept_property
    def mass(self) -> np.ndarray:
        """Barycentric lumped mass, never zero."""
        mass = self.sum_at_vertices(self.face_areas[:, None])[:, 0] / 3
        return np.maximum(mass, 1e-8 * mass.mean())

    @kept_property
    def normals(self) -> np.ndarray:
        return unit_normals(kernels.normal_sums(self.vertices, self.faces, self.shares, False))

    def damped_normals(self) -> np.ndarray:
        """Faces with an area near 1e-6 or less count for less, as the authors' weights expect."""
        damped = self.vector_areas / (self.face_areas + 5e-7)[:, None]
        return unit_normals(self.sum_at_vertices(damped))

    @kept_property
    def on_boundary(self) -> np.ndarray:  # (e,) bool
        lone = kernels.lone_edges(
            self.compact_face_edges, self.shares, len(self.compact_edges), _LONE
        )
        if self.open_vertices is None:
            return lone
        return lone & self.open_vertices[self.compact_edges].all(axis=1)

    @kept_property
    def boundary(self) -> np.ndarray:
        """(v,) the length of boundary that belongs to each vertex."""
        ends = self.compact_edges[self.on_boundary]
        halves = np.repeat(kernels.edge_lengths(self.vertices, ends) / 2, 2)
        return np.bincount(ends.ravel(), halves, len(self.vertices)).astype(np.float64)

    def moved(self, vertices: np.ndarray) -> "Mesh":
        """The same connectivity on other positions, without sorting the edges again."""
        mesh = replace(self, vertices=vertices)
        mesh.__dict__["_edge_table"] = self._edge_table
        mesh.__dict__.update({name: vars(self)[name] for name in _TOPOLOGY if name in vars(self)})
        return mesh

    def drop_measures(self, *, edges_too: bool = False) -> None:
        """Those of faces and edges, which are large and quick to make again."""
        for name in _MEASURES + _EDGES * edges_too:
            self.__dict__.pop(name, None)

    def standardised(self, centre: np.ndarray, size: float) -> "Mesh":
        """With `centre` at the origin and `size` as its unit. Its measures are handed over and
        scaled where they are, so that a large mesh never has two copies of them."""
        vertices = self.vertices - centre
        vertices /= size
        mesh = self.moved(vertices)
        for name, power in _DIMENSIONS.items():
            if name in vars(self):
                mesh.__dict__[name] = self.__dict__.pop(name)
                mesh.__dict__[name] /= size**power
        self.__dict__.pop("_face_measures", None)  # it shares the areas
        return mesh


def split_long_edges(mesh: Mesh, longest: float, vertex_limit: int) -> Mesh:
    """Halve edges until none is longer than `longest`. Old vertices keep their numbers."""
    fine = split_compactly(mesh, longest, vertex_limit)
    return mesh if fine is mesh else replace(fine, faces=fine.faces.astype(np.int64))


def split_compactly(mesh: Mesh, longest: float, vertex_limit: int) -> Mesh:
    """The same, with int32 faces."""
    if mesh.longest_edge <= longest:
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

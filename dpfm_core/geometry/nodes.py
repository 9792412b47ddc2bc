"""A surface as a graph of oriented points, and coarser graphs whose nodes are among its own."""

from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.geometry import kernels
from dpfm_core.geometry.arap import Arap
from dpfm_core.geometry.arrays import sum_by, unit_normals
from dpfm_core.geometry.kept import kept_property
from dpfm_core.geometry.mesh.bridges import bridge
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.sampling import cell_edges, farthest_points, interpolation, outermost
from dpfm_core.geometry.sparse import Sparse
from dpfm_core.geometry.surface import Surface

_NEIGHBOURS = 4  # that a finer point follows, as in Sumner et al. 2007


@dataclass(frozen=True, eq=False)
class Nodes:
    points: np.ndarray  # (n, 3)
    normals: np.ndarray  # (n, 3)
    mass: np.ndarray  # (n,)
    on_rim: np.ndarray  # (n,) bool: the surface ends within this node's cell
    edges: np.ndarray  # (e, 2) connected, even if the surface is in pieces
    vertices: np.ndarray  # (n,) the mesh's vertex at each node
    cells: np.ndarray  # (m,) the nearest node of each node of the graph that this was made from

    @classmethod
    def of(cls, mesh: Mesh) -> "Nodes":
        """A node for each vertex."""
        own = np.arange(len(mesh.vertices))
        edges = bridge(mesh).after(mesh)
        return cls(mesh.vertices, mesh.normals, mesh.mass, mesh.boundary > 0, edges, own, own)

    @classmethod
    def of_surface(cls, surface: Surface) -> tuple["Nodes", "Nodes"]:
        """A node for each working point, and the coarser level of the attention samples."""
        points, normals, mass = (
            a.astype(float) for a in (surface.xyz, surface.normals, surface.mass)
        )
        own, on_rim = np.arange(len(mass)), surface.boundary > np.sqrt(mass.mean()) / 3
        every = cls(points, normals, mass, on_rim, surface.edges, own, own)
        return every, every.sampled(surface.samples, surface.sample_neighbours[:, 0])

    @kept_property
    def arap(self) -> Arap:
        return Arap(self.points, self.edges)

    @kept_property
    def radius(self) -> float:
        """Of a typical cell: a point of the surface may lie this far from any node."""
        return 0.65 * float(np.sqrt(self.mass.mean()))

    @kept_property
    def tree(self) -> kernels.OrientedPoints:
        return kernels.OrientedPoints(self.points, self.normals)

    def closest(self, points: np.ndarray, normals: np.ndarray, turn: float) -> np.ndarray:
        """(q,) by the hypotenuse of the gap and `turn` times the difference of the normals."""
        return self.tree.closest(points, normals, turn)

    def first(self, count: int) -> "Nodes":
        """The first few, which are evenly spread too, as points with no edges."""
        rows = np.arange(min(count, len(self.points)))
        mass = np.full(len(rows), self.mass.sum() / len(rows))
        own = self.points[rows], self.normals[rows], mass, self.on_rim[rows]
        return Nodes(*own, self.edges[:0], self.vertices[rows], rows)

    def coarsened(self, count: int, *, mean_normals: bool = False) -> "Nodes":
        """At most `count` evenly spread nodes."""
        count = min(count, len(self.points))
        first = outermost(self.points)
        samples, cells = farthest_points(Sparse.of_edges(self.points, self.edges), count, first)
        return self.sampled(samples, cells, mean_normals=mean_normals)

    def sampled(
        self, samples: np.ndarray, cells: np.ndarray, *, mean_normals: bool = False
    ) -> "Nodes":
        """Some of these nodes, given the position in `samples` of each node's nearest."""
        count, normals = len(samples), self.normals[samples]
        if mean_normals:
            normals = unit_normals(sum_by(cells, self.normals * self.mass[:, None], count))
        return Nodes(
            self.points[samples],
            normals,
            np.bincount(cells, self.mass, count),
            np.bincount(cells, self.on_rim, count) > 0,
            cell_edges(cells, self.edges, count),
            self.vertices[samples],
            cells,
        )

    def around(self, finer: "Nodes") -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights, (m, 4) each, for the points of the graph that this was made from."""
        return interpolation(self.points, self.edges, finer.points, self.cells, _NEIGHBOURS)

    def around_any(self, other: "Nodes") -> tuple[np.ndarray, np.ndarray]:
        """The same, for any nodes on the same surface."""
        cells = self.closest(other.points, other.normals, self.radius)
        return interpolation(self.points, self.edges, other.points, cells, _NEIGHBOURS)

    def scaled(self, factors: np.ndarray) -> "Nodes":
        """`factors` (3,) have one size; a negative one mirrors."""
        if (factors == 1).all():
            return self
        return replace(
            self,
            points=self.points * factors,
            normals=self.normals if factors.min() > 0 else self.normals * np.sign(factors),
            mass=self.mass * factors[0] ** 2,
        )

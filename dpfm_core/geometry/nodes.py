"""A surface as a graph of oriented points, and coarser graphs whose nodes are among its own."""

from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.geometry.arrays import sum_by, unit_normals
from dpfm_core.geometry.mesh.bridges import bridge
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.sampling import cell_edges, farthest_points, interpolation, outermost
from dpfm_core.geometry.sparse import Sparse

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
        bridges, own = bridge(mesh), np.arange(len(mesh.vertices))
        edges = np.concatenate([mesh.edges, bridges.edges])
        return cls(mesh.vertices, mesh.normals, mesh.mass, mesh.boundary > 0, edges, own, own)

    def coarsened(self, count: int, *, mean_normals: bool = False) -> "Nodes":
        """At most `count` evenly spread nodes."""
        count = min(count, len(self.points))
        graph = Sparse.of_edges(self.points, self.edges)
        samples, cells = farthest_points(graph, count, outermost(self.points))
        normals = self.normals[samples]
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

    def scaled(self, factors: np.ndarray) -> "Nodes":
        """`factors` (3,) have one size; a negative one mirrors."""
        return replace(
            self,
            points=self.points * factors,
            normals=self.normals * np.sign(factors),
            mass=self.mass * factors[0] ** 2,
        )

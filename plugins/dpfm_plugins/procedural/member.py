"""A whole individual as a file might hold it: whole or cut, on other triangles, or a cloud."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.toolkit import AnchoredShape, Mesh, decimated, plane_cut, submesh
from dpfm_plugins.bodies.body import waves
from dpfm_plugins.bodies.camera import captured
from dpfm_plugins.bodies.parts import large_pieces, one_view, random_part, small_part

Extent = Literal["whole", "part", "half", "view", "capture"]
AREA = 1.8  # a person's, in square metres, which the cutters' lengths are made for
_FEWEST_VERTICES = 200
_HALVES = {"part": 0.3, "half": 0.85}  # shares of the parts that one plane cuts
_SMALL = 0.06


class Individual(NamedTuple):
    """A whole shape with z up, tied to the anchors that its relatives share."""

    mesh: Mesh
    anchors: np.ndarray  # (v,) of each vertex
    vertex_of: np.ndarray  # (a,) of each anchor, or -1

    @classmethod
    def of(cls, mesh: Mesh) -> "Individual":
        """Among relatives that all have these triangles."""
        return cls(mesh, *(np.arange(len(mesh.vertices)),) * 2)

    def within(self, present: np.ndarray) -> "Individual":
        numbers = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)
        mesh = Mesh(*submesh(self.mesh.vertices, self.mesh.faces, present))
        return Individual(mesh, self.anchors[present], numbers[self.vertex_of])

    def on(self, mesh: Mesh, facing: float, reach: float = np.inf) -> "Individual":
        """On another mesh nearby. What is beyond `reach` gets a further anchor, which no shape has.

        Normals count as `facing` long, which keeps a point on its own limb where two touch.
        """
        old, new = (np.hstack([m.vertices, facing * m.normals]) for m in (self.mesh, mesh))
        origin = KDTree(old).query(new, eps=0.5, distance_upper_bound=reach)[1]
        image = KDTree(new).query(old, eps=0.5, distance_upper_bound=reach)[1]
        image = np.append(np.where(image < len(new), image, -1), -1)
        anchors, vertex_of = np.append(self.anchors, len(self.vertex_of)), image[self.vertex_of]
        return Individual(
            mesh, anchors[origin], np.append(vertex_of, -1) if reach < np.inf else vertex_of
        )


def reshaped(points: np.ndarray, amount: float, rng: Generator) -> np.ndarray:
    """(n, 3) stretched and bent, with strains of about `amount`."""
    size = np.sqrt(points.var(axis=0).sum())
    moved = points * np.exp(rng.normal(0, 0.8 * amount, 3))
    for wavelength in 5 * size, 1.7 * size:
        ripples = np.column_stack([waves(points, wavelength, rng) for _ in range(3)])
        moved += 0.09 * amount * wavelength * ripples
    return moved


def delivered(whole: Individual, extent: Extent, name: str, rng: Generator) -> AnchoredShape:
    whole = whole._replace(
        mesh=whole.mesh.moved(whole.mesh.vertices * (AREA / whole.mesh.area) ** 0.5)
    )
    mesh, anchors, vertex_of = whole
    if extent == "capture":
        capture = captured(mesh, rng)
        shape = Shape(Rotation.random(rng=rng).apply(capture.points), capture.faces, name)
        return AnchoredShape(
            shape, anchors[capture.origin], np.append(capture.seen_at, -1)[vertex_of]
        )
    if extent != "whole":
        mesh, anchors, vertex_of = whole.within(_part(mesh, extent, rng))

    style = rng.random()
    if style < 0.15:
        count = max(int(len(anchors) * rng.uniform(0.3, 0.6)), _FEWEST_VERTICES)
        mesh, samples, cells = decimated(mesh, count)
        anchors, vertex_of = anchors[samples], np.append(cells, -1)[vertex_of]
    vertices = mesh.vertices
    if rng.random() < 0.25:
        noise = rng.uniform(0, 0.15) * mesh.edge_lengths.mean()
        vertices = vertices + rng.normal(0, noise, vertices.shape)
    faces = mesh.faces[:0] if style > 0.93 else mesh.faces
    shape = Shape(Rotation.random(rng=rng).apply(vertices), faces, name)
    return AnchoredShape(shape, anchors, vertex_of)


def _part(mesh: Mesh, extent: Extent, rng: Generator) -> np.ndarray:
    while True:
        style = rng.random()
        if extent == "view" and style < 0.9:
            present = large_pieces(mesh, one_view(mesh, rng), 0.1)
        elif style < (halves := _HALVES.get(extent, 1)):
            present = plane_cut(mesh.vertices, mesh.faces, rng, keep=(0.3, 0.7))
        else:
            present = (small_part if style < halves + _SMALL else random_part)(mesh, rng)
        if _FEWEST_VERTICES <= present.sum() < len(present):
            return present

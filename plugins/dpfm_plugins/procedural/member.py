"""A member of a family as a file might hold it: whole or cut, on other triangles, or a cloud."""

from functools import lru_cache

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.toolkit import AnchoredShape, Mesh, decimated, plane_cut, submesh
from dpfm_plugins.bodies.camera import captured
from dpfm_plugins.bodies.faces import random_face
from dpfm_plugins.bodies.parts import random_part, small_part
from dpfm_plugins.procedural.family import individual, random_family, random_herd

_WHOLE_MEMBERS, _CAPTURED_MEMBER = 2, 5
_AREA = 1.8  # a person's, in square metres, which the cutters' lengths are made for
_FEWEST_VERTICES = 200
_HALVES, _HERD_HALVES, _SMALL = 0.3, 0.85, 0.06  # shares of the parts


@lru_cache(maxsize=8)
def random_member(seed: int, kind: str, family: int, member: int) -> AnchoredShape:
    """`kind` is "family", "herd", or "face" for one of anny's."""
    rng = np.random.default_rng([seed, family, 9 if kind == "herd" else 4, member])
    name = f"{kind}{family}-{member}"
    if kind == "face":
        mesh = random_face(seed, family, rng)
        anchors = vertex_of = np.arange(len(mesh.vertices))
    else:
        kin = (random_herd if kind == "herd" else random_family)(seed, family)
        mesh, anchors, vertex_of = individual(kin, rng)
    mesh = mesh.moved(mesh.vertices * np.sqrt(_AREA / mesh.area))
    if member == _CAPTURED_MEMBER:
        capture = captured(mesh, rng)
        shape = Shape(Rotation.random(rng=rng).apply(capture.points), capture.faces, name)
        return AnchoredShape(shape, anchors[capture.origin], capture.seen_at[vertex_of])
    present = np.ones(len(anchors), bool)
    if member >= _WHOLE_MEMBERS:
        present = _part(mesh, _HERD_HALVES if kind == "herd" else _HALVES, rng)
    mesh, anchors = Mesh(*submesh(mesh.vertices, mesh.faces, present)), anchors[present]
    vertex_of = np.where(present, np.cumsum(present) - 1, -1)[vertex_of]

    style = rng.random()
    if style < 0.15:
        count = max(int(len(anchors) * rng.uniform(0.3, 0.6)), _FEWEST_VERTICES)
        mesh, samples, cells = decimated(mesh, count)
        anchors = anchors[samples]
        vertex_of = np.where(vertex_of >= 0, cells[vertex_of], -1)
    vertices = mesh.vertices
    if rng.random() < 0.25:
        noise = rng.uniform(0, 0.15) * mesh.edge_lengths.mean()
        vertices = vertices + rng.normal(0, noise, vertices.shape)
    faces = mesh.faces[:0] if style > 0.93 else mesh.faces
    shape = Shape(Rotation.random(rng=rng).apply(vertices), faces, name)
    return AnchoredShape(shape, anchors, vertex_of)


def _part(mesh: Mesh, halves: float, rng: Generator) -> np.ndarray:
    while True:
        style = rng.random()
        if style < halves:
            present = plane_cut(mesh.vertices, mesh.faces, rng, keep=(0.3, 0.7))
        else:
            present = (small_part if style < halves + _SMALL else random_part)(mesh, rng)
        if _FEWEST_VERTICES <= present.sum() < len(present):
            return present

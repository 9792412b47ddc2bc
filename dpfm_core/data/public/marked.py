"""Shapes whose true matches are known at some of their vertices."""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from dpfm_core.data.partiality import submesh
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.shape import Shape


class Marked(NamedTuple):
    """Mark i is the same point on all shapes that are paired."""

    vertices: np.ndarray  # (n, 3)
    faces: np.ndarray  # (f, 3)
    marks: np.ndarray  # (m,) vertices; -1 where this shape lacks the point

    @classmethod
    def everywhere(cls, shape: "Shape | Marked") -> Self:
        """For shapes in one vertex order."""
        return cls(shape.vertices, shape.faces, np.arange(len(shape.vertices))).largest()

    @classmethod
    def near(cls, shape: Shape, landmarks: np.ndarray) -> Self:
        whole = cls.everywhere(shape)
        return whole._replace(marks=KDTree(whole.vertices).query(landmarks)[1])

    @property
    def area(self) -> float:
        return float(Mesh(self.vertices, self.faces).area)

    def largest(self, among: np.ndarray | bool = True) -> Self:
        """The connected piece with the most vertices, of the faces within the mask `among`."""
        usable = among & np.isfinite(self.vertices).all(axis=1)
        faces = self.faces[usable[self.faces].all(axis=1)]
        piece = Mesh(self.vertices, faces).pieces
        kept = piece == np.bincount(piece).argmax()
        marks = np.where((self.marks >= 0) & kept[self.marks], np.cumsum(kept)[self.marks] - 1, -1)
        return type(self)(*submesh(self.vertices, faces, kept), marks)

    def reflected(self) -> Self:
        return self._replace(vertices=self.vertices * [-1, 1, 1], faces=self.faces[:, ::-1])


MarkedPair = tuple[Marked, Marked]

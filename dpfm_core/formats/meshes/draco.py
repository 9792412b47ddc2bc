"""Draco, through DracoPy. Its encoder reorders vertices; the order here is the decoder's."""

from typing import Any

import numpy as np

from dpfm_core.formats.mesh import RawMesh, as_colours
from dpfm_core.formats.parsing.libraries import library_errors, optional_library


def decode_draco(data: bytes, name: str) -> Any:
    draco = optional_library("DracoPy", "Draco compression", name)
    with library_errors("Draco data", name):
        return draco.decode(data)


def read_draco(data: bytes, name: str, attributes: bool) -> RawMesh:
    decoded = decode_draco(data, name)
    faces = np.asarray(getattr(decoded, "faces", ()), np.int64).reshape(-1, 3)
    points = np.empty((0, 3)) if decoded.points is None else np.asarray(decoded.points)
    mesh = RawMesh.of_triangles(points, faces)

    def per_vertex(key: str, width: int) -> np.ndarray | None:
        found = np.asarray(getattr(decoded, key, None))
        fits = found.ndim == 2 and len(found) == len(points) and found.shape[1] >= width
        return found[:, :width] if fits else None

    mesh.normals = per_vertex("normals", 3)
    if (colours := per_vertex("colors", 3)) is not None:
        mesh.attributes["colours"] = as_colours(colours)
    if (uv := per_vertex("tex_coord", 2)) is not None:
        mesh.attributes["uv"] = uv.astype(np.float64)
    return mesh

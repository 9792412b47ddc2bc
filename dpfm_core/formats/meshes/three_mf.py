"""3MF, through lib3mf: the items of the build, placed by their transforms."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dpfm_core.formats.mesh import RawMesh, assembled
from dpfm_core.formats.parsing.archives import open_zip
from dpfm_core.formats.parsing.libraries import library_errors, optional_library, temporary_copy
from dpfm_core.formats.parsing.limits import check_parts
from dpfm_core.formats.precision import warn_if_rounded


def _matrix(transform: Any) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3] = np.array([list(row) for row in transform.Fields]).T
    return matrix


def _placed(model: Any, name: str) -> Iterator[tuple[RawMesh, np.ndarray]]:
    items, pending, meshes = model.GetBuildItems(), [], {}
    while items.MoveNext():
        item = items.GetCurrent()
        pending.append((item.GetObjectResource(), _matrix(item.GetObjectTransform())))
    pending.reverse()
    visited = 0
    while pending:
        check_parts(visited := visited + 1, name)
        part, world = pending.pop()
        if part.IsComponentsObject():
            for index in reversed(range(part.GetComponentCount())):
                child = part.GetComponent(index)
                pending.append((child.GetObjectResource(), world @ _matrix(child.GetTransform())))
        elif part.IsMeshObject():
            if (key := part.GetUniqueResourceID()) not in meshes:
                vertices = np.frombuffer(b"".join(map(bytes, part.GetVertices())), np.float32)
                faces = np.frombuffer(b"".join(map(bytes, part.GetTriangleIndices())), np.uint32)
                meshes[key] = RawMesh.of_triangles(vertices.reshape(-1, 3), faces.reshape(-1, 3))
            yield meshes[key], world


def read_3mf(data: bytes, name: str, attributes: bool) -> RawMesh:
    lib3mf = optional_library("lib3mf", "3MF", name)
    open_zip(data, name)  # for its limits
    with temporary_copy(data, ".3mf") as path, library_errors("a 3MF file", name):
        model = lib3mf.get_wrapper().CreateModel()
        model.QueryReader("3mf").ReadFromFile(path)
        mesh = assembled(_placed(model, name), name)
        looks = model.GetColorGroups(), model.GetBaseMaterialGroups(), model.GetTexture2DGroups()
        mesh.extras = {"3MF colours and textures"} if any(k.Count() for k in looks) else set()
    if not attributes:  # else it has been read before
        warn_if_rounded(mesh.vertices, name)
    return mesh

"""COLLADA, through pycollada: the scene's geometry, with its positions in the file's order."""

import io
import logging
import re
from collections.abc import Iterator
from functools import cache
from itertools import chain
from typing import Any

import numpy as np

from dpfm_core.errors import first_line
from dpfm_core.formats.mesh import RawMesh, assembled
from dpfm_core.formats.parsing.libraries import library_errors, optional_library
from dpfm_core.formats.parsing.text import normalised
from dpfm_core.formats.parsing.xml_file import parse_xml
from dpfm_core.formats.precision import warn_if_rounded


def _meshes(geometry: Any) -> Iterator[RawMesh]:
    """One for each array of positions, whatever number of primitives use it."""
    sharing: dict[str, list[Any]] = {}
    for primitive in geometry.primitives:
        if primitive.vertex is not None and type(primitive).__name__ != "LineSet":
            sharing.setdefault(primitive.sources["VERTEX"][0][2], []).append(primitive)
    for primitives in sharing.values():
        corners = [each.vertex_index.ravel() for each in primitives]
        sizes = [getattr(each, "vcounts", np.full(len(each), 3)) for each in primitives]
        yield RawMesh(primitives[0].vertex, np.concatenate(corners), np.concatenate(sizes))


def _placed(document: Any) -> Iterator[tuple[RawMesh, np.ndarray]]:
    meshes = cache(lambda geometry: [*_meshes(geometry)])
    if document.scene is None:
        yield from ((mesh, np.eye(4)) for each in document.geometries for mesh in meshes(each))
        return
    skins = (
        each.geometry for each in document.scene.objects("controller") if hasattr(each, "skin")
    )
    for bound in chain(document.scene.objects("geometry"), skins):
        yield from ((mesh, bound.matrix.astype(np.float64)) for mesh in meshes(bound.original))


def _extras(document: Any) -> set[str]:
    inputs = {
        key
        for geometry in document.geometries
        for primitive in geometry.primitives
        for key, sources in primitive.sources.items()
        if sources
    }
    held = {
        "COLLADA colours": "COLOR" in inputs,
        "COLLADA UVs": "TEXCOORD" in inputs,
        "COLLADA materials": len(document.materials) > 1 or len(document.images) > 0,
        "skin or morph targets": len(document.controllers) > 0,
        "animation clips": len(document.animations) > 0,
    }
    return set(filter(held.get, held))


def read_dae(data: bytes, name: str, attributes: bool) -> RawMesh:
    collada = optional_library("collada", "COLLADA", name)
    if b"\0" in data[:4]:  # saved as UTF-16, whatever it declares
        data = re.sub(rb"\A\s*<\?xml[^>]*>", b"", normalised(data, name))
    parse_xml(data, name)  # refuses entities, which pycollada would expand
    with library_errors("a COLLADA file", name):
        # These are mostly about materials and lights.
        harmless = [collada.common.DaeUnsupportedError, collada.common.DaeBrokenRefError]
        document = collada.Collada(io.BytesIO(data), ignore=harmless)
        for error in document.errors[:1]:
            logging.getLogger("dpfm").warning("%s: skipped a part: %s", name, first_line(error))
        mesh = assembled(_placed(document), name)
        mesh.extras = _extras(document)
    if not attributes:  # else it has been read before
        warn_if_rounded(mesh.vertices, name)
    return mesh

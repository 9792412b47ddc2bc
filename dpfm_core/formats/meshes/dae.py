"""COLLADA, through pycollada: the scene's geometry, with its positions in the file's order."""

import io
import logging
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from dpfm_core.errors import first_line
from dpfm_core.formats.mesh import RawMesh, joined, transformed
from dpfm_core.formats.parsing.libraries import library_errors, optional_library
from dpfm_core.formats.parsing.text import normalised
from dpfm_core.formats.parsing.xml_file import parse_xml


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


def _placed(document: Any) -> Iterator[RawMesh]:
    if document.scene is None:
        yield from chain.from_iterable(map(_meshes, document.geometries))
        return
    skins = (
        each.geometry for each in document.scene.objects("controller") if hasattr(each, "skin")
    )
    for bound in chain(document.scene.objects("geometry"), skins):
        yield from (transformed(mesh, bound.matrix) for mesh in _meshes(bound.original))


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
        return joined(_placed(document), name)

"""Writing OBJ. A mesh that came from an OBJ keeps that file's text, with new `v` lines."""

import re
from typing import BinaryIO

import numpy as np

from dpfm_core.formats.mesh import RawMesh
from dpfm_core.formats.meshes.mtl import with_libraries_copied, write_library
from dpfm_core.formats.meshes.obj import ObjOriginal
from dpfm_core.formats.parsing.rows import write_polygons, write_rows

_POSITION = re.compile(rb"(?im)^[^\S\n]*v(?:[^\S\n]+[^\s#]+){3}")
_STALE_LINE = re.compile(rb"(?im)^[ \t]*(?:vn[ \t]|#[^\n]*SPACE=(?:RAS|LPS))[^\n]*\n?")
_FACE = re.compile(rb"(?im)^[ \t]*f[ \t][^\n#]*")
_NORMAL_INDEX = re.compile(rb"//\S*|(/[^\s/]+)/\S*")


def _moved_text(original: ObjOriginal, mesh: RawMesh, name: str) -> bytes | None:
    """None if comments hide a vertex from the pattern."""
    rows = iter(mesh.vertices.tolist())
    text, count = _POSITION.subn(lambda _: b"v %r %r %r" % (*next(rows, [0] * 3),), original.text)
    if count != len(mesh.vertices):
        return None
    text = _STALE_LINE.sub(b"", text)
    if b"/" in text:  # this step takes most of the time
        text = _FACE.sub(lambda face: _NORMAL_INDEX.sub(rb"\1", face[0]), text)
    text = _FACE.sub(_turned_over, text) if mesh.turned else text
    return with_libraries_copied(text, original.name, name)


def _turned_over(face: re.Match[bytes]) -> bytes:
    words = face[0].split()
    return b" ".join([*words[:2], *words[:1:-1]]) + face[0][len(face[0].rstrip()) :]


def write_obj_mesh(stream: BinaryIO, mesh: RawMesh, name: str) -> None:
    if mesh.note:
        stream.write(f"# {mesh.note}\n".encode())
    original = mesh.original
    if isinstance(original, ObjOriginal) and (text := _moved_text(original, mesh, name)):
        stream.write(text)
        return
    materials, names = mesh.load_materials(), list[str]()
    if materials.listed:
        library, names = write_library(materials.listed, name)
        stream.write(f"mtllib {library}\n".encode())
    if (colours := mesh.attributes.get("colours")) is None:
        write_rows(stream, "v %r %r %r\n", mesh.vertices)
    else:
        write_rows(stream, "v %r %r %r %.6f %.6f %.6f\n", np.hstack([mesh.vertices, colours / 255]))
    corners, corner = mesh.corners[:, None] + 1, " %d"
    if (uv := mesh.attributes.get("uv")) is not None:
        uv_indices = mesh.corners
        if (corner_uv := mesh.seamed_uv()) is not None:
            uv, uv_indices = np.unique(corner_uv, axis=0, return_inverse=True)
        write_rows(stream, "vt %r %r\n", uv)
        corners, corner = np.column_stack([corners, uv_indices.ravel() + 1]), " %d/%d"
    starts = np.r_[0, np.cumsum(mesh.sizes)]
    for material, faces in materials.runs():
        if material >= 0 or faces.start:
            stream.write(f"usemtl {[*names, 'default'][material]}\n".encode(errors="replace"))
        stretch = corners[starts[faces.start] : starts[faces.stop]]
        write_polygons(stream, lambda size: "f" + corner * size + "\n", stretch, mesh.sizes[faces])

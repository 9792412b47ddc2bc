"""Wavefront OBJ. The vertices are the `v` lines; normals and UV seams never split them."""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.contents import MATERIALS, OBJ_GROUPS, OBJ_LINES, OBJ_MAPS, TEXTURES
from dpfm_core.formats.mesh import RawMesh, as_colours, first_corner_uv
from dpfm_core.formats.meshes.materials import Material, Materials, untiled
from dpfm_core.formats.meshes.mtl import picture_keywords, read_materials
from dpfm_core.formats.meshes.tiles import face_squares
from dpfm_core.formats.parsing.rows import Rows, keyword_rows
from dpfm_core.formats.parsing.text import line_at, numeric_text, quoted, without_comments

_CONTINUED = re.compile(rb"\\[ \t]*\n(?:[^\n]*\\[ \t]*\n)*[^\n]*")
_CONTINUATION = re.compile(rb"\\[ \t]*\n(?=[ \t]*[-+.\d\\])")
# Unknown statements are skipped, but skipping a damaged vertex would renumber all that follow.
_DAMAGED_LINE = re.compile(rb"\n[ \t]*+(?:[^a-zA-Z\n]|[vVfF][^a-zA-Z\s])[^\n]*")
_USE_MATERIAL = re.compile(rb"(?im)^[ \t]*usemtl[ \t]+([^\n]*)")
_NAMING = re.compile(rb"(?im)^[ \t]*(o|g|l|usemtl)[ \t]+([^\n]*)")


@dataclass(frozen=True)
class ObjOriginal:
    text: bytes
    name: str


def _on_one_line(statement: re.Match[bytes]) -> bytes:
    joined, count = _CONTINUATION.subn(b" ", statement[0])
    return joined + b"\n" * count  # later lines keep their numbers


def _zero_based(faces: Rows, listed: Rows, what: str, optional: bool = False) -> np.ndarray:
    """Negative indices count back from the face's own line. An `optional` 0 becomes -1."""
    written = faces.values
    indices = written - 1
    if (relative := written < 0).any():
        above = np.repeat(np.searchsorted(listed.lines, faces.lines), faces.widths)
        indices[relative] += above[relative] + 1
    bad = ((indices < 0) | (indices >= len(listed))) & ~(optional & (written == 0))
    bad |= indices != np.rint(indices)
    if bad.any():
        line = np.repeat(faces.lines, faces.widths)[bad.argmax()]
        raise DpfmError(
            f"{faces.name}: line {line}: {what} index {written[bad.argmax()]:.15g} is out of "
            f"range; the file has {len(listed):,}, counted from 1"
        )
    return indices.astype(np.int64)


def _add_uv(text: bytes, mesh: RawMesh, name: str) -> None:
    listed = keyword_rows(text, b"vt", name)
    if len(listed) == 0 or listed.widths.min() < 2:
        return
    uv, count = listed.columns(0, 2), len(mesh.vertices)
    indices = _zero_based(keyword_rows(text, b"f", name, part=1), listed, "UV", optional=True)
    if len(uv) == count and np.array_equal(indices, mesh.corners):
        mesh.attributes["uv"] = uv  # also right for vertices that no face uses
    elif len(indices) == len(mesh.corners) and (given := indices >= 0).any():
        by_vertex = first_corner_uv(count, mesh.corners[given], uv[indices[given]])
        mesh.attributes["uv"] = by_vertex
        mesh.corner_uv = np.where(given[:, None], uv[indices], by_vertex[mesh.corners])


def _materials(text: bytes, mesh: RawMesh, face_lines: np.ndarray, name: str) -> Materials:
    """From text with its comments, since names such as `Material #2` are common."""
    uses = [*_USE_MATERIAL.finditer(text)]
    names = [use[1].strip().decode(errors="replace") for use in uses]
    positions = {each: at for at, each in enumerate(dict.fromkeys(names))}
    line_ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
    use_lines = np.searchsorted(line_ends, [use.start() for use in uses]) + 1
    of_uses = np.array([-1, *map(positions.get, names)])
    known = read_materials(text, name) if uses else {}
    listed = [known.get(each, Material(each)) for each in positions]
    materials = Materials(listed, of_uses[np.searchsorted(use_lines, face_lines)])
    if not any(each.tiles for each in listed) or "uv" not in mesh.attributes:
        return materials
    uv = mesh.attributes["uv"][mesh.corners] if mesh.corner_uv is None else mesh.corner_uv
    return untiled(materials, face_squares(uv, mesh.sizes))


def _extras(text: bytes, name: str) -> set[str]:
    named: dict[bytes, set[bytes]] = {key: set() for key in (b"o", b"g", b"l", b"usemtl")}
    for keyword, words in _NAMING.findall(text):
        named[keyword.lower()].add(words.strip())
    maps = picture_keywords(text, name)
    held = {  # one material or group says nothing, and exporters always write one
        MATERIALS: len(named[b"usemtl"]) > 1,
        TEXTURES: b"map_kd" in maps,
        OBJ_MAPS: bool(maps - {b"map_kd"}),
        OBJ_GROUPS: max(len(named[b"o"]), len(named[b"g"] - {b"default"})) > 1,
        OBJ_LINES: bool(named[b"l"]),
    }
    return set(filter(held.get, held))


def _joined(text: bytes) -> bytes:
    return _CONTINUED.sub(_on_one_line, text) if b"\\" in text else text


def read_obj(data: bytes, name: str, attributes: bool) -> RawMesh:
    with_comments = numeric_text(data, name)
    text = _joined(without_comments(with_comments))
    if damaged := _DAMAGED_LINE.search(b"\n" + text):
        line, start = line_at(text, damaged.start()), quoted(damaged[0].strip())
        raise DpfmError(f"{name}: line {line}: {start} is not an OBJ statement")
    points = keyword_rows(text, b"v", name)
    points.refuse(points.widths < 3, "a vertex needs 3 coordinates, not {width}")
    faces = keyword_rows(text, b"f", name, part=0)
    faces.refuse(faces.widths < 3, "a face needs at least 3 corners, not {width}")
    mesh = RawMesh(points.columns(0, 3), _zero_based(faces, points, "vertex"), faces.widths)
    if attributes:
        if (points.widths >= 6).all():
            mesh.attributes["colours"] = as_colours(points.columns(3, 3))
        _add_uv(text, mesh, name)
        mesh.materials = partial(_materials, with_comments, mesh, faces.lines, name)
        mesh.extras = _extras(with_comments, name)
        mesh.original = ObjOriginal(_joined(with_comments), name)
    if len(faces) == 0:
        normals = keyword_rows(text, b"vn", name)
        if len(normals) == len(points) and (normals.widths == 3).all():
            mesh.normals = normals.columns(0, 3)
    return mesh

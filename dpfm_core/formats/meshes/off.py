"""OFF and its variants with normals (N), colours (C) and texture coordinates (ST)."""

import re
import struct
from typing import BinaryIO

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RAS_NOTE, RawMesh, as_colours, cut_short
from dpfm_core.formats.parsing.limits import check_memory
from dpfm_core.formats.parsing.records import Element, RecordField, binary_records, require_end
from dpfm_core.formats.parsing.rows import number_rows, spans, write_polygons, write_rows
from dpfm_core.formats.parsing.text import numeric_text, without_comments

_KEYWORD = re.compile(rb"\s*+(?:(?P<variant>[STCN4]{0,6})OFF)?", re.IGNORECASE)
_BINARY = re.compile(rb"(?P<variant>(?:ST)?(?:C?N?|NC))OFF[ \t]+BINARY[^\n]*\n")
_COUNTS = re.compile(rb"\s*+(\d{1,18})[ \t]+(\d{1,18})(?:[ \t]+(\d{1,18}))?[ \t]*(?:\n|\Z)")


def _are_colours(columns: np.ndarray) -> bool:
    whole = (columns == np.rint(columns)).all()
    return bool(columns.min() >= 0 and columns.max() <= (255 if whole else 1))


def _colour_comes_first(extra: np.ndarray, variant: bytes) -> bool:
    """Geomview writes CNOFF with the normal first; MeshLab writes NCOFF with the colour first."""

    def fit(colours: np.ndarray, normals: np.ndarray) -> tuple[bool, bool]:
        return _are_colours(colours), np.allclose(np.linalg.norm(normals, axis=1), 1, atol=0.01)

    if_first, if_last = fit(extra[:, :-3], extra[:, -3:]), fit(extra[:, 3:], extra[:, :3])
    return if_first > if_last if if_first != if_last else variant.find(b"N") < variant.find(b"C")


def _add_attributes(mesh: RawMesh, table: np.ndarray, variant: bytes) -> RawMesh:
    extra = table[:, 3:].astype(np.float64)
    if b"ST" in variant and extra.shape[1] >= 2:
        extra, mesh.attributes["uv"] = extra[:, :-2], extra[:, -2:]
    if b"N" in variant and extra.shape[1] >= 3:
        if b"C" in variant and extra.shape[1] >= 6 and _colour_comes_first(extra, variant):
            extra, mesh.normals = extra[:, :-3], extra[:, -3:]
        else:
            extra, mesh.normals = extra[:, 3:], extra[:, :3]
    if b"C" in variant and extra.shape[1] >= 3:
        whole = (extra == np.rint(extra)).all()  # then an opacity of 255 tells 1 from white
        mesh.attributes["colours"] = as_colours(extra[:, : 4 if whole else 3])[:, :3]
    return mesh


def _read_binary(data: bytes, header: re.Match[bytes], name: str) -> RawMesh:
    variant, start = header["variant"], header.end() + 12
    if len(data) < start:
        raise DpfmError(f"{name}: the file is cut off in its header")
    vertex_count, face_count, _ = struct.unpack_from(">3I", data, header.end())
    check_memory(vertex_count, face_count, name)
    width = 3 + 3 * (b"N" in variant) + 4 * (b"C" in variant) + 2 * (b"ST" in variant)
    faces_start = start + 4 * width * vertex_count
    if faces_start > len(data):
        raise cut_short(name, f"{vertex_count:,} vertices")
    integer, real = np.dtype(">i4"), np.dtype(">f4")
    table = np.frombuffer(data, real, width * vertex_count, start).reshape(-1, width)
    fields = [RecordField("corners", integer, integer), RecordField("colour", real, integer)]
    faces, end = binary_records(data, faces_start, Element("face", face_count, fields), name)
    require_end(data, end, name)
    mesh = RawMesh(table[:, :3], *faces.lists["corners"])
    return _add_attributes(mesh, table, variant) if vertex_count else mesh


def read_off(data: bytes, name: str, attributes: bool) -> RawMesh:
    if header := _BINARY.match(data):
        return _read_binary(data, header, name)
    text = without_comments(numeric_text(data, name))
    keyword = _KEYWORD.match(text)
    if not keyword or not (counts := _COUNTS.match(text, keyword.end())):
        raise DpfmError(f"{name}: does not start with OFF and the numbers of vertices and faces")
    variant = keyword["variant"] or b""
    if b"4" in variant or keyword[0].endswith(b"nOFF"):
        raise DpfmError(f"{name}: only three-dimensional OFF files are read, not 4OFF or nOFF")
    vertex_count, face_count, edge_count = (int(count or 0) for count in counts.groups())
    claim = f"{vertex_count:,} vertices and {face_count:,} faces"
    if vertex_count + face_count > text.count(b"\n"):
        raise cut_short(name, claim)
    check_memory(vertex_count, face_count, name)
    if vertex_count == 0:
        return RawMesh(np.empty((0, 3)))

    rows = number_rows(text, name, counts.end())
    if len(rows) < vertex_count + face_count:
        raise cut_short(name, claim)
    points, faces = rows[:vertex_count], rows[vertex_count : vertex_count + face_count]
    rest = rows[vertex_count + face_count :]
    if len(rest) != edge_count or (rest.widths != 2).any():
        rest.refuse(rest.widths > 0, f"there are more lines than the header's {claim}")
    points.refuse(points.widths < 3, "a vertex needs 3 coordinates, not {width}")
    table = points.table()
    sizes = rows.values[faces.starts]
    faces.refuse(
        (sizes < 1) | (sizes >= faces.widths) | (sizes != np.rint(sizes)),
        "a face must be its number of corners, then that many vertex indices",
    )
    sizes = sizes.astype(np.int64)
    corners = rows.values[spans(faces.starts + 1, sizes)]
    mesh = RawMesh(table[:, :3].copy(), corners, sizes, face_lines=faces.lines)
    if attributes and face_count and (faces.widths >= sizes + 4).all():
        channels = (faces.starts + sizes + 1)[:, None] + np.arange(3)
        mesh.face_colours = as_colours(rows.values[channels])
    return _add_attributes(mesh, table, variant.upper())


def write_off_mesh(stream: BinaryIO, mesh: RawMesh, name: str) -> None:
    """Without UVs: Open3D reads an STOFF file as empty."""
    variant, template, columns = "", "%r %r %r", [mesh.vertices]
    if "colours" in mesh.attributes:
        variant, template = "C", template + " %d %d %d 255"
        columns.append(mesh.attributes["colours"])
    # Many short readers of OFF know no comments, so only axes that are not the default are stated.
    note = f"# {mesh.note}\n" if mesh.note == RAS_NOTE else ""
    stream.write(f"{variant}OFF\n{note}{len(mesh.vertices)} {len(mesh.sizes)} 0\n".encode())
    write_rows(stream, template + "\n", np.hstack(columns))
    values, more = mesh.corners, 0
    if mesh.face_colours is not None:
        more = 3
        values = np.insert(
            values, np.repeat(np.cumsum(mesh.sizes), more), mesh.face_colours.ravel()
        )
    write_polygons(stream, lambda n: f"{n - more}{' %d' * n}\n", values, mesh.sizes + more)

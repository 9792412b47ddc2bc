"""OFF and its variants with normals (N), colours (C) and texture coordinates (ST)."""

import re
import struct

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RawMesh, as_colours, check_counts, cut_short
from dpfm_core.formats.records import Element, Field, binary_records, require_end
from dpfm_core.formats.rows import number_rows, spans
from dpfm_core.formats.text import numeric_text, without_comments

_KEYWORD = re.compile(rb"\s*+(?:(?P<variant>[STCN4]{0,6})OFF)?", re.IGNORECASE)
_BINARY = re.compile(rb"(?P<variant>(?:ST)?C?N?)OFF[ \t]+BINARY[^\n]*\n")
_COUNTS = re.compile(rb"\s*+(\d{1,18})[ \t]+(\d{1,18})(?:[ \t]+(\d{1,18}))?[ \t]*(?:\n|\Z)")


def _attributes(table: np.ndarray, variant: bytes) -> dict[str, np.ndarray]:
    found = {}
    extra = table[:, 6 if b"N" in variant else 3 :]
    if b"ST" in variant and extra.shape[1] >= 2:
        extra, found["uv"] = extra[:, :-2], extra[:, -2:].astype(np.float64)
    if b"C" in variant and extra.shape[1] >= 3:
        found["colours"] = as_colours(extra[:, :3])
    return found


def _read_binary(data: bytes, header: re.Match[bytes], name: str) -> RawMesh:
    variant, start = header["variant"], header.end() + 12
    if len(data) < start:
        raise DpfmError(f"{name}: the file is cut off in its header")
    vertex_count, face_count, _ = struct.unpack_from(">3I", data, header.end())
    check_counts(vertex_count, face_count, name)
    width = 3 + 3 * (b"N" in variant) + 4 * (b"C" in variant) + 2 * (b"ST" in variant)
    faces_start = start + 4 * width * vertex_count
    if faces_start > len(data):
        raise cut_short(name, f"{vertex_count:,} vertices")
    integer, real = np.dtype(">i4"), np.dtype(">f4")
    table = np.frombuffer(data, real, width * vertex_count, start).reshape(-1, width)
    fields = [Field("corners", integer, integer), Field("colour", real, integer)]
    faces, end = binary_records(data, faces_start, Element("face", face_count, fields), name)
    require_end(data, end, name)
    return RawMesh(table[:, :3], *faces.lists["corners"], _attributes(table, variant))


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
    check_counts(vertex_count, face_count, name)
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
    found = _attributes(table, variant.upper()) if attributes else {}
    return RawMesh(table[:, :3].copy(), corners, sizes, found, faces.lines)

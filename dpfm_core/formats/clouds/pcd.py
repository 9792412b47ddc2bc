"""PCL's point clouds, through pypcd4. An organised cloud keeps a row for every pixel."""

import io
import re
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RawMesh, cut_short, scalar_name, take_columns
from dpfm_core.formats.parsing.archives import check_expansion
from dpfm_core.formats.parsing.libraries import library_errors
from dpfm_core.formats.parsing.limits import check_memory
from dpfm_core.formats.parsing.rows import number_rows
from dpfm_core.formats.parsing.text import numeric_text, without_comments

_MAX_HEADER_BYTES = 2**16
_MAX_VALUES_A_POINT = 2**12  # PCL's longest descriptor has 1,980
_BINARY = re.compile(rb"(?im)^[ \t]*DATA[ \t]+binary\w*[ \t]*\r?\n")
_TEXT = re.compile(rb"(?im)^[ \t]*DATA[ \t]+ascii[ \t]*$")
_LZF_RATIO = 88  # its longest copy: 264 bytes from 3


def _metadata(header: bytes, name: str) -> Any:
    """Versions before 0.7 leave out lines that pypcd4 needs."""
    from pypcd4 import MetaData

    rows = [
        line.split() for line in without_comments(header).decode("ascii", "replace").split("\n")
    ]
    words = {row[0].upper(): row[1:] for row in rows if len(row) > 1}
    if not {"FIELDS", "SIZE", "TYPE"} <= set(words) or not {"POINTS", "WIDTH"} & set(words):
        raise DpfmError(f"{name}: its header lacks FIELDS, SIZE, TYPE or POINTS")
    pixels = int(words.get("WIDTH", words.get("POINTS", []))[0]) * int(words.get("HEIGHT", "1")[0])
    defaults = {
        "COUNT": ["1"] * len(words["FIELDS"]),
        "POINTS": [f"{pixels}"],
        "WIDTH": [f"{pixels}"],
    }
    words = defaults | words | {"VERSION": ["0.7"], "DATA": [words["DATA"][0].lower()]}
    meta = MetaData.parse_header([" ".join([key, *row]) for key, row in words.items()])
    check_memory(meta.points, 0, name)
    if len({*map(len, (meta.fields, meta.size, meta.type, meta.count))}) > 1:
        raise DpfmError(f"{name}: its FIELDS, SIZE, TYPE and COUNT differ in length")
    if sum(meta.count) > _MAX_VALUES_A_POINT:
        raise DpfmError(f"{name}: has over {_MAX_VALUES_A_POINT:,} values for each point")
    if pixels not in (0, meta.points):
        raise DpfmError(f"{name}: claims {meta.points:,} points, but WIDTH x HEIGHT is {pixels:,}")
    return meta


def _binary_columns(meta: Any, body: bytes, name: str) -> dict[str, np.ndarray]:
    from pypcd4 import PointCloud

    size = room = meta.points * meta.build_dtype().itemsize
    if meta.data.value != "binary":
        check_expansion(size, len(body), name)
        packed, room = (int.from_bytes(body[at : at + 4], "little") for at in (0, 4))
        if room != size or size > _LZF_RATIO * packed:
            raise cut_short(name, f"{meta.points:,} points")
        room = 8 + packed
    if room > len(body):
        raise cut_short(name, f"{meta.points:,} points")
    stream: Any = io.BytesIO(meta.compose_header().encode() + body)
    cloud = PointCloud.from_fileobj(stream).pc_data
    return {key: cloud[key] for key in meta.fields if key in (cloud.dtype.names or ())}


def _text_columns(meta: Any, text: bytes, start: int, name: str) -> dict[str, np.ndarray]:
    rows, keys = number_rows(text, name, start), meta.build_dtype().names
    if len(rows) != meta.points:
        raise DpfmError(f"{name}: claims {meta.points:,} points, but has {len(rows):,}")
    rows.refuse(rows.widths != len(keys), f"has {{width}} values, not the header's {len(keys)}")
    return {key: rows.table()[:, at] for at, key in enumerate(keys) if key in meta.fields}


def _colours(packed: np.ndarray) -> np.ndarray:
    """Three bytes in one number. In text, that is either an integer or the float of its bits."""
    if packed.dtype == np.float64:
        is_whole = (packed == np.rint(packed)).all() and (np.abs(packed) < 2**32).all()
        packed = packed.astype(np.int64).astype("<u4") if is_whole else packed.astype("<f4")
    bits = np.ascontiguousarray(packed if packed.itemsize == 4 else packed.astype("<u4"))
    return bits.view(np.uint8).reshape(-1, 4)[:, 2::-1].copy()


def read_pcd(data: bytes, name: str, attributes: bool) -> RawMesh:
    if not (end := (binary := _BINARY.search(data, 0, _MAX_HEADER_BYTES))):
        data = without_comments(numeric_text(data, name))
        if not (end := _TEXT.search(data, 0, _MAX_HEADER_BYTES)):
            raise DpfmError(f"{name}: is not a PCD file, or is cut off: it has no DATA line")
    with library_errors("a PCD file", name):
        meta = _metadata(data[: end.end()], name)
        if meta.points == 0:
            return RawMesh(np.empty((0, 3)))
        if binary:
            columns = _binary_columns(meta, data[end.end() :], name)
        else:
            columns = _text_columns(meta, data, end.end(), name)
    if (vertices := take_columns(columns, ("x", "y", "z"))) is None:
        raise DpfmError(f"{name}: its FIELDS lack one of x, y and z")
    mesh = RawMesh(vertices, normals=take_columns(columns, ("normal_x", "normal_y", "normal_z")))
    for key, values in columns.items() if attributes else ():
        if key in ("rgb", "rgba"):
            mesh.attributes["colours"] = _colours(values)
        elif not key.startswith("#"):  # pypcd4's name for padding
            mesh.attributes[scalar_name(key)] = values
    return mesh

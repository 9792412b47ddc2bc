"""Writing shapes. Coordinates read back exactly, and every file appears whole or not at all."""

import re
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import as_colours
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.files import PathLike, atomic_file

_ROWS_AT_ONCE = 50_000
_PLY_TYPES = {"u1": "uchar", "<i4": "int", "<f4": "float", "<f8": "double"}


def write_rows(stream: BinaryIO, template: str, table: np.ndarray) -> None:
    for start in range(0, len(table), _ROWS_AT_ONCE):
        block = table[start : start + _ROWS_AT_ONCE]
        stream.write((template * len(block) % tuple(block.ravel().tolist())).encode())


def _sized(values: np.ndarray, shape: tuple[int, ...], what: str, path: PathLike) -> np.ndarray:
    array = np.asarray(values)
    if array.shape != shape or array.dtype.kind not in "biuf":
        raise DpfmError(
            f"{path}: {what} must be numbers of shape {shape}, not {array.dtype} {array.shape}"
        )
    return array


def write_off(path: PathLike, shape: Shape) -> None:
    with atomic_file(path) as stream:
        stream.write(f"OFF\n{len(shape.vertices)} {len(shape.faces)} 0\n".encode())
        write_rows(stream, "%r %r %r\n", shape.vertices)
        write_rows(stream, "3 %d %d %d\n", shape.faces)


def write_obj(path: PathLike, shape: Shape, uv: np.ndarray | None = None) -> None:
    """`uv` is (n, 2), one for each vertex."""
    with atomic_file(path) as stream:
        write_rows(stream, "v %r %r %r\n", shape.vertices)
        if uv is None:
            write_rows(stream, "f %d %d %d\n", shape.faces + 1)
        else:
            uv = _sized(uv, (len(shape.vertices), 2), "uv", path)
            write_rows(stream, "vt %r %r\n", uv.astype(np.float64))
            write_rows(stream, "f %d/%d %d/%d %d/%d\n", np.repeat(shape.faces + 1, 2, axis=1))


def _stored_kind(values: np.ndarray) -> str:
    if values.dtype.kind == "f":
        return "<f4" if values.dtype.itemsize <= 4 else "<f8"
    return "<i4" if (values.astype(np.int32) == values).all() else "<f8"


def write_ply(
    path: PathLike,
    shape: Shape,
    colours: np.ndarray | None = None,
    properties: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Binary PLY. `colours` is (n, 3) uint8, or floats up to 1; each property is (n,)."""
    count = len(shape.vertices)
    columns = {axis: ("<f8", shape.vertices[:, i]) for i, axis in enumerate("xyz")}
    if colours is not None:
        channels = as_colours(_sized(colours, (count, 3), "colours", path)).T
        columns |= {key: ("u1", channels[i]) for i, key in enumerate(("red", "green", "blue"))}
    for key, values in (properties or {}).items():
        if key in columns or not re.fullmatch(r"[!-~]+", key):
            raise DpfmError(f"{path}: property name {key!r} is taken, or is not one ASCII word")
        values = _sized(values, (count,), f"property {key}", path)
        columns[key] = _stored_kind(values), values

    vertices = np.empty(count, [(key, kind) for key, (kind, _) in columns.items()])
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {count}"]
    for key, (kind, values) in columns.items():
        vertices[key] = values
        header.append(f"property {_PLY_TYPES[kind]} {key}")
    faces = np.empty(len(shape.faces), [("size", "u1"), ("corners", "<i4", 3)])
    faces["size"], faces["corners"] = 3, shape.faces
    if len(faces):
        header += [f"element face {len(faces)}", "property list uchar int vertex_indices"]
    with atomic_file(path) as stream:
        stream.write("\n".join([*header, "end_header\n"]).encode())
        stream.write(vertices.tobytes())
        stream.write(faces.tobytes())

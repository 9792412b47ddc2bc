"""MATLAB files through SciPy: TOSCA's `surface.X`, SHREC's `M.VERT`, and their like."""

import io
import math
import struct
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays.named_arrays import Arrays, holds_shape, named_mesh
from dpfm_core.formats.mesh import RawMesh
from dpfm_core.formats.parsing.archives import inflate
from dpfm_core.formats.parsing.libraries import library_errors
from dpfm_core.formats.parsing.text import quoted

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 4, 5, 15
_COMPLEX_FLAG = 0x800


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data) >= 8:
        kind, size = struct.unpack_from(order + "2I", data)
        if kind >> 16:  # up to four bytes share the tag
            yield kind & 0xFFFF, data[4:8][: kind >> 16]
            size = 0
        elif size > len(data) - 8:
            raise ValueError("it is cut off")
        else:
            yield kind, data[8 : 8 + size]
        data = data[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]


def _check_matrix(data: memoryview, order: str) -> None:
    """SciPy trusts a file's type codes and sizes, and crashes the process if they are wrong."""
    if not (parts := list(_elements(data, order))):
        return
    (flags,) = struct.unpack_from(order + "I", parts[0][1])
    kind, are_plain = flags & 0xFF, [code in _PLAIN_TYPES for code, _ in parts]
    if kind <= _LAST_NUMERIC:
        items = math.prod(np.frombuffer(parts[1][1], order + "u4").tolist())
        if kind != _SPARSE and items > len(data):
            raise ValueError("an array is larger than its data")
        leading = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6}.get(kind, 4)
        leading += kind > _CHAR and bool(flags & _COMPLEX_FLAG)
        if are_plain[:leading] != [True] * leading or len(parts[0][1]) != 8:
            raise ValueError("an array lacks one of its parts")
    for (code, part), is_plain in zip(parts, are_plain, strict=True):
        if code == _MATRIX:
            _check_matrix(part, order)
        elif not is_plain:
            raise ValueError(f"unknown type {code}")


def _checked_and_inflated(data: bytes, name: str) -> bytes:
    order, variables = "<" if data[126:128] == b"IM" else ">", [data[:_HEADER_BYTES]]
    size = 0
    for kind, element in _elements(memoryview(data)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            inflated = inflate(bytes(element), name, whole=len(data), before=size)
            kind, element = next(_elements(memoryview(inflated), order))
        _check_matrix(element, order)
        variables += [struct.pack(order + "2I", kind, len(element)), bytes(element)]
        size += len(element)
    return b"".join(variables)


def _arrays(variables: dict[str, Any]) -> Arrays:
    return {
        key: partial(np.asarray, value)
        for key, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
    }


def _structs(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Arrays]]:
    """Every struct that holds a shape, at any depth."""
    for key, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.hasobject:
            for item in value.ravel():  # a struct's record, or a cell's content
                fields = (
                    {f: item[f] for f in value.dtype.names} if value.dtype.names else {"": item}
                )
                if holds_shape(arrays := _arrays(fields)):
                    yield prefix + key, arrays
                else:
                    yield from _structs(fields, prefix + key + ".")


def read_mat(data: bytes, name: str, attributes: bool) -> RawMesh:
    from scipy.io import loadmat

    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise DpfmError(f"{name}: is in MATLAB's HDF5 format; save it again with save(..., '-v7')")
    if data[126:128] not in (b"IM", b"MI") or 0 in data[:4]:
        raise DpfmError(f"{name}: is not a MATLAB file of version 5 to 7; save it with '-v7'")
    with library_errors("a MATLAB file", name):
        variables = loadmat(io.BytesIO(_checked_and_inflated(data, name)))
        top, shapes = _arrays(variables), list(_structs(variables))
    if len(shapes) > 1 and not holds_shape(top):
        listed = ", ".join(quoted(key) for key, _ in shapes[:3])
        raise DpfmError(f"{name}: holds {len(shapes)} shapes ({listed}); save each in its own file")
    return named_mesh(shapes[0][1] if len(shapes) == 1 else top, name, base=1)

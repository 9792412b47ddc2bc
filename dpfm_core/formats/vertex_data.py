"""The user's own values at a shape's vertices, such as colours or an image model's features."""

import glob
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dpfm_core.config import DATA_NAME
from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays.objects import vertex_columns
from dpfm_core.formats.mesh import as_colours
from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.formats.shapes import own_file, read_vertex_attributes, unpacked_name
from dpfm_core.geometry.shape import Shape

COLOURS = "colours"


def data_file(path: Path, name: str) -> Path:
    """`scan.dino.npy` for `scan.ply`."""
    return path.with_name(f"{unpacked_name(path).stem}.{name}.npy")


def vertex_data_of(shape: Shape, widths: Mapping[str, int]) -> dict[str, np.ndarray]:
    """(n, width) float32 for each name: given with the shape, else beside its file, else in it."""
    return {
        name: _checked(shape, name, width, *_found(shape, name)) for name, width in widths.items()
    }


def with_vertex_data(shape: Shape, widths: Mapping[str, int]) -> Shape:
    """The shape holding that data, so that no file is read for it again."""
    if not widths:
        return shape
    return replace(shape, vertex_data={**shape.vertex_data, **vertex_data_of(shape, widths)})


def available_vertex_data(shape: Shape) -> dict[str, np.ndarray]:
    """What was given with the shape, its colours, and each array beside it that fits it."""
    names = set(shape.vertex_data)
    if shape.path is not None:
        pattern = f"{glob.escape(unpacked_name(shape.path).stem)}.*.npy"
        names |= {COLOURS, *(file.name.split(".")[-2] for file in shape.path.parent.glob(pattern))}
    found = {}
    for name in sorted(each for each in names if re.fullmatch(DATA_NAME, each)):
        with suppress(DpfmError):
            values, where = _found(shape, name)
            columns = vertex_columns(values, len(shape.vertices), name, where)
            # Before any cut, since a dark part alone would not show the colours' range.
            found[name] = as_colours(columns) if name == COLOURS else columns
    return found


def _found(shape: Shape, name: str) -> tuple[object, str]:
    """The values as they are, and where they came from."""
    from dpfm_core.formats.arrays.npy import parse_npy  # most models read no such data

    if name in shape.vertex_data:
        return shape.vertex_data[name], shape.name
    advice = f"give it as Shape(vertices, faces, vertex_data={{{name!r}: array}})"
    if shape.path is not None:
        if (beside := data_file(shape.path, name)).is_file():
            return parse_npy(read_bytes(beside), str(beside)), str(beside)
        if name in (attributes := read_vertex_attributes(shape.path)):
            return attributes[name], shape.name
        advice = f"the file has none, and there is no {beside.name} beside it"
    elif shape.content:
        with own_file(shape):
            if name in (attributes := read_vertex_attributes(shape.name)):
                return attributes[name], shape.name
    raise DpfmError(f"{shape.name}: the model needs `{name}` for each vertex; {advice}")


def _checked(shape: Shape, name: str, width: int, values: object, where: str) -> np.ndarray:
    columns = vertex_columns(values, len(shape.vertices), name, where)
    if columns.shape[1] != width:
        raise DpfmError(
            f"{where}: `{name}` has {columns.shape[1]:,} values for each vertex, "
            f"but the model needs {width:,}"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        single = columns.astype(np.float32, copy=False)
    # A vertex with no position is set aside, whatever its values.
    bad = ~np.isfinite(single).all(axis=1) & np.isfinite(shape.vertices).all(axis=1)
    if bad.any():
        raise DpfmError(f"{where}: `{name}` is not finite at vertex {bad.argmax()}; fill it in")
    return as_colours(columns) / np.float32(255) if name == COLOURS else single

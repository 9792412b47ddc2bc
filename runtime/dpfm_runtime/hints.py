"""Known pairs of points, read and checked."""

import os
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays.objects import without_torch
from dpfm_core.geometry.shape import Shape


def shape_stamp(shape: Shape) -> str:
    """How a file of hints names a shape. It holds nothing that would part a spreadsheet's cells."""
    name = re.sub(r"[^\w .+()-]", "_", Path(shape.name).name)
    checksum = zlib.crc32(np.ascontiguousarray(shape.vertices, "<f4").data)
    return f"{name} [{len(shape.vertices)} vertices {checksum:08x}]"


def as_hints(hints: Any, source: Shape, target: Shape) -> np.ndarray | None:
    """(h, 2) checked pairs of vertices from a file or a sequence, or None if there are none."""
    name = "hints"
    if hints is None:
        return None
    if isinstance(hints, str | os.PathLike):
        from dpfm_runtime.hints_file import read_hints

        name, hints = str(hints), read_hints(hints, source, target)
    try:
        pairs = np.array(list(hints.items()) if isinstance(hints, dict) else without_torch(hints))
    except ValueError:
        pairs = np.array(None)
    if not pairs.size:
        return None
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise DpfmError(f"{name}: expected pairs of whole numbers: (source vertex, target vertex)")
    for vertices, shape in zip(pairs.T, (source, target), strict=True):
        count = len(shape.vertices)
        if len(wrong := vertices[(vertices < 0) | (vertices >= count)]):
            raise DpfmError(
                f"{name}: {wrong[0]} is not a vertex of {shape.name}, which has 0 to {count - 1}"
            )
        if len(wrong := vertices[~np.isfinite(shape.vertices[vertices]).all(axis=1)]):
            raise DpfmError(f"{name}: vertex {wrong[0]} of {shape.name} has no position")
    pairs = np.unique(pairs.astype(np.int64), axis=0)
    if len(twice := pairs[1:, 0][np.diff(pairs[:, 0]) == 0]):
        raise DpfmError(
            f"{name}: vertex {twice[0]} of {source.name} is given two different matches"
        )
    return pairs

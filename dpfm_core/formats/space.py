"""Anatomical axes. 3D Slicer takes a shape file to be LPS unless its header says `SPACE=RAS`."""

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.builtin import Volume
from dpfm_core.formats.mesh import LPS_NOTE, RAS_NOTE
from dpfm_core.formats.shapes import own_file, parse_shape, shape_bytes
from dpfm_core.geometry.shape import Shape
from dpfm_core.storage.streams import is_file

RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])  # and back
_HEADER_BYTES = 4096


def space_note(shape: Shape) -> str:
    """For the header of a file in `shape`'s coordinates."""
    return RAS_NOTE if is_ras(shape) else LPS_NOTE


def is_ras(shape: Shape) -> bool:
    """Whether the file that `shape` was read from says that it is in RAS."""
    with own_file(shape):
        return is_file(shape.name) and _says_ras(shape.name)


def _says_ras(path: str) -> bool:
    try:
        data, name, found = shape_bytes(path)
        if isinstance(found, Volume):
            return found.is_ras(data, name)
        header = data[:_HEADER_BYTES]
        if b'"SPACE"' in header:  # VTK's XML keeps the value in an array
            return parse_shape(data, name, found, attributes=False).note == RAS_NOTE
    except DpfmError:
        return False
    return RAS_NOTE.encode() in header

"""Anatomical axes. 3D Slicer takes a shape file to be LPS unless its header says `SPACE=RAS`."""

import os
import re
from pathlib import Path

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.text import read_bytes
from dpfm_core.geometry.shape import Shape

RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])  # and back
RAS_NOTE = "SPACE=RAS"
_HEADER_BYTES = 4096


def stated_space(data: bytes) -> str | None:
    stated = re.search(rb"SPACE=(RAS|LPS)", data[:_HEADER_BYTES])
    return stated[1].decode() if stated else None


def is_ras(shape: Shape) -> bool:
    """Whether the file that `shape` was read from says that it is in RAS."""
    if not os.path.isfile(shape.name):  # noqa: PTH113 (Path's can raise)
        return False
    try:
        return stated_space(read_bytes(Path(shape.name))) == "RAS"
    except DpfmError:
        return False

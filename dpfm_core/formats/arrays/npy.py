"""NumPy's `.npy` and `.npz`. Nothing is ever unpickled."""

import io
import math
from functools import partial

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.arrays.named_arrays import array_cloud, named_mesh
from dpfm_core.formats.mesh import RawMesh, cut_short
from dpfm_core.formats.parsing.archives import open_zip, read_member
from dpfm_core.formats.parsing.libraries import library_errors


def parse_npy(data: bytes, name: str) -> np.ndarray:
    stream, npy = io.BytesIO(data), np.lib.format
    with library_errors("a plain NumPy array", name):
        is_short = npy.read_magic(stream) == (1, 0)
        shape, _, kind = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(
            stream
        )
        if kind.hasobject:
            raise DpfmError(f"{name}: holds pickled objects, which are never loaded; save numbers")
        if math.prod(shape) * max(kind.itemsize, 1) > len(data) - stream.tell():
            raise cut_short(name, f"an array of shape {shape}")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def read_npy(data: bytes, name: str, attributes: bool) -> RawMesh:
    return array_cloud(parse_npy(data, name), name)


def read_npz(data: bytes, name: str, attributes: bool) -> RawMesh:
    archive = open_zip(data, name)
    members = {each.removesuffix(".npy"): each for each in archive.namelist()}
    if {"map", "fmap"} <= set(members):
        raise DpfmError(f"{name}: is a saved match, not a shape; it goes after --match")

    def load(member: str) -> np.ndarray:
        return parse_npy(read_member(archive, member, name), name)

    return named_mesh({key: partial(load, each) for key, each in members.items()}, name, base=0)

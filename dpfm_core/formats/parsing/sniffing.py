"""Telling the format of content that came with no file name."""

import re
import zlib
from contextlib import suppress

_START = 1 << 16
_SIGNS = {
    ".ply": rb"\Aply\s",
    ".glb": rb"\AglTF",
    ".npy": rb"\A\x93NUMPY",
    ".npz": rb"\APK\x03\x04[\s\S]{26}\w+\.npy",
    ".zip": rb"\APK\x03\x04",
    ".las": rb"\ALASF",
    ".e57": rb"\AASTM-E57",
    ".drc": rb"\ADRACO",
    ".mat": rb"\AMATLAB",
    ".nrrd": rb"\ANRRD",
    ".nii": rb"\A[\s\S]{344}n\+1\0",
    ".vtk": rb"\A# vtk |<VTKFile",
    ".dae": rb"<COLLADA",
    ".gltf": rb"\A\s*\{",
    ".stl": rb"\A\s*solid\b",
    ".off": rb"(?m)^[ \t]*(ST)?C?N?OFF",
    ".pcd": rb"(?m)^FIELDS ",
    ".obj": rb"(?m)^[ \t]*v[ \t]+[-+.\d]",
    ".xyz": rb"(?m)^[ \t]*([-+.\deE]+[ \t,;]+){2}[-+.\d]",
}


def sniffed_suffix(data: bytes) -> str | None:
    if len(data) == 84 + 50 * int.from_bytes(data[80:84], "little"):  # its header is any text
        return ".stl"
    start = data[:_START].removeprefix(b"\xef\xbb\xbf")
    with suppress(zlib.error):
        start = zlib.decompressobj(wbits=31).decompress(start, _START)  # gzip
    return next((suffix for suffix, sign in _SIGNS.items() if re.search(sign, start)), None)

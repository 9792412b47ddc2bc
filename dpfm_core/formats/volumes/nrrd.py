"""NRRD, and 3D Slicer's `.seg.nrrd`, through pynrrd. The header says whether the world is RAS."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from dpfm_core.errors import DpfmError
from dpfm_core.formats.mesh import RawMesh
from dpfm_core.formats.parsing.archives import gunzip
from dpfm_core.formats.parsing.libraries import library_errors, optional_library, temporary_copy
from dpfm_core.formats.parsing.text import quoted
from dpfm_core.formats.volumes.labels import Label, check_size, label_surface, one_of

_WHAT = "an NRRD file"
_RAS, _LAS = ("right-anterior-superior", "ras"), ("left-anterior-superior", "las")


def _header(data: bytes, name: str) -> tuple[dict[str, Any], bytes]:
    """And what follows it."""
    nrrd = optional_library("nrrd", "NRRD", name)
    head, *rest = re.split(rb"\r?\n\r?\n", data, maxsplit=1)
    with library_errors(_WHAT, name):  # given bytes, it would drop a name's accents
        return nrrd.read_header(head.decode(errors="replace").split("\n")), b"".join(rest)


def nrrd_is_ras(data: bytes, name: str) -> bool:
    return _header(data, name)[0].get("space", "").lower() in _RAS


def read_nrrd(data: bytes, name: str, attributes: bool, label: Label | None = None) -> RawMesh:
    header, body = _header(data, name)
    if header.keys() & {"data file", "datafile"}:
        raise DpfmError(f"{name}: keeps its voxels in another file; save it as one .nrrd")
    with library_errors(_WHAT, name):
        check_size(header["sizes"], 1, name)
        if (encoding := header["encoding"].lower()) in ("gzip", "gz"):
            header["encoding"], body = "raw", gunzip(body, name, sparse=True)
        elif encoding not in ("raw", "ascii", "text", "txt"):  # its output could not be bounded
            raise DpfmError(f"{name}: has the encoding {quoted(encoding)}; save it with gzip")
        voxels = _voxels(header, body, name)
        directions = _directions(header)
        in_space = np.isfinite(directions).all(axis=1)
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = directions[in_space].T, header.get("space origin", 0)
        if header.get("space", "").lower() in _LAS:
            affine[1] *= -1
        layers = np.moveaxis(voxels, np.flatnonzero(in_space), (0, 1, 2))
        if segments := _segments(header):
            layer, label = segments[_segment_name(segments, label, name)]
            layers = layers.reshape(*layers.shape[:3], -1)[..., layer]
    return label_surface(layers, affine, label, name)


def _voxels(header: dict[str, Any], body: bytes, name: str) -> np.ndarray:
    with temporary_copy(body, ".raw") as path, Path(path).open("rb") as stream:
        return optional_library("nrrd", "NRRD", name).read_data(header, stream)


def _directions(header: dict[str, Any]) -> np.ndarray:
    """(d, 3) the step along each axis; nan for one that is not in space."""
    if "space directions" in header:
        rows = header["space directions"]
        return np.array([[np.nan] * 3 if row is None else row for row in rows], float)
    if header["dimension"] != 3:
        raise ValueError(f"a label volume has three dimensions, not {header['dimension']}")
    return np.diag(np.nan_to_num(header.get("spacings", np.ones(3)), nan=1.0))


def _segments(header: dict[str, Any]) -> dict[str, tuple[int, int]]:
    """3D Slicer's, by name: the layer and the value of each. Old files have a layer for each."""
    found: dict[str, tuple[int, int]] = {}
    for number in (
        int(each[1]) for key in header if (each := re.match(r"Segment(\d+)_Name$", key))
    ):
        own, title = f"Segment{number}_", header[f"Segment{number}_Name"]
        place = int(header.get(own + "Layer", number)), int(header.get(own + "LabelValue", 1))
        found[f"{title} ({number})" if title in found else title] = place
    return found


def _segment_name(segments: dict[str, tuple[int, int]], label: Label | None, name: str) -> str:
    valued = [key for key, (_, value) in segments.items() if str(value) == str(label)]
    if len(valued) == 1 and str(label) not in segments:
        return valued[0]
    return str(one_of([*segments], label, name))

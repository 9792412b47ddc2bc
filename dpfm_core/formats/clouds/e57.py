"""E57, through pye57: every scan, placed by its pose. An invalid point keeps its row."""

from typing import Any

import numpy as np

from dpfm_core.formats.mesh import RawMesh, as_colours, joined, take_columns
from dpfm_core.formats.parsing.archives import check_expansion
from dpfm_core.formats.parsing.libraries import library_errors, optional_library, temporary_copy
from dpfm_core.formats.parsing.limits import check_memory

_POINT_BYTES = 24


def _scan(file: Any, index: int) -> RawMesh:
    header, columns = (
        file.get_header(index),
        file.read_scan_raw(index, ignore_unsupported_fields=True),
    )
    invalid = columns.get("cartesianInvalidState", columns.get("sphericalInvalidState"))
    points = take_columns(columns, ("cartesianx", "cartesiany", "cartesianz"))
    if points is None:
        distance, azimuth, elevation = (
            columns[f"spherical{key}"] for key in ("Range", "Azimuth", "Elevation")
        )
        level = distance * np.cos(elevation)
        points = np.column_stack(
            [level * np.cos(azimuth), level * np.sin(azimuth), distance * np.sin(elevation)]
        )
    if header.has_pose():
        points = file.to_global(points, header.rotation, header.translation)
    if invalid is not None:
        points[invalid != 0] = np.nan
    mesh = RawMesh(points)
    if (colours := take_columns(columns, ("colorred", "colorgreen", "colorblue"))) is not None:
        mesh.attributes["colours"] = as_colours(colours)
    if "intensity" in columns:
        mesh.attributes["intensity"] = columns["intensity"]
    return mesh


def read_e57(data: bytes, name: str, attributes: bool) -> RawMesh:
    pye57 = optional_library("pye57", "E57", name)
    # A copy also because pye57 may delete a file that it fails to open.
    with (
        temporary_copy(data, ".e57") as path,
        library_errors("an E57 file", name),
        pye57.E57(path) as file,
    ):
        counts = [file.get_header(index).point_count for index in range(file.scan_count)]
        check_memory(sum(counts), 0, name)
        check_expansion(_POINT_BYTES * sum(counts), len(data), name)
        return joined([_scan(file, index) for index, count in enumerate(counts) if count], name)

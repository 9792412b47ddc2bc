"""LAS and LAZ, through laspy."""

import io

import numpy as np

from dpfm_core.formats.mesh import RawMesh, as_colours, cut_short
from dpfm_core.formats.parsing.archives import check_expansion
from dpfm_core.formats.parsing.libraries import library_errors, optional_library
from dpfm_core.formats.parsing.limits import check_memory


def read_las(data: bytes, name: str, attributes: bool) -> RawMesh:
    laspy = optional_library("laspy", "LAS", name)
    with library_errors("a LAS file", name), laspy.open(io.BytesIO(data), read_evlrs=False) as file:
        count = file.header.point_count
        check_memory(count, 0, name)
        size = count * file.header.point_format.size
        if file.header.are_points_compressed:
            optional_library("lazrs", "LAZ", name)
            check_expansion(size, len(data), name)
        elif file.header.offset_to_point_data + size > len(data):
            raise cut_short(name, f"{count:,} points")
        points = file.read_points(count)
        mesh = RawMesh(np.column_stack([points.x, points.y, points.z]))
        if attributes:
            mesh.attributes = {
                key: np.array(points[key]) for key in ("intensity", "classification")
            }
            mesh.extras.add("LAS header and other point fields")
            if "red" in points.point_format.dimension_names:
                channels = np.column_stack([points.red, points.green, points.blue])
                mesh.attributes["colours"] = as_colours(channels)
    return mesh

"""A mesh as one GLB file, with its pictures inside."""

import logging
from typing import BinaryIO

import numpy as np

from dpfm_core.formats.mesh import RawMesh, fan_corners, without_absent_faces
from dpfm_core.formats.meshes.gltf.builder import INDEX_DATA, GlbBuilder
from dpfm_core.formats.meshes.gltf.document import Json
from dpfm_core.formats.meshes.gltf.reading import MISSING, SEAM_COPIES, GltfOriginal, flip_v
from dpfm_core.formats.meshes.materials import Materials
from dpfm_core.formats.precision import centre_if_too_far
from dpfm_core.geometry.arrays import unit_normals
from dpfm_core.geometry.mesh.triangles import Mesh

_POINTS = 0
_ROUNDING = 1e-3


def _split_seams(mesh: RawMesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """glTF has one UV a vertex, so a seam needs copies. They go last, and no vertex moves.

    Returns the copies' originals, the corners, and the UVs of vertices and copies.
    """
    uv, corner_uv = mesh.attributes["uv"], mesh.seamed_uv()
    if corner_uv is None:
        return np.empty(0, np.int64), mesh.corners, uv
    other = (corner_uv != uv[mesh.corners]).any(axis=1)
    wanted = np.column_stack([mesh.corners[other], corner_uv[other]])
    copies, which = np.unique(wanted, axis=0, return_inverse=True)
    corners = mesh.corners.copy()
    corners[other] = len(uv) + which.ravel()
    return copies[:, 0].astype(np.int64), corners, np.vstack([uv, copies[:, 1:]])


def _blocks(runs: list[np.ndarray], vertex_count: int) -> list[slice]:
    """The vertices that each run of triangles is given: its own stretch where it has one."""
    lowest = np.minimum.accumulate([run.min() for run in reversed(runs)])[::-1]
    highest = np.maximum.accumulate([run.max() for run in runs])
    is_first = np.r_[True, lowest[1:] > highest[:-1]]
    edges = np.r_[0, lowest[is_first][1:], vertex_count].tolist()
    return [slice(edges[block - 1], edges[block]) for block in np.cumsum(is_first)]


def _positions(vertices: np.ndarray, offset: np.ndarray | None) -> dict[str, np.ndarray]:
    """A vertex without a position lies on another, so that it does not widen the scene."""
    is_absent = ~np.isfinite(vertices).all(axis=1)
    points = np.where(is_absent[:, None], vertices[is_absent.argmin()], vertices)
    flags = {MISSING.format("POSITION"): is_absent} if is_absent.any() else {}
    return {"POSITION": points if offset is None else points - offset, **flags}


def _is_spoilt(values: np.ndarray, single: np.ndarray) -> bool:
    """Whole numbers must stay exact, and others within a small share of their range."""
    given = values[known := np.isfinite(values)].astype(np.float64)
    if len(given) == 0:
        return False
    allowed = _ROUNDING * (np.ptp(given) or abs(given[0])) if values.dtype.kind == "f" else 0
    return bool(np.abs(single[known] - given).max() > allowed)


def _scalars(mesh: RawMesh, name: str) -> dict[str, np.ndarray]:
    columns = {}
    for key, values in mesh.scalars().items():
        with np.errstate(over="ignore"):
            columns[f"_{key.upper()}"] = single = values.astype("<f4")
        if not (is_known := np.isfinite(single)).all():
            columns[MISSING.format(key.upper())] = ~is_known
        if _is_spoilt(values, single):
            logging.getLogger("dpfm").warning(
                "%s: GLB is single precision, which changes the values of %s; a .ply keeps them",
                *(name, key),
            )
    return columns


def _normals(mesh: RawMesh) -> np.ndarray:
    """Smooth, except where a glTF original has a hard edge."""
    points, smooth = np.nan_to_num(mesh.vertices), np.arange(len(mesh.vertices))
    if isinstance(mesh.original, GltfOriginal) and mesh.original.normals is not None:
        kinds = np.column_stack([points, mesh.original.normals])
        smooth = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        points = points[np.unique(smooth, return_index=True)[1]]
    surface = Mesh(points, smooth[mesh.corners[fan_corners(mesh.sizes)]])
    return unit_normals(surface.sum_at_vertices(surface.vector_areas))[smooth]


def write_glb(stream: BinaryIO, mesh: RawMesh, name: str) -> None:
    mesh, offset = without_absent_faces(mesh), centre_if_too_far(mesh.vertices)
    builder, materials, rig = GlbBuilder(), mesh.load_materials(), None
    if mesh.rig is None:
        columns = _positions(mesh.vertices, offset)
    else:  # SciPy is slow to import
        from dpfm_core.formats.meshes.gltf.rig_writing import add_rig, skin_columns, unmorphed
        from dpfm_core.rigging.rig import as_one_skin

        rig = as_one_skin(mesh.rig())
        columns = _positions(unmorphed(rig, mesh.vertices), offset) | skin_columns(rig)
        if len(mesh.sizes):
            columns["NORMAL"] = _normals(mesh)
    morphs = [each.offsets for each in rig.morphs] if rig else []
    if (colours := mesh.attributes.get("colours")) is not None:
        columns["COLOR_0"] = np.column_stack([colours, np.full(len(colours), 255, np.uint8)])
    columns |= _scalars(mesh, name)
    corners = mesh.corners
    if isinstance(mesh.original, GltfOriginal):
        columns |= mesh.original.uv_sets
        builder.copy_materials(mesh.original)
    else:
        builder.make_materials(materials, "uv" in mesh.attributes)
        if "uv" in mesh.attributes:
            originals, corners, uv = _split_seams(mesh)
            columns = {key: np.concatenate([v, v[originals]]) for key, v in columns.items()}
            morphs = [np.concatenate([each, each[originals]]) for each in morphs]
            columns["TEXCOORD_0"] = flip_v(uv)
            if len(originals):
                builder.root["asset"]["extras"] = {SEAM_COPIES: originals.tolist()}

    triangles = corners[fan_corners(mesh.sizes)]
    runs = Materials([], np.repeat(materials.of_faces, mesh.sizes - 2)).runs()
    primitives: list[Json] = []

    def vertex_data(block: slice) -> Json:
        attributes = {key: builder.attribute(key, v[block]) for key, v in columns.items()}
        targets = [{"POSITION": builder.bounded(each[block])} for each in morphs]
        return {"attributes": attributes, **({"targets": targets} if targets else {})}

    if not runs:
        primitives.append(vertex_data(slice(None)) | {"mode": _POINTS})
    else:
        blocks = _blocks([triangles[faces] for _, faces in runs], len(columns["POSITION"]))
        for number, ((material, faces), block) in enumerate(zip(runs, blocks, strict=True)):
            if number == 0 or block != blocks[number - 1]:
                shared = vertex_data(block)
            indices = (triangles[faces] - block.start).ravel().astype("<u4")
            primitive = shared | {"indices": builder.accessor(indices, INDEX_DATA)}
            primitives.append(primitive | ({"material": material} if material >= 0 else {}))
    if mesh.note:
        builder.root["asset"]["generator"] += f" {mesh.note}"
    placing = {} if offset is None else {"translation": offset.tolist()}  # JSON keeps every digit
    node = {"mesh": builder.add("meshes", {"primitives": primitives}), **placing}
    roots = add_rig(builder, rig, node) if rig else [builder.add("nodes", node)]
    builder.root["scene"] = builder.add("scenes", {"nodes": roots})
    builder.write(stream)
